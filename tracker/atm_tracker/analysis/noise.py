"""The qubit's own noise: its spectrum above the floor, a power law, and the implied T2*."""

import math

import numpy as np
from scipy import special
from scipy.optimize import least_squares

from atm_tracker.analysis.bands import Bands
from atm_tracker.analysis.prior import Prior
from atm_tracker.analysis.results import Dephasing, Estimate, PowerLaw, Spectra, Tone
from atm_tracker.analysis.slope import Fit
from atm_tracker.analysis.survey import listed
from atm_tracker.analysis.votes import Moments
from atm_tracker.base.arrays import Bools, Floats

_SEEN_SIGMAS, _BOUND_SIGMAS = 3.5, 1.645
_BAND_ERROR = 0.03  # what the linear model misses in any band, however long the run
_MAX_BEND_SIGMAS = 3.7
_BUMP = 0.3  # of the floor: what the edge's curvature may add within the loop's bandwidth


class QubitNoise:
    """The bands' PSD and the floor, for the best slope and for its two neighbours."""

    def __init__(self, bands: Bands, fit: Fit, moments: Moments, prior: Prior) -> None:
        self._bands, self._fit, self._moments, self._prior = bands, fit, moments, prior
        self._slopes, self._floors = np.array(fit.cases).T
        self._psd = bands.estimate(self._slopes)
        self._shot_variances = self._floors * self._slopes**2 * bands.cross.rate_hz / 2
        self.loop_gain = fit.slope.value * moments.mean_step_hz
        turn = np.exp(2j * np.pi * bands.bin_hz / bands.cross.rate_hz)
        gain = min(self.loop_gain, 1.0)
        self._passed = bands.mean(np.abs(gain / (turn - 1 + gain)) ** 2)
        # Large steps reach the edge's bends, and the floor is then no longer flat.
        # Mirrored probes cancel the edge's lopsided part.
        bend = fit.slope.value**2 * moments.square_step_hz2 * (1 if moments.mirrored else 3)
        self._floor_error = math.hypot(fit.floor_error, _BAND_ERROR, 0.8 * bend)
        qubit = self._psd - self._floors[:, None]
        self._qubit = qubit[0]
        self._systematic = np.hypot((qubit[2] - qubit[1]) / 2, self._floors[0] * self._floor_error)
        by_chance = _quantile(bands.counts, _SEEN_SIGMAS) - 1
        limit = np.hypot(self._floors[0] * by_chance, _SEEN_SIGMAS * self._systematic)
        self.seen: Bools = self._qubit > limit

    @property
    def floor(self) -> Estimate:
        best, low, high = self._floors.tolist()
        return Estimate(best, math.hypot(best * self._floor_error, (high - low) / 2))

    def spectra(self, tones: list[Tone], true_psd: Floats | None) -> Spectra:
        """Each tone's power is spread over the band that it falls in."""
        bands, psd = self._bands, self._psd[0]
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
            carrier_psd=(bands.of(bands.cross.levels(1, 0)) + carrier_lines).tolist(),
            carrier_floor_psd=(self._floors[0] * self._passed).tolist()
            if self._moments.only_votes
            else None,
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
        contrast = prior.contrast if prior.source == "calibration" else 1.0
        signal = self._moments.covariance[1, 1] - self._shot_variances[0]
        ideal = 2 * contrast / prior.ideal_hz * math.sqrt(1 - prior.saturation(signal))
        return max(2 / math.pi * contrast**2 * (flattest**-2 - ideal**-2), 0)

    def power_law(self) -> PowerLaw | str:
        """The fit to all bands, or why there is none."""
        above = self._bands.frequency_hz[self.seen & (self._qubit > self._floors[0])]
        if len(above) < 5 or above[-1] < 5 * above[0]:
            return (
                "The noise does not stand above the floor over enough of a range for a power law."
            )
        (best, covariance, chi_squared), low, high = map(self._fit_law, range(3))
        freedom = len(self.seen) - 2
        bend_sigmas = math.sqrt(max(chi_squared - self._fit_law(0, bent=True)[2], 0) * freedom)
        poor = special.chdtrc(freedom, chi_squared * freedom) < 1e-3
        if poor or bend_sigmas > _MAX_BEND_SIGMAS or not 0.3 < best[1] < 3.5:
            return (
                f"No single power law describes the spectrum. The best has an exponent of "
                f"{best[1]:.2f}, a reduced chi-squared of {chi_squared:.1f}, and a bend of "
                f"{bend_sigmas:.0f} standard errors."
            )
        errors = np.hypot(
            np.sqrt(np.diag(covariance) * max(chi_squared, 1)), (high[0] - low[0]) / 2
        )
        asd = math.exp(best[0] / 2)
        return PowerLaw(
            Estimate(asd, asd * float(errors[0]) / 2),
            Estimate(float(best[1]), float(errors[1])),
            float(above[0]),
            float(self._bands.frequency_hz[self.seen][-1]),
            chi_squared,
        )

    def _fit_law(self, case: int, *, bent: bool = False) -> tuple[Floats, Floats, float]:
        """The log of the PSD at 1 Hz and the exponent, their covariance, and the reduced χ²."""
        bands, psd, floor = self._bands, self._psd[case], self._floors[case]
        log_hz = np.log(bands.bin_hz)

        def residuals(guess: Floats) -> Floats:
            bend = guess[4] * (log_hz - log_hz.mean()) ** 2 if bent else 0
            law = bands.power(guess[0] - guess[1] * log_hz + bend, guess[1])
            raised = np.exp(guess[2] * self._floor_error + guess[3] * _BUMP * self._passed)
            ratio = psd / (law + floor * raised)
            deviance = np.sign(ratio - 1) * np.sqrt(2 * np.abs(ratio - 1 - np.log(ratio)))
            return np.append(deviance * weights, guess[2:4])

        near_floor = np.minimum(floor / psd, 1) * self._floor_error
        weights = (1 / bands.fit_counts + _BAND_ERROR**2 + near_floor**2) ** -0.5
        seen_hz, seen_psd = bands.frequency_hz[self.seen], self._qubit[self.seen]
        slant, level = np.polyfit(np.log(seen_hz), np.log(seen_psd), 1)
        start, *bounds = np.array(
            [[level, np.clip(-slant, 0, 6), 0, 0, 0], [-200, -2, -9, -9, -1], [200, 8, 9, 9, 1]]
        )[:, : 4 + bent]
        found = least_squares(residuals, start, bounds=bounds)
        chi_squared = float(2 * found.cost / (len(psd) - 2))
        return found.x, np.linalg.pinv(found.jac.T @ found.jac), chi_squared

    def dephasing(self, whole: Moments) -> tuple[Dephasing, Dephasing]:
        """Without tracking, over the shots of `whole`, and with it."""
        weights = np.array([np.ones(3), 1 / self._slopes])
        shot_hz2 = self._shot_variances / self._slopes**2
        free = np.einsum("ic,ij,jc->c", weights, whole.covariance, weights) - shot_hz2
        doubt = math.hypot(self._fit.floor_error, 0.01, 0.8 * self._floor_error * self.loop_gain)
        # The loop's error shows as the part of the votes' variance that is not shot noise.
        signal = self._moments.covariance[1, 1] - self._shot_variances
        bent = self._prior.saturation(signal) * 2 / np.pi * self._prior.contrast**2
        left_hz2 = np.where(signal > 0, bent, signal) / self._slopes**2
        return (
            _dephasing(free, float(shot_hz2[0]) * doubt, self._white_hz2()),
            _dephasing(left_hz2, float(shot_hz2[0]) * doubt, self._white_hz2()),
        )


def _dephasing(variances: Floats, floor_error: float, white_hz2: float) -> Dephasing:
    best, low, high = variances.tolist()
    error = math.hypot((high - low) / 2, floor_error, 0.02 * best)  # breaks leave shots out
    at_least_s = 1 / (math.pi * math.sqrt(2 * (max(best, 0) + _BOUND_SIGMAS * error + white_hz2)))
    if best < _SEEN_SIGMAS * error:
        return Dephasing(None, None, at_least_s)
    rms_hz, relative = math.sqrt(best), error / best / 2
    t2_s = 1 / (math.sqrt(2) * math.pi * rms_hz)
    return Dephasing(
        Estimate(rms_hz, rms_hz * relative), Estimate(t2_s, t2_s * relative), at_least_s
    )


def _quantile(counts: Floats, sigmas: float) -> Floats:
    """Of the mean of this many periodogram values, each of mean 1."""
    return np.asarray(special.gammaincinv(counts, special.ndtr(sigmas)) / counts)
