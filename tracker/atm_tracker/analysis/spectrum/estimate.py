"""All that rests on the spectrum: the edge's slope, the tones and the qubit's noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs
from scipy import special

from atm_tracker.analysis.kalman.filter import Inputs
from atm_tracker.analysis.kalman.process import MAX_TONES, Picture, fit_picture, sharpened
from atm_tracker.analysis.results import Dephasing, Estimate, Loop, Spectra, Tone
from atm_tracker.analysis.shots.moments import Moments
from atm_tracker.analysis.shots.series import Piece, Series
from atm_tracker.analysis.spectrum.bands import make_bands
from atm_tracker.analysis.spectrum.cross import CrossSpectrum, by_shot, by_time
from atm_tracker.analysis.spectrum.noise import QubitNoise, as_dephasing
from atm_tracker.analysis.spectrum.prior import Prior
from atm_tracker.analysis.spectrum.saturated import WIDTH_ERROR, Predicted, piece_inputs
from atm_tracker.analysis.spectrum.slope import Fit, fit_slope
from atm_tracker.analysis.spectrum.tones import Line, as_tone, find_lines, genuine
from atm_tracker.base.arrays import Floats

_MAX_REMOVED = 16
# Mean steps, in units of S. From the first on, the carrier hops across the edge in a rhythm that
# gives lines of its own. From the second on, the qubit can move between two carriers unseen.
HOPPING, _BLIND = 0.35, 1.3
_SATURATED = 0.7  # of the contrast: the mean sign when all lines peak together


@dataclass(frozen=True, eq=False)
class Spectral:
    moments: Moments
    prior: Prior
    fit: Fit
    linear: QubitNoise
    """From the carrier and the signs as they are."""
    noise: QubitNoise
    """The same, unless tones saturate the edge."""
    tones: list[Tone]
    lines: list[Line]
    """All of them, with those that the tracker may have made."""
    masked: list[Line]
    timed: CrossSpectrum
    """The spectrum in which the lines were found."""
    peak_sign: float
    true_psd: Floats | None
    predicted: Predicted | None = None

    @property
    def blind(self) -> bool:
        return self.moments.mean_step_hz > _BLIND * self.prior.sensitivity_hz

    @property
    def saturated(self) -> bool:
        return self.peak_sign >= _SATURATED * self.prior.contrast and not self.blind

    @property
    def signs_are_white(self) -> bool:
        """As those of a dead readout are. So are those of a loop at its best gain."""
        bands = self.linear.bands
        ratio = bands.parts[2] / np.average(bands.parts[2], weights=bands.width_hz)
        misfit = 2 * bands.fit_counts @ (ratio - 1 - np.log(ratio))
        return not self.lines and bool(special.chdtrc(len(ratio), misfit) > 1e-4)

    def loop(self) -> Loop:
        moments, slope = self.moments, self.fit.slope
        width_hz, rate_hz = 2 / slope.value, moments.share / moments.period_s
        # This is where |gain / (z − 1 + gain)|² is a half.
        gain = self.linear.loop_gain
        sine = gain / (2 * math.sqrt(1 - gain)) if gain < 1 and not moments.own_probes else 1
        return Loop(
            shots=moments.count,
            shot_rate_hz=rate_hz,
            mean_step_hz=moments.mean_step_hz,
            sensitivity_hz=Estimate(width_hz, width_hz * slope.error / slope.value),
            sensitivity_source=self.fit.source,
            bandwidth_hz=math.asin(sine) / (math.pi * moments.period_s) if 0 < sine < 1 else None,
            floor_psd=self.noise.floor,
            ideal_floor_psd=self.prior.ideal_hz**2 / rate_hz / 2,
            contrast=self.prior.measured,
        )

    def spectra(self) -> Spectra:
        linear, best = (one.spectra(self.tones, self.true_psd) for one in (self.linear, self.noise))
        return structs.replace(
            best, carrier_psd=linear.carrier_psd, carrier_floor_psd=linear.carrier_floor_psd
        )

    def dephasing(self, whole: Moments) -> tuple[Dephasing, Dephasing]:
        """Without tracking, over the shots of `whole`, and with it."""
        if not self.predicted:
            return self.linear.dephasing(whole)
        left = self.predicted.error_hz2
        free_hz2 = float(whole.covariance[0, 0]) + self.predicted.shift_hz2
        free = Estimate(free_hz2, math.hypot(left.error, 0.02 * free_hz2))
        return as_dephasing(free, free, 0, False), as_dephasing(left, left, 0, False)

    def picture(self, inputs: Inputs) -> Picture:
        """For a filter of `inputs`. The edge's own width lacks the loop's error."""
        model, moments, contrast = self.noise.model, self.moments, self.prior.contrast
        terms = [(kind, model.values[part].tolist()) for kind, part in model.terms()]
        laws = [
            (math.exp(v[0]), v[1] if kind == "law" else 2.0)
            for kind, v in terms
            if kind != "lorentzian"
        ]
        knees = [(math.exp(v[0]), math.exp(v[1])) for kind, v in terms if kind == "lorentzian"]
        slope, levels = self.fit.slope.value, self.timed.levels(1, 1 / self.fit.slope.value)
        tones = [(tone.amplitude_hz.value, tone.frequency_hz) for tone in self.tones]
        if self.saturated and not self.predicted:  # The filter finds out which lines are real.
            tones = [(line.amplitude(levels), line.frequency_hz) for line in self.lines]
        tones = sorted(tones, key=lambda tone: -tone[0])[:MAX_TONES]
        blur_hz = contrast / slope * math.sqrt(2 / math.pi * (1 - self.linear.saturation))
        return Picture(
            moments.period_s,
            moments.period_s * moments.count,
            self.predicted.picture.blur_hz if self.predicted else blur_hz,
            contrast,
            tuple(laws),
            tuple(knees),
            tuple((sharpened(at_hz, inputs, slope), size_hz) for size_hz, at_hz in tones),
        )


def measure_spectrum(
    series: Series, moments: Moments, prior: Prior, jumpy: bool
) -> Spectral | None:
    """None if no segment fits into a span. `jumpy` says that a fluctuator is left in the series."""
    longest = max(series.spans, key=lambda span: span[1] - span[0])
    sample = next(Series(series.shots, [longest], series.bridges).pieces())
    found = _measure(
        lambda: series.pieces(moments.bias, moments.share), sample, moments, prior, jumpy
    )
    return _without_saturation(found, series, sample) if found and found.saturated else found


def _without_saturation(first: Spectral, series: Series, sample: Piece) -> Spectral:
    """The loop stays as first measured. The tones and the noise are measured again."""
    moments, inputs = first.moments, piece_inputs(sample, first.moments.bias)
    picture = replace(first.picture(inputs), lorentzians=())
    predicted = Predicted(
        series, fit_picture(picture, inputs, law=True, blur=True), moments.bias, inputs
    )
    # These signs have a known slope and no bend. As with other probes, feedback cannot check it.
    step_hz = first.linear.loop_gain / predicted.slope / moments.share
    linear = replace(
        moments, covariance=np.eye(2), mean_step_hz=step_hz, square_step_hz2=0.0, own_probes=True
    )
    width_hz = 2 / predicted.slope
    known = Prior(width_hz, 1.0, (WIDTH_ERROR, WIDTH_ERROR), "calibration", width_hz)
    second = _measure(predicted.pieces, sample, linear, known, first.noise.jumpy, first)
    assert second
    return replace(first, noise=second.noise, tones=second.tones, predicted=predicted)


def _measure(
    pieces: Callable[[], Iterator[Piece]],
    sample: Piece,
    moments: Moments,
    prior: Prior,
    jumpy: bool,
    first: Spectral | None = None,
) -> Spectral | None:
    """With a `first` measurement, this one has the same bands."""
    period_s, rough = moments.period_s, prior.rough_slope()
    if moments.even:
        cross, truth = by_shot(pieces(), period_s)
        timed = cross
    else:
        timed = by_time(pieces(), moments.usual_wait_s, period_s)
    lines = masked = find_lines(timed, rough, 0.49 / moments.usual_wait_s)
    if moments.mean_step_hz > HOPPING * prior.sensitivity_hz and not first:
        lines = [line for line in lines if line.frequency_hz.value < 0.2 / moments.usual_wait_s]
    if not moments.even:
        real = genuine(lines, timed, rough, sample)
        remove_hz = [line.frequency_hz.value for line in real[:_MAX_REMOVED]]
        cross, truth = by_shot(pieces(), period_s, remove_hz)
        masked = real + find_lines(cross, rough, 0.49 / period_s)
    if not cross.levels(1, 0):
        return None
    bands = make_bands(cross, first.masked if first else masked)
    fit = fit_slope(bands, moments, prior)
    real = genuine(lines, timed, fit.slope.value, sample)
    real.sort(key=lambda line: line.frequency_hz.value)
    tones = [as_tone(line, timed, fit.slope) for line in real]
    if first:
        tones = [_restated(tone, line, first) for tone, line in zip(tones, real, strict=True)]
    in_signs = np.array([line.amplitude(timed.levels(0, 1)) for line in lines])
    noise = QubitNoise(bands, fit, moments, prior, float(in_signs @ in_signs) / 2, jumpy)
    true_psd = bands.whole(truth.levels()) if truth.levels() else None
    return Spectral(
        moments, prior, fit, noise, noise, tones, lines, masked, timed, in_signs.sum(), true_psd
    )


def _restated(tone: Tone, line: Line, first: Spectral) -> Tone:
    """With the true carrier's share, and with what the edge's shape leaves open of the rest."""
    lag_hz = line.amplitude(first.timed.levels(0, 1)) / first.fit.slope.value
    error_hz = math.hypot(tone.amplitude_hz.error, WIDTH_ERROR * lag_hz)
    carrier_hz = line.amplitude(first.timed.levels(1, 0))
    return Tone(tone.frequency_hz, Estimate(tone.amplitude_hz.value, error_hz), carrier_hz)
