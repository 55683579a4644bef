"""The adiabatic, tangentially modulated pulse of Oren, Dyer, Holker, Paz-Silva and Yang."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import format_quantity, hz, seconds
from atm_tracker.pulses.probe import Probe

# Below this fraction of rabi / length, the tangent ends in a spike that no AWG can play.
_SHALLOWEST = 1e-4


@dataclass(frozen=True, kw_only=True)
class AtmPulse(Probe):
    """A tangent rise at −span, a linear chirp to zero at full amplitude, and a tangent fall.

    It flips a spin whose Larmor frequency is up to `span_hz` below the carrier. The defaults are
    the paper's baseline.
    """

    rise_s: float = 5e-6
    chirp_s: float = 7e-6
    fall_s: float = 18e-6
    rabi_hz: float = 1e6
    span_hz: float = 1e6
    rise_slope_hz_per_s: float = 1e11
    fall_slope_hz_per_s: float = 6e9

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not 0 < value < math.inf:
                raise InputError(f"{field.name}: {value} must be finite and above zero.")
        for name, slope, length in (
            ("rise", self.rise_slope_hz_per_s, self.rise_s),
            ("fall", self.fall_slope_hz_per_s, self.fall_s),
        ):
            if problem := tangent_problem(name, slope, length, self.rabi_hz):
                raise InputError(f"{name}_slope_hz_per_s: {problem}")

    @cached_property
    def beta_rise_per_s(self) -> float:
        """β for which (slope / β) tan(β t) reaches `rabi_hz` at the end of the rise."""
        return _beta(self.rise_slope_hz_per_s, self.rise_s, self.rabi_hz)

    @cached_property
    def beta_fall_per_s(self) -> float:
        """β for which the fall starts at `rabi_hz`."""
        return _beta(self.fall_slope_hz_per_s, self.fall_s, self.rabi_hz)

    @property
    def joints_s(self) -> tuple[float, ...]:
        fall_start_s = self.rise_s + self.chirp_s
        return (0.0, self.rise_s, fall_start_s, fall_start_s + self.fall_s)

    def envelope_hz(self, time_s: Floats) -> Complexes:
        up, down = self.beta_rise_per_s, self.beta_fall_per_s
        since_s = np.clip(time_s, 0, self.rise_s)
        left_s = np.clip(self.duration_s - time_s, 0, self.fall_s)
        rising = self.rise_slope_hz_per_s / up * np.tan(up * since_s)
        falling = self.fall_slope_hz_per_s / down * np.tan(down * left_s)
        return np.minimum(np.minimum(rising, falling), self.rabi_hz).astype(np.complex128)

    def chirp_hz(self, time_s: Floats) -> Floats:
        return self.span_hz * (np.clip((time_s - self.rise_s) / self.chirp_s, 0, 1) - 1)

    def phase_rad(self, time_s: Floats) -> Floats:
        chirped_s = np.clip(time_s - self.rise_s, 0, self.chirp_s)
        at_span_s = np.minimum(time_s, self.rise_s) + chirped_s - chirped_s**2 / (2 * self.chirp_s)
        return np.asarray(-2 * np.pi * self.span_hz * at_span_s)


def tangent_problem(name: str, slope: float, length_s: float, rabi_hz: float) -> str | None:
    """Why no tangent leaves zero with `slope` and meets `rabi_hz` after `length_s`, if so."""
    straight = rabi_hz / length_s
    if _SHALLOWEST * straight <= slope < straight:
        return None
    fault, need, limit = (
        ("steep", f"below rabi / {name}", straight)
        if slope >= straight
        else ("shallow", f"of at least {_SHALLOWEST:g} rabi / {name}", _SHALLOWEST * straight)
    )
    return (
        f"{format_quantity(slope, 'slope', 6)} is too {fault} for a {name} of "
        f"{seconds(length_s)} to {hz(rabi_hz)}. "
        f"A tangent {name} needs a slope {need} = {format_quantity(limit, 'slope', 3)}."
    )


def _beta(slope: float, length_s: float, rabi_hz: float) -> float:
    """Solve tan(x) / x = rabi / (slope length) for x = β length, by bisection."""
    ratio = rabi_hz / (slope * length_s)
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if math.tan(middle) < ratio * middle else (low, middle)
    return high / length_s
