"""The single-shot Ramsey probe."""

import math
from dataclasses import dataclass

import numpy as np

from atm_tracker.arrays import Complexes, Floats
from atm_tracker.errors import InputError
from atm_tracker.pulses.probe import Probe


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
