"""A probe as steps of the I and Q offsets, and the choice of the step."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from atm_drivers.qblox.q1asm import FULL_SCALE
from atm_tracker.driver_api import Complexes, Floats, InputError, Probe, flip_probability, seconds

TOLERANCE = 5e-3
"""On the flip probability, at any detuning within twice the pulse's extent."""
# The first few keep the staircase's images far away. The others are for a long pulse.
_STEPS_NS = (20, 16, 12, *range(24, 401, 4))
_MAX_TRIES, _POINTS_PER_FRINGE, _MAX_POINTS = 4, 4, 4001


@dataclass(frozen=True, eq=False)
class Staircase(Probe):
    """Holds each of `levels` for `step_ns`. It stands for `ideal`, and has that extent."""

    levels: Complexes
    step_ns: int
    hz_per_level: float
    ideal: Probe

    @cached_property
    def joints_s(self) -> tuple[float, ...]:
        return tuple(np.arange(len(self.levels) + 1) * self.step_ns * 1e-9)

    @cached_property
    def extent_hz(self) -> float:
        return self.ideal.extent_hz

    def envelope_hz(self, time_s: Floats) -> Complexes:
        index = np.clip((time_s * 1e9 // self.step_ns).astype(int), 0, len(self.levels) - 1)
        return np.asarray(self.levels[index] * self.hz_per_level)

    @cached_property
    def error(self) -> float:
        """The largest difference from the ideal flip probability."""
        detuning_hz = self._detunings_hz()
        ours, ideal = (flip_probability(p, detuning_hz, tolerance=2e-4) for p in (self, self.ideal))
        return float(np.abs(ours - ideal).max())

    @cached_property
    def image(self) -> float:
        """The highest flip probability of a qubit that lies 1 / step from the carrier."""
        around_hz = np.linspace(-1, 1, 101) * self.extent_hz
        detuning_hz = np.add.outer([-1e9 / self.step_ns, 1e9 / self.step_ns], around_hz)
        return float(flip_probability(self, detuning_hz, tolerance=1e-3).max())

    def _detunings_hz(self) -> Floats:
        points = math.ceil(4 * self.extent_hz * self.duration_s * _POINTS_PER_FRINGE)
        return np.linspace(-2, 2, min(max(points, 200), _MAX_POINTS)) * self.extent_hz


@lru_cache(maxsize=16)
def staircase(probe: Probe, amplitude: float, most_steps: int, step_ns: int | None) -> Staircase:
    """The first that fits and is true to the probe. `amplitude` is its peak, of full scale."""
    duration_ns, peak = probe.duration_s * 1e9, amplitude * FULL_SCALE
    allowed = (step_ns,) if step_ns else _STEPS_NS
    fitting = [ns for ns in allowed if 2 <= round(duration_ns / ns) <= most_steps]
    if not fitting:
        raise InputError(
            f"{'qblox.step' if step_ns else 'pulse'}: {seconds(probe.duration_s)} in steps of "
            f"{allowed[-1]} ns must be 2 to {most_steps:,} steps, to fit the sequencer's memory."
        )
    errors: dict[int, float] = {}
    for ns in fitting[:_MAX_TRIES]:
        if 1e9 / ns >= 2 * probe.extent_hz:
            stepped = Staircase(_levels(probe, ns, peak), ns, probe.peak_hz / peak, probe)
            if stepped.error <= TOLERANCE:
                return stepped
            errors[ns] = stepped.error
    best = min(errors, key=errors.__getitem__, default=fitting[0])
    raise InputError(
        f"{'qblox.step' if step_ns else 'pulse'}: in steps of {best} ns, the flip probability is "
        f"off by {errors.get(best, 1):.2g}, and {TOLERANCE:g} is allowed. Take a shorter step, a "
        "shorter or narrower pulse, or a higher qblox.drive.amplitude with more attenuation."
    )


def _levels(probe: Probe, step_ns: int, peak: float) -> Complexes:
    """Holding a sample weakens a frequency f by sinc(f · step). This undoes that to first order."""
    levels = probe.sample(1e9 / step_ns) * peak
    levels[1:-1] -= np.diff(levels, 2) / 24
    levels *= FULL_SCALE / np.maximum(np.abs(levels), FULL_SCALE)
    return np.round(levels)
