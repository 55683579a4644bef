"""What a run says of its qubit, before it is put into words: for a report, or for another use."""

from dataclasses import dataclass
from pathlib import Path

from atm_tracker.analysis.jumps.find import Found, find_jumps
from atm_tracker.analysis.jumps.fluctuators import Sorted, sort_jumps
from atm_tracker.analysis.shots.moments import Moments, measure_moments
from atm_tracker.analysis.shots.outline import Survey, survey
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.shots.series import Series, Span
from atm_tracker.analysis.spectrum.estimate import Spectral, measure_spectrum
from atm_tracker.analysis.spectrum.prior import Prior, from_calibration, from_pulse
from atm_tracker.pulses.edge import measure_edge

MIN_SPAN, MIN_SHOTS = 1024, 2048
_DEAD = 0.1  # a contrast


@dataclass(frozen=True, eq=False)
class Study:
    survey: Survey
    whole: Moments
    """Over the survey's spans, jumps included."""
    prior: Prior
    dead: bool
    """Whether the check shots show no contrast. Nothing is then made of the outcomes."""
    jumps: list[Found]
    excursions: list[Span]
    sorted: Sorted
    series: Series
    """The shots that the spectrum rests on."""
    spectral: Spectral | None


def study(shots: Shots, calibration: Path | None = None) -> Study:
    pulse = shots.config.pulse.probe()
    ideal_hz = measure_edge(pulse).sensitivity_hz
    before = from_calibration(calibration, ideal_hz) if calibration else from_pulse(ideal_hz)
    found = survey(shots)
    everything = Series(shots, found.spans, [])
    moments = whole = measure_moments(everything, ideal_hz)
    prior = before.with_checks(whole.checks, pulse)
    contrast = whole.checks.far if whole.checks else None
    dead = bool(contrast and contrast.value < max(_DEAD, 2 * contrast.error))
    jumps, excursions = ([], []) if dead else find_jumps(shots, prior.rough_slope(), prior.contrast)
    sorted_ = sort_jumps(jumps, excursions, found.spans, found.watched_s)
    spans = [(start, stop) for start, stop in sorted_.spans if stop - start >= MIN_SPAN]
    series = Series(shots, spans, sorted_.bridges)
    if series != everything:
        moments = measure_moments(series, ideal_hz)
        prior = before.with_checks(moments.checks or whole.checks, pulse)
    enough = not dead and moments.count >= MIN_SHOTS and moments.square_step_hz2
    spectral = measure_spectrum(series, moments, prior, sorted_.faint > 0) if enough else None
    return Study(found, whole, prior, dead, jumps, excursions, sorted_, series, spectral)
