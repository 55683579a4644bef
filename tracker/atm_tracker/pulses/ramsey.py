"""The Ramsey probe, and the Bayesian estimate from many shots of it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.errors import InputError
from atm_tracker.pulses.probe import Probe

MAX_SHOTS = 10_000
_GRID = 701  # at the most shots, two points to a standard deviation of the posterior


@dataclass(frozen=True, kw_only=True)
class RamseyPulse(Probe):
    """Two square π/2 pulses, `wait_s` apart and a quarter turn out of phase.

    Near zero, P = (1 − sin 2πΔτ) / 2 with τ = `effective_wait_s`. So, like the ATM pulse, it flips
    a spin just below the carrier.
    """

    wait_s: float = 0.5e-6
    rabi_hz: float = 1e6

    def __post_init__(self) -> None:
        for name, value in (("wait_s", self.wait_s), ("rabi_hz", self.rabi_hz)):
            if not 0 < value < math.inf:
                raise InputError(f"{name}: {value} must be finite and above zero.")

    @property
    def effective_wait_s(self) -> float:
        """The spin also precesses during the two pulses."""
        return self.wait_s + 1 / (math.pi * self.rabi_hz)

    @property
    def joints_s(self) -> tuple[float, ...]:
        turn_s = 1 / (4 * self.rabi_hz)
        return (0.0, turn_s, turn_s + self.wait_s, 2 * turn_s + self.wait_s)

    def envelope_hz(self, time_s: Floats) -> Complexes:
        _, first_end_s, second_start_s, _ = self.joints_s
        phasor = (time_s < first_end_s) - 1j * (time_s > second_start_s)
        return np.asarray(self.rabi_hz * phasor, dtype=np.complex128)

    def estimate(self, ones: ArrayLike, shots: int) -> tuple[Floats, Floats]:
        """The detuning's posterior mean and standard deviation, if `ones` of `shots` read 1.

        The likelihood is the exact response, with perfect readout. The prior is flat over the
        half fringe around zero, ±1 / 4τ, which is all that one wait can tell apart.
        """
        _check_shots(shots)
        counts = np.asarray(ones, dtype=np.float64)
        if not ((counts >= 0) & (counts <= shots) & (counts == np.round(counts))).all():
            raise InputError(f"ones: {ones!r} must be whole numbers from 0 to shots, {shots}.")
        detuning_hz = np.linspace(-1, 1, _GRID) / (4 * self.effective_wait_s)
        posterior = _posterior(counts, shots, self._response(detuning_hz))
        mean_hz = posterior @ detuning_hz
        return mean_hz, np.sqrt(posterior @ detuning_hz**2 - mean_hz**2)

    def decision_probability(self, detuning_hz: ArrayLike, shots: int) -> Floats:
        """The chance that the estimate from `shots` shots puts the qubit below the carrier.

        This is the response of the shots taken together as one binary probe.
        """
        from scipy.stats import binom  # Every config imports this module, and scipy.stats is slow.

        _check_shots(shots)
        mean_hz, sigma_hz = self.estimate(np.arange(shots + 1), shots)
        # The estimate falls as the count grows. One that is zero but for rounding tosses a coin.
        tie_hz = 0.1 * sigma_hz / math.sqrt(shots)
        above, not_below = np.count_nonzero([mean_hz > tie_hz, mean_hz > -tie_hz], axis=1)
        flipped = self._response(detuning_hz)
        return np.asarray(
            (binom.sf(above - 1, shots, flipped) + binom.sf(not_below - 1, shots, flipped)) / 2
        )

    def _response(self, detuning_hz: ArrayLike) -> Floats:
        # A config has to load without numba.
        from atm_tracker.pulses.response import flip_probability

        return flip_probability(self, detuning_hz)


def _check_shots(shots: int) -> None:
    if not (isinstance(shots, int | np.integer) and 1 <= shots <= MAX_SHOTS):
        raise InputError(f"shots: {shots!r} must be a whole number from 1 to {MAX_SHOTS:,}.")


def _posterior(ones: Floats, shots: int, flipped: Floats) -> Floats:
    """The binomial likelihood of each count, normalised along a new last axis like `flipped`."""
    flipped, ones = np.clip(flipped, 1e-12, 1 - 1e-12), ones[..., None]
    log = ones * np.log(flipped) + (shots - ones) * np.log1p(-flipped)
    weight = np.exp(log - log.max(axis=-1, keepdims=True))
    return np.asarray(weight / weight.sum(axis=-1, keepdims=True))
