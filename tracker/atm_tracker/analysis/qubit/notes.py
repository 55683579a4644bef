"""The report's notes: what was left out, what is assumed, and what cannot be told apart."""

from collections.abc import Iterator

from atm_tracker.analysis.qubit.findings import MIN_SHOTS, MIN_SPAN, Study
from atm_tracker.analysis.results import Dephasing
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.spectrum.estimate import HOPPING, Spectral


def on_shots(shots: Shots, found: Study, locked: bool) -> Iterator[str]:
    survey, jumps = found.survey, found.sorted
    if not locked:
        yield "The tracker never locked, so the run says nothing about the qubit."
    elif found.dead:
        yield "There is no spectrum. The check shots show no contrast, so the readout was dead."
    elif not found.spectral:
        yield (
            f"There is no spectrum. It needs {MIN_SHOTS:,} locked shots that later evidence "
            f"confirmed, in stretches of {MIN_SPAN:,} or more with no jump, hold or loss."
        )
    if not found.spectral:
        return
    if jumps.lone or jumps.fluctuators:
        yield "The spectra are those between the jumps. They leave the jumps' power out."
    if jumps.faint:
        yield (
            f"{jumps.faint:,} of the jumps barely stand out, so many more of their size are "
            "missed. These stay in the spectra."
        )
    if survey.other_shots:
        first, last = (shots.offset + at for at in (survey.spans[0][0], survey.spans[-1][1]))
        yield (
            f"The controller was changed on the way. The spectra, tones and T2* use the settings "
            f"with the most shots, within shots {first} to {last}, and leave out "
            f"{survey.other_shots:,} others. Choose those with --start and --stop."
        )


def cautions(spectral: Spectral) -> Iterator[str]:
    fit, prior, moments = spectral.fit, spectral.prior, spectral.moments
    if fit.source == "pulse":
        yield (
            "This run does not pin down the edge's slope, so it is assumed from the configured "
            "pulse, with a wide error. Pass --calibration to narrow it."
        )
    if not prior.checks and spectral.signs_are_white:
        yield (
            "With no check shots, nothing in this run shows that the readout worked. A dead one "
            "makes the carrier walk at random, which looks just like a qubit that does."
        )
    if fit.tension > 3:
        yield (
            f"The edge's slope in the data is {fit.tension:.0f} standard errors from what the "
            f"{prior.source} suggests. Calibrate anew before you rely on these figures."
        )
    if spectral.predicted:
        yield (
            "Tones drive the loop's error off the straight part of the edge. The qubit's figures "
            "come from a filter that allows for that. The effective S and the bandwidth hold only "
            "for small disturbances."
        )
    elif fit.discord > 3:
        yield (
            f"The check shots and the loop's feedback give slopes {fit.discord:.0f} standard "
            "errors apart, so the slope's error is widened."
        )
    if prior.checks and (ends := prior.checks.contrast_range):
        yield (
            f"The readout's contrast ranged from {ends[0]:.2f} to {ends[1]:.2f}, and the figures "
            "assume one value. Choose a steady part with --start and --stop."
        )
    if moments.mean_step_hz > HOPPING * prior.sensitivity_hz:
        yield (
            "The steps are about as wide as the edge. That raises the floor, and tones above a "
            "fifth of the shot rate are not listed."
        )
    if moments.own_probes:
        yield (
            "The controller played probes of its own. The spectra rest on the shots of the pulse "
            "and its mirror, and there is no prediction of the bandwidth or the carrier's floor."
        )
    if (doubtful := len(spectral.lines) - len(spectral.tones)) > 0:
        yield (
            "Lines that are not listed, as the edge's curvature or the shots' rhythm can make "
            f"them: {doubtful}."
        )


def on_dephasing(spectral: Spectral, tracked: Dephasing) -> Iterator[str]:
    if tracked.extrapolated:
        yield (
            "The loop's error is too small to see in the outcomes alone. The tracked T2* assumes "
            "that the fitted noise goes on below the floor. Its lower bound does not."
        )
    if tracked.in_doubt:
        yield (
            "The edge is wider than the pulse and the noise that was seen explain. That is either "
            "dephasing within the pulse, or white noise, which differs from shot to shot. If it is "
            "white noise, the tracked T2* is as short as its lower bound."
        )
    wide = tracked.rms_hz and tracked.rms_hz.value > spectral.prior.sensitivity_hz / 2
    if wide and not spectral.predicted:
        yield (
            "The loop's error is about as wide as the edge, so the outcomes saturate. Near and "
            "above the loop's bandwidth, the figures can be off by more than their errors."
        )
