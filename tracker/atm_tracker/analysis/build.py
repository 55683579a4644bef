"""Analyse a run, in a few passes over its record."""

from importlib.metadata import version
from pathlib import Path

from atm_tracker.analysis.jumps import find_jumps
from atm_tracker.analysis.prior import from_calibration, from_pulse
from atm_tracker.analysis.results import Analysis
from atm_tracker.analysis.shots import Shots
from atm_tracker.analysis.spectral import MIN_SHOTS, MIN_SPAN, spectral_results
from atm_tracker.analysis.survey import between_jumps, outline, survey
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.record.run import Run
from atm_tracker.record.summary import summarise


def analyze(
    run: Run | str | Path,
    *,
    calibration: str | Path | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Analysis:
    """Estimate the qubit's noise from the shots `[start:stop]` of a run or of a record's folder.

    `calibration` is the calibration.json that `calibrate` wrote, or its folder. A record is
    streamed, so it may be of any length. No estimate uses a simulated qubit's truth.
    """
    shots = Shots(run, start, stop)
    ideal_hz = measure_edge(shots.config.pulse.probe()).sensitivity_hz
    prior = (
        from_pulse(ideal_hz)
        if calibration is None
        else from_calibration(Path(calibration), ideal_hz)
    )
    trace, intervals = outline(shots)
    found, jumps, notes = survey(shots), find_jumps(shots, prior.sensitivity_hz), list[str]()
    calm = between_jumps(found.spans, jumps)
    spectral = spectral_results(shots, calm, found.spans, prior, notes)
    if not spectral:
        notes.append(
            f"There is no spectrum. It needs {MIN_SHOTS:,} locked shots, in stretches of "
            f"{MIN_SPAN:,} or more with no jump, hold or loss."
            if intervals
            else "The tracker never locked, so the run says nothing about the qubit."
        )
    elif jumps:
        notes.append("The spectra are those between the jumps. They leave the jumps' power out.")
    if spectral and found.other_shots:
        first, last = (shots.offset + at for at in (found.spans[0][0], found.spans[-1][1]))
        notes.append(
            f"The controller was changed on the way. The spectra, tones and T2* use the settings "
            f"with the most shots, within shots {first} to {last}, and leave out "
            f"{found.other_shots:,} others. Choose those with --start and --stop."
        )
    return Analysis(
        version=version("atm-tracker"),
        run_id=shots.info.run_id,
        qubit=shots.info.qubit,
        started=shots.info.started,
        status=shots.info.status,
        simulated=trace.true_hz is not None,
        summary=summarise(shots.chunks()),
        notes=notes,
        jumps=[one.jump for one in jumps],
        allan=found.allan,
        trace=trace,
        lock_intervals_s=intervals,
        events=shots.events,
        **spectral,
    )
