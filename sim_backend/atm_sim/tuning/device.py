"""What a lab knows of a qubit before the cooldown, and the noise that this implies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import format_quantity, hz, seconds
from atm_tracker.config.controller import MAX_TONES
from atm_tracker.pulses.response import relaxation_rates


def rate(value: float) -> str:
    return format_quantity(value, "rate", 7)


_SLOWEST = 0.35
"""Slower noise than this many cycles in a measurement only moves its mean. It is 0.40 for 1/f
noise, and 0.30 for a walk."""
_LIMITS: dict[str, tuple[str, float, float, Callable[[float], str]]] = {
    "frequency_hz": ("frequency", 1e6, 1e12, hz),
    "t2_star_s": ("t2-star", 1e-9, 1.0, seconds),
    "measured_over_s": ("measured-over", 1e-3, 1e5, seconds),
    "t2_s": ("t2", 1e-9, 1e4, seconds),
    "t1_s": ("t1", 1e-9, 1e6, seconds),
    "max_rabi_hz": ("max-rabi", 1e3, 1e9, hz),
    "readout_s": ("readout", 1e-8, 0.1, seconds),
    "max_duration_s": ("max-duration", 1e-8, 0.1, seconds),
    "false_up": ("false-up", 0, 0.7, "{:g}".format),
    "false_down": ("false-down", 0, 0.7, "{:g}".format),
    "exponent": ("exponent", 0.5, 2.5, "{:g}".format),
}


@dataclass(frozen=True, kw_only=True)
class Device:
    """A qubit's figures. T2* is put down to 1/f^`exponent` noise. Jumps and tones come on top."""

    frequency_hz: float
    t2_star_s: float
    measured_over_s: float
    """How long the measurement of T2* took. Slow noise makes T2* depend on that."""
    t2_s: float
    """The echo time."""
    max_rabi_hz: float
    readout_s: float
    """For readout and reset together: all of a shot but the pulse."""
    t1_s: float | None = None
    false_up: float = 0.02
    false_down: float = 0.05
    exponent: float = 1.0
    jumps: Sequence[tuple[float, float]] = ()
    """Each fluctuator's size in Hz, and its jumps a second."""
    tones: Sequence[tuple[float, float]] = ()
    """Each tone's amplitude and frequency, in Hz."""
    max_duration_s: float | None = None
    """The longest pulse allowed."""

    def __post_init__(self) -> None:
        for field, (name, low, high, show) in _LIMITS.items():
            if (value := getattr(self, field)) is not None:
                _check(name, value, low, high, show)
        for name, pairs in (("jump", self.jumps), ("tone", self.tones)):
            if len(pairs) > MAX_TONES:
                raise InputError(f"{name}: {len(pairs):,} are too many. {MAX_TONES} are allowed.")
            for size_hz, rate_hz in pairs:
                _check(name, size_hz, 1, min(self.frequency_hz / 4, 1e8), hz)
                _check(name, rate_hz, 1e-6, 1e6, rate)
        relaxation_rates(self.t1_s, self.t2_s)
        if self.t2_star_s > self.t2_s:
            raise InputError(
                f"t2-star: {seconds(self.t2_star_s)} cannot exceed the echo time t2, "
                f"{seconds(self.t2_s)}."
            )
        if self.measured_over_s < 100 * self.t2_star_s:
            raise InputError(
                f"measured-over: {seconds(self.measured_over_s)} must be at least 100 times "
                "t2-star. It is how long the whole measurement took."
            )
        if (errors := self.false_up + self.false_down) > 0.7:
            raise InputError(f"false-up, false-down: their sum, {errors:g}, must be 0.7 at most.")

    def psd_at_1_hz(self) -> float:
        """Over `measured_over_s`, the power law has the variance that gives T2*."""
        spread_hz = 1 / (math.sqrt(2) * math.pi * self.t2_star_s)
        return spread_hz**2 / self._power_from(_SLOWEST / self.measured_over_s)

    def untracked_hz(self) -> float:
        """The frequency's rms spread about its mean, over `measured_over_s`."""
        variance = self.psd_at_1_hz() * self._power_from(_SLOWEST / self.measured_over_s)
        for amplitude_hz, frequency_hz in self.tones:
            turn = math.pi * frequency_hz * self.measured_over_s
            variance += amplitude_hz**2 / 2 * (1 - (math.sin(turn) / turn) ** 2)
        for size_hz, rate_hz in self.jumps:
            decays = 2 * rate_hz * self.measured_over_s
            in_the_mean = 2 * (decays + math.expm1(-decays)) / decays**2
            variance += size_hz**2 / 4 * max(1 - in_the_mean, 0)
        return math.sqrt(variance)

    def t2_star_at_s(self, rms_hz: float) -> float:
        """With this error of the frequency. No tracker takes it beyond the echo time."""
        return min(1 / (math.sqrt(2) * math.pi * rms_hz), self.t2_s)

    def echo_of_power_law_s(self) -> float:
        """The echo time that the power law alone would give."""
        # ∫ sin⁴(x) / x^(2 + exponent) dx, which is ln 2 for 1/f noise.
        power = 1 + self.exponent + 1e-6
        area = (4**power / 8 - 2**power / 2) * math.gamma(-power) * math.cos(math.pi * power / 2)
        decay = 2 * math.pi**2 * self.psd_at_1_hz() * (math.pi / 2) ** (self.exponent - 1) * area
        return float(decay ** (-1 / (1 + self.exponent)))

    def sim(self, shot_rate_hz: float, *, jumps: bool = True) -> dict[str, Any]:
        """`[sim]`. Noise faster than half the shot rate differs from shot to shot: it is white."""
        psd = self.psd_at_1_hz()
        noise: list[dict[str, Any]] = [
            {"kind": "pink", "asd": _density(psd), "exponent": float(self.exponent)}
        ]
        if (fast := psd * self._power_from(shot_rate_hz / 2)) > 0:
            noise.append({"kind": "white", "asd": _density(2 * fast / shot_rate_hz)})
        for size_hz, rate_hz in self.jumps if jumps else ():
            noise.append({"kind": "telegraph", "amplitude": hz(size_hz), "rate": rate(rate_hz)})
        for size_hz, rate_hz in self.tones:
            noise.append({"kind": "tone", "amplitude": hz(size_hz), "frequency": rate(rate_hz)})
        times = {"t1": self.t1_s, "t2": self.t2_s}
        table: dict[str, Any] = {"false_up": self.false_up, "false_down": self.false_down}
        return table | {k: seconds(v, None) for k, v in times.items() if v} | {"noise": noise}

    def _power_from(self, low_hz: float) -> float:
        """∫ f^−exponent df, up to 1 / T2*."""
        span, rise = math.log(1 / self.t2_star_s / low_hz), 1 - self.exponent
        return float(low_hz**rise * math.expm1(rise * span) / rise) if rise else span


def _density(psd: float) -> str:
    return format_quantity(math.sqrt(psd), "noise density", 3)


def _check(name: str, value: float, low: float, high: float, show: Callable[[float], str]) -> None:
    if not low <= value <= high:
        raise InputError(f"{name}: {show(value)} must be from {show(low)} to {show(high)}.")
