"""What every probe has in common: a drive against time, its mirror, and its IQ samples."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SAMPLES = 50_000_000


class Probe(ABC):
    """A frozen, hashable pulse. Its drive is I + iQ = envelope(t) exp(+i phase(t)), in Hz.

    The split into envelope and phase is free. Putting the fast rotation into the phase lets the
    propagator take long steps.
    """

    @property
    @abstractmethod
    def joints_s(self) -> tuple[float, ...]:
        """Zero, each time at which the drive has a kink or a step, and the duration."""

    @abstractmethod
    def envelope_hz(self, time_s: Floats) -> Complexes:
        """The Rabi frequency, in the frame that follows `phase_rad`."""

    def chirp_hz(self, time_s: Floats) -> Floats:
        """The drive's frequency offset from the carrier."""
        return np.zeros_like(time_s)

    def phase_rad(self, time_s: Floats) -> Floats:
        """2π times the integral of `chirp_hz`."""
        return np.zeros_like(time_s)

    @property
    def duration_s(self) -> float:
        return self.joints_s[-1]

    @cached_property
    def peak_hz(self) -> float:
        """The highest Rabi frequency, to which a sample of magnitude 1 corresponds."""
        return float(np.abs(self.envelope_hz(self._survey_s())).max())

    @cached_property
    def extent_hz(self) -> float:
        """The detuning beyond which the drive is off resonance throughout."""
        return float(np.abs(self.chirp_hz(self._survey_s())).max()) + self.peak_hz

    def _survey_s(self) -> Floats:
        joints = np.array(self.joints_s)
        return np.concatenate([np.linspace(0, joints[-1], 4097), (joints[1:] + joints[:-1]) / 2])

    def mirror(self) -> "Probe":
        """The complex conjugate. Its response at Δ is this probe's at −Δ."""
        return Mirror(self)

    def __str__(self) -> str:
        peak = hz(float(f"{self.peak_hz:.4g}"))  # or a hair under 1 MHz reads 1000 kHz
        return f"{type(self).__name__} of {seconds(self.duration_s)}, peak {peak}"

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """In a notebook, the summary comes before the fields."""
        return {"text/plain": f"{self}\n{self!r}"}

    def plot(
        self,
        path: str | Path | None = None,
        *,
        t1_s: float | None = None,
        t2_s: float | None = None,
    ) -> "Figure":
        """Plot the drive, and the flip probability against detuning. Saves it to `path`."""
        from atm_tracker.plots.probe import plot_probe

        return plot_probe(self, path, t1_s, t2_s)

    def sample(
        self,
        sample_rate_hz: float,
        *,
        intermediate_hz: float = 0.0,
        granularity: int = 1,
        min_samples: int = 0,
    ) -> Complexes:
        """IQ samples at the midpoints, with peak 1.

        They are shifted up by `intermediate_hz`, and padded with trailing zeros to a multiple of
        `granularity` that is at least `min_samples`.
        """
        needed_hz = 2 * (abs(intermediate_hz) + self.extent_hz)
        if not needed_hz <= sample_rate_hz < math.inf:
            raise InputError(
                f"sample rate: {sample_rate_hz:g} Hz would alias this pulse. "
                f"It needs at least {hz(needed_hz)}."
            )
        if granularity < 1:
            raise InputError(f"granularity: {granularity} must be 1 or more.")
        count = max(1, round(self.duration_s * sample_rate_hz))
        padded = -(-max(count, min_samples) // granularity) * granularity
        if padded > MAX_SAMPLES:
            raise InputError(
                f"sample rate: {hz(sample_rate_hz)} with a granularity of {granularity} gives "
                f"{padded:,} samples. The limit is {MAX_SAMPLES:,}."
            )
        time_s = np.minimum((np.arange(count) + 0.5) / sample_rate_hz, self.duration_s)
        phase = self.phase_rad(time_s) + 2 * np.pi * intermediate_hz * time_s
        samples = np.zeros(padded, dtype=np.complex128)
        samples[:count] = self.envelope_hz(time_s) / self.peak_hz * np.exp(1j * phase)
        # Rounding can leave a magnitude of 1 + 2e-16, which a range check would refuse.
        return samples * (1 - 4 * np.finfo(float).eps)


@dataclass(frozen=True)
class Mirror(Probe):
    """The complex conjugate of `probe`."""

    probe: Probe

    @property
    def joints_s(self) -> tuple[float, ...]:
        return self.probe.joints_s

    def envelope_hz(self, time_s: Floats) -> Complexes:
        return np.conj(self.probe.envelope_hz(time_s))

    def chirp_hz(self, time_s: Floats) -> Floats:
        return -self.probe.chirp_hz(time_s)

    def phase_rad(self, time_s: Floats) -> Floats:
        return -self.probe.phase_rad(time_s)

    def mirror(self) -> Probe:
        return self.probe
