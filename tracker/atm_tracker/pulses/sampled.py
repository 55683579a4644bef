"""A probe made of IQ samples, as an AWG holds them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.pulses.probe import Probe


@dataclass(frozen=True, eq=False)
class SampledPulse(Probe):
    """`samples` played at `sample_rate_hz`, where magnitude 1 drives at `full_scale_hz`."""

    samples: Complexes
    sample_rate_hz: float
    full_scale_hz: float

    @cached_property
    def _centre_hz(self) -> float:
        """The mean frequency. Taking it out leaves an envelope that is slow, whatever the IF."""
        turn = np.angle(np.vdot(self.samples[:-1], self.samples[1:]))
        return float(turn / (2 * np.pi) * self.sample_rate_hz)

    @cached_property
    def _knots(self) -> tuple[Floats, Complexes]:
        time_s = (np.arange(len(self.samples)) + 0.5) / self.sample_rate_hz
        return time_s, self.full_scale_hz * self.samples * np.exp(-1j * self.phase_rad(time_s))

    @cached_property
    def joints_s(self) -> tuple[float, ...]:
        jumps = np.abs(np.diff(self._knots[1])) > 0.5 * np.abs(self._knots[1]).max()
        # The envelope ramps between the two samples on either side of a jump.
        inner = np.union1d(self._knots[0][:-1][jumps], self._knots[0][1:][jumps])
        return (0.0, *inner.tolist(), len(self.samples) / self.sample_rate_hz)

    def envelope_hz(self, time_s: Floats) -> Complexes:
        return np.asarray(np.interp(time_s, *self._knots))

    def chirp_hz(self, time_s: Floats) -> Floats:
        return np.full_like(time_s, self._centre_hz)

    def phase_rad(self, time_s: Floats) -> Floats:
        return 2 * np.pi * self._centre_hz * time_s
