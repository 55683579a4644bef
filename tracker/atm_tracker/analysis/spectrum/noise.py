"""The qubit's own noise: its spectrum above the floor, and the T2* that it implies."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from atm_tracker.analysis.results import Dephasing, Estimate, Spectra, Tone
from atm_tracker.analysis.shots.moments import Moments
from atm_tracker.analysis.shots.outline import listed
from atm_tracker.analysis.spectrum.bands import Bands
from atm_tracker.analysis.spectrum.model import BAND_ERROR, Model, ModelFit
from atm_tracker.analysis.spectrum.prior import Prior
from atm_tracker.analysis.spectrum.slope import Fit
from atm_tracker.base.arrays import Bools, Floats

_SEEN_SIGMAS, _BOUND_SIGMAS = 3.5, 1.645
_LOOP_ERROR = 0.08  # of the floor, within the loop's bandwidth, where the edge's bends act
_HIDDEN_ERROR = 0.1  # of the variance that the model puts below the floor


class QubitNoise:
    """The bands' PSD and the floor, for the best slope and for its two neighbours."""

    def __init__(
        self, bands: Bands, fit: Fit, moments: Moments, prior: Prior, in_lines: float, jumpy: bool
    ) -> None:
        """`in_lines` is the signs' variance in the lines, which the bands leave out."""
        self._in_lines, self.jumpy = in_lines, jumpy
        self.bands, self._fit, self._moments, self._prior = bands, fit, moments, prior
        self._slopes, self._floors = np.array(fit.cases).T
        self._psd = bands.estimate(self._slopes)
        self._shot_variances = self._floors * self._slopes**2 * bands.cross.rate_hz / 2
        self.loop_gain = fit.slope.value * moments.mean_step_hz * moments.share
        turn = np.exp(2j * np.pi * bands.bin_hz / bands.cross.rate_hz)
        gain = min(self.loop_gain, 1.0)
        self._passed = bands.mean(np.abs(gain / (turn - 1 + gain)) ** 2)
        # Large steps reach the edge's bends, and the floor is then no longer flat.
        # Mirrored probes cancel the edge's lopsided part.
        bend = fit.slope.value**2 * moments.square_step_hz2 * (1 if moments.mirrored else 3)
        self._floor_error = math.hypot(fit.floor_error, BAND_ERROR, 0.8 * bend)
        self.fitter = ModelFit(bands, fit, self._floor_error, self._passed)
        qubit = self._psd - self._floors[:, None]
        self._qubit = qubit[0]
        varied = fit.slope.value**2 * max(moments.square_step_hz2 - moments.mean_step_hz**2, 0)
        uneven = np.hypot(self._floor_error, math.sqrt(_LOOP_ERROR**2 + varied) * self._passed)
        self._systematic = np.hypot((qubit[2] - qubit[1]) / 2, self._floors[0] * uneven)
        by_chance = _quantile(bands.counts, _SEEN_SIGMAS) - 1
        limit = np.hypot(self._floors[0] * by_chance, _SEEN_SIGMAS * self._systematic)
        self.seen: Bools = self._qubit > limit

    @property
    def floor(self) -> Estimate:
        best, low, high = self._floors.tolist()
        return Estimate(best, math.hypot(best * self._floor_error, (high - low) / 2))

    def spectra(self, tones: list[Tone], true_psd: Floats | None) -> Spectra:
        """Each tone's power is spread over the band that it falls in."""
        bands, psd = self.bands, self._psd[0]
        lines, line_errors, carrier_lines = np.zeros((3, len(psd)))
        for tone in tones:
            band = np.searchsorted(bands.edges_hz[1:-1], tone.frequency_hz.value)
            amplitude, width_hz = tone.amplitude_hz, bands.width_hz[band]
            lines[band] += amplitude.value**2 / 2 / width_hz
            line_errors[band] += amplitude.value * amplitude.error / width_hz
            carrier_lines[band] += tone.carrier_amplitude_hz**2 / 2 / width_hz
        systematic = np.hypot(self._systematic, line_errors)
        headroom = psd / _quantile(bands.counts, -_BOUND_SIGMAS) - psd
        upper = np.maximum(self._qubit, 0) + lines + np.hypot(headroom, _BOUND_SIGMAS * systematic)
        upper += self._white_hz2() * 2 / bands.cross.rate_hz
        return Spectra(
            frequency_hz=bands.middle_hz.tolist(),
            width_hz=bands.width_hz.tolist(),
            carrier_psd=(bands.parts[0] + carrier_lines).tolist(),
            carrier_floor_psd=None
            if self._moments.own_probes
            else (self._floors[0] * self._passed).tolist(),
            qubit_psd=listed(np.where(self.seen | (lines > 0), self._qubit + lines, np.nan)),
            qubit_error_psd=np.hypot(psd / np.sqrt(bands.counts), systematic).tolist(),
            qubit_upper_psd=upper.tolist(),
            true_psd=None if true_psd is None else true_psd.tolist(),
        )

    def _white_hz2(self) -> float:
        """The most variance that noise with no memory from shot to shot can have.

        It cannot be told from shot noise, but it widens the edge beyond that of the ideal pulse.
        """
        prior, slope = self._prior, self._fit.slope
        flattest = slope.value * math.exp(-_BOUND_SIGMAS * slope.error / slope.value)
        contrast = prior.contrast if prior.checks or prior.source == "calibration" else 1.0
        signal = self._moments.covariance[1, 1] - self._shot_variances[0]
        ideal = 2 * contrast / prior.ideal_hz * math.sqrt(1 - prior.saturation(signal))
        return max(2 / math.pi * contrast**2 * (flattest**-2 - ideal**-2), 0)

    @property
    def saturation(self) -> float:
        """The loop's error's share in the variance that the edge's width stands for."""
        return float(
            self._prior.saturation(self._moments.covariance[1, 1] - self._shot_variances[0])
        )

    @cached_property
    def model(self) -> Model:
        return self.fitter.best(self.jumpy)

    def dephasing(self, whole: Moments) -> tuple[Dephasing, Dephasing]:
        """Without tracking, over the shots of `whole`, and with it."""
        shot_hz2 = self._shot_variances / self._slopes**2
        # The loop's error shows as the part of the signs' variance that is not shot noise.
        signal = self._moments.covariance[1, 1] - self._shot_variances
        doubt = math.hypot(self._fit.floor_error, 0.01, 0.8 * self._floor_error * self.loop_gain)
        direct = _variance(self._unbent(signal) / self._slopes**2, shot_hz2[0] * doubt)
        # Var(Larmor) = Var(carrier) + 2 Cov(carrier, error) + Var(error).
        followed_hz2 = whole.covariance[0, 0] + 2 * whole.covariance[0, 1] / self._slopes
        free = _variance(followed_hz2 + signal / self._slopes**2, shot_hz2[0] * doubt)
        left, unfollowed = direct, free
        if (
            direct.error > 0.15 * direct.value
            and self.model.good
            and self.model.kinds
            and not self.jumpy
        ):
            modelled = self._modelled_error()
            if (
                modelled.error < direct.error
                and abs(modelled.value - direct.value) < 3 * direct.error
            ):
                left = modelled
                unfollowed = _variance(followed_hz2 + modelled.value, modelled.error)
        white_hz2 = self._white_hz2()
        return (
            as_dephasing(unfollowed, free, white_hz2, free.error > 0.15 * free.value),
            as_dephasing(left, direct, white_hz2, True),
        )

    def _unbent(self, signal: Floats) -> Floats:
        """What the signal would be on a straight edge of the same mean slope."""
        bent = self._prior.saturation(signal) * 2 / np.pi * self._prior.contrast**2
        return np.where(signal > 0, bent, signal)

    def _modelled_error(self) -> Estimate:
        """The variance of Larmor − carrier, with the fitted noise below the floor."""
        model, width_hz = self.model, self.bands.width_hz
        _, floor, terms = self.fitter.parts(model, model.values)
        hidden = (floor / sum(terms, floor)) ** 2

        def variance(values: Floats) -> float:
            psd, floor, terms = self.fitter.parts(model, values)
            slope = self._slopes[0] * math.exp(values[2] * self.fitter.slope_shift)
            error_psd = self.bands.parts[2] / slope**2 - floor - hidden * (psd - sum(terms, floor))
            signal = slope**2 * (error_psd @ width_hz) + self._in_lines
            return float(self._unbent(signal) / slope**2)

        best = variance(model.values)
        nudges = 1e-3 * np.eye(len(model.values))
        slopes = np.array([variance(model.values + nudge) - best for nudge in nudges]) / 1e-3
        unseen_hz2 = float((hidden * sum(terms)) @ width_hz)
        pink_hz2 = float((hidden * self.fitter.room_for_pink(model)) @ width_hz)
        doubts = (model.error(slopes), _HIDDEN_ERROR * unseen_hz2, pink_hz2, 0.03 * best)
        return Estimate(best, math.hypot(*doubts))


