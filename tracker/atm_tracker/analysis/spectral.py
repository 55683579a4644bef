"""All that rests on the spectrum: the loop, the tones, the qubit's noise and T2*."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec.structs import replace

from atm_tracker.analysis.bands import Bands, make_bands
from atm_tracker.analysis.cross import CrossSpectrum, by_shot, by_time
from atm_tracker.analysis.noise import QubitNoise
from atm_tracker.analysis.prior import Prior
from atm_tracker.analysis.results import Estimate, Loop
from atm_tracker.analysis.shots import Shots
from atm_tracker.analysis.slope import Fit, fit_slope
from atm_tracker.analysis.survey import Span
from atm_tracker.analysis.tones import Line, as_tone, find_lines, genuine
from atm_tracker.analysis.votes import Moments, Piece, measure_moments, pieces
from atm_tracker.base.arrays import Floats

MIN_SPAN, MIN_SHOTS = 1024, 2048
_MAX_REMOVED = 16
# Mean steps, in units of S. From the first on, the carrier hops across the edge in a rhythm that
# gives lines of its own. From the second on, the qubit can move between two carriers unseen.
_HOPPING, _BLIND = 0.35, 1.3


class _Measured(NamedTuple):
    bands: Bands
    true_psd: Floats | None
    timed: CrossSpectrum
    """The spectrum in which the lines were found."""
    lines: list[Line]
    sample: Piece


def spectral_results(
    shots: Shots,
    calm: list[Span],
    whole: list[Span],
    prior: Prior,
    notes: list[str],
) -> dict[str, Any]:
    """Fields of an `Analysis`, or none if the shots are too few. `calm` is `whole` less jumps."""
    spans = [(start, stop) for start, stop in calm if stop - start >= MIN_SPAN]
    moments = measure_moments(shots, spans)
    if moments.count < MIN_SHOTS or not moments.mean_step_hz:
        return {}
    if not (measured := _measure(shots, spans, moments, prior)):
        return {}
    fit = fit_slope(measured.bands, moments, prior)
    noise = QubitNoise(measured.bands, fit, moments, prior)
    real = genuine(measured.lines, measured.timed, fit.slope.value, measured.sample)
    tones = [as_tone(line, measured.timed, fit.slope) for line in real]
    tones.sort(key=lambda tone: tone.frequency_hz.value)
    width_hz = 2 / fit.slope.value
    loop = Loop(
        shots=moments.count,
        shot_rate_hz=1 / moments.period_s,
        mean_step_hz=moments.mean_step_hz,
        sensitivity_hz=Estimate(width_hz, width_hz * fit.slope.error / fit.slope.value),
        sensitivity_source=fit.source,
        bandwidth_hz=_bandwidth_hz(noise.loop_gain, moments),
        floor_psd=noise.floor,
        ideal_floor_psd=prior.ideal_hz**2 * moments.period_s / 2,
    )
    spectra = noise.spectra(tones, measured.true_psd)
    if moments.mean_step_hz > _BLIND * prior.sensitivity_hz:
        notes.append(
            "The steps are much wider than the edge, so the qubit can move unseen. There is only "
            "the carrier's spectrum, and tones as large as a step. Use a gain below S / 2."
        )
        hidden: list[float | None] = [None] * len(spectra.qubit_psd)
        return {
            "loop": loop,
            "tones": [tone for tone in tones if tone.amplitude_hz.value > moments.mean_step_hz],
            "spectra": replace(
                spectra, qubit_psd=hidden, qubit_error_psd=None, qubit_upper_psd=None
            ),
        }
    law = noise.power_law()
    notes += _cautions(fit, prior, moments, len(measured.lines) - len(real))
    if isinstance(law, str):
        notes.append(law)
    free, tracked = noise.dephasing(moments if spans == whole else measure_moments(shots, whole))
    if tracked.rms_hz and tracked.rms_hz.value > prior.sensitivity_hz / 2:
        notes.append(
            "The loop's error is about as wide as the edge, so the votes saturate. Near and above "
            "the loop's bandwidth, the figures can be off by more than their errors."
        )
    return {
        "loop": loop,
        "tones": tones,
        "spectra": spectra,
        "power_law": None if isinstance(law, str) else law,
        "without_tracking": free,
        "with_tracking": tracked,
    }


def _measure(shots: Shots, spans: list[Span], moments: Moments, prior: Prior) -> _Measured | None:
    period_s, scale_hz, rough = moments.period_s, 1 / prior.slope, 0.8 * prior.slope
    if moments.even:
        cross, truth = by_shot(pieces(shots, spans, moments.bias), period_s, scale_hz)
        timed = cross
    else:
        timed = by_time(
            pieces(shots, spans, moments.bias), moments.usual_wait_s, period_s, scale_hz
        )
    lines = masked = find_lines(timed, rough, 0.49 / moments.usual_wait_s)
    if moments.mean_step_hz > _HOPPING * prior.sensitivity_hz:
        lines = [line for line in lines if line.frequency_hz.value < 0.2 / moments.usual_wait_s]
    sample = next(pieces(shots, [max(spans, key=lambda span: span[1] - span[0])]))
    if not moments.even:
        real = genuine(lines, timed, rough, sample)
        remove_hz = [line.frequency_hz.value for line in real[:_MAX_REMOVED]]
        cross, truth = by_shot(pieces(shots, spans, moments.bias), period_s, scale_hz, remove_hz)
        masked = real + find_lines(cross, rough, 0.49 / period_s)
    if not cross.levels(1, 0):
        return None
    bands = make_bands(cross, masked)
    true_psd = bands.whole(truth.levels()) if truth.levels() else None
    return _Measured(bands, true_psd, timed, lines, sample)


def _bandwidth_hz(gain: float, moments: Moments) -> float | None:
    """Where |gain / (z − 1 + gain)|² is a half."""
    sine = gain / (2 * math.sqrt(1 - gain)) if gain < 1 else math.inf
    return (
        math.asin(sine) / (math.pi * moments.period_s) if sine < 1 and moments.only_votes else None
    )


def _cautions(fit: Fit, prior: Prior, moments: Moments, doubtful: int) -> Iterator[str]:
    if fit.source == "pulse":
        yield (
            "This run does not pin down the edge's slope, so it is assumed from the configured "
            "pulse, with a wide error. Pass --calibration to narrow it."
        )
    if fit.tension > 3:
        yield (
            f"The edge's slope in the data is {fit.tension:.0f} standard errors from what the "
            f"{prior.source} suggests. Calibrate anew before you rely on these figures."
        )
    if moments.mean_step_hz > _HOPPING * prior.sensitivity_hz:
        yield (
            "The steps are about as wide as the edge. That raises the floor, and tones above a "
            "fifth of the shot rate are not listed."
        )
    if not moments.only_votes:
        yield (
            "The controller played probes of its own. The spectra rest on the shots of the pulse "
            "and its mirror, and there is no prediction of the bandwidth or the carrier's floor."
        )
    if doubtful:
        yield (
            "Lines that are not listed, as the edge's curvature or the shots' rhythm can make "
            f"them: {doubtful}."
        )
