"""Rules of thumb: the paper's three for the fall, and the Ramsey probe that ATM has to beat."""

import math


def sensitivity_hz(fall_slope_hz_per_s: float) -> float:
    """S of a fall that is long enough for its final slope."""
    return 0.9 * math.sqrt(fall_slope_hz_per_s)


def best_sensitivity_hz(fall_s: float) -> float:
    """The least S that a fall of this length can give."""
    return 0.85 / fall_s


def best_slope_hz_per_s(fall_s: float) -> float:
    """The final slope that gives it."""
    return 0.41 / fall_s**2


def ramsey_sensitivity_hz(range_hz: float, t2_s: float | None) -> float:
    """S of the Ramsey probe with instant pulses whose half fringe is `range_hz` wide."""
    wait_s = 1 / (2 * range_hz)
    return math.exp(min(wait_s / t2_s, 30) if t2_s else 0) / (math.pi * wait_s)