def _variance(cases: Floats, floor_error: float) -> Estimate:
    best, low, high = cases.tolist()
    return Estimate(
        best, math.hypot((high - low) / 2, floor_error, 0.02 * best)
    )  # breaks leave shots out


def as_dephasing(best: Estimate, direct: Estimate, white_hz2: float, hidden: bool) -> Dephasing:
    """The bound rests on `direct`, which needs no model of the noise."""
    most_hz2 = max(max(one.value, 0) + _BOUND_SIGMAS * one.error for one in (best, direct))
    at_least_s = 1 / (math.pi * math.sqrt(2 * (most_hz2 + white_hz2)))
    if best.value < (_SEEN_SIGMAS if best is direct else 1) * best.error:
        return Dephasing(None, None, at_least_s)
    rms_hz, relative = math.sqrt(best.value), best.error / best.value / 2
    t2_s = 1 / (math.sqrt(2) * math.pi * rms_hz)
    rms, t2 = Estimate(rms_hz, rms_hz * relative), Estimate(t2_s, t2_s * relative)
    if in_doubt := bool(at_least_s < t2_s - 3 * t2.error):  # Two errors have to reach the bound.
        rms = Estimate(rms_hz, rms_hz * (t2_s / at_least_s - 1) / 1.8)
        t2 = Estimate(t2_s, (t2_s - at_least_s) / 1.8)
    return Dephasing(rms, t2, at_least_s, hidden and best is not direct, in_doubt)


def _quantile(counts: Floats, sigmas: float) -> Floats:
    """Of the mean of this many periodogram values, each of mean 1."""
    return np.asarray(special.gammaincinv(counts, special.ndtr(sigmas)) / counts)
