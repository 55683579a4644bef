"""What a lab asks of a pulse, and what a pulse achieves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability, relaxation_rates

SETTLED = 2.0
"""The response has to be within the ripple tolerance from this many S either side of zero.
S is only the steepest slope: without this rule, the sharpest "edge" is one fringe among many."""
MAX_CYCLES = 1000


class Option(NamedTuple):
    """A requirement's name on the command line, what it may be, and how it is written."""

    name: str
    low: float
    high: float
    show: Callable[[float], str]


OPTIONS = {
    "range_hz": Option("range", 1e2, 1e8, hz),
    "sensitivity_hz": Option("sensitivity", 1.0, 1e9, hz),
    "max_rabi_hz": Option("max-rabi", 1e2, 1e9, hz),
    "max_duration_s": Option("max-duration", 1e-8, 1.0, seconds),
    "ripple_tolerance": Option("ripple", 0.001, 0.4, "{:g}".format),
    "t1_s": Option("t1", 1e-9, 1e6, seconds),
    "t2_s": Option("t2", 1e-9, 1e4, seconds),
    "drive_tolerance_db": Option("drive-tolerance", 0.0, 10.0, "{:g} dB".format),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `design_pulse`."""

    range_hz: float
    sensitivity_hz: float | None
    max_rabi_hz: float
    max_duration_s: float
    ripple_tolerance: float
    t2_s: float | None
    drive_tolerance_db: float
    t1_s: float | None = None
    full_rabi: bool = False
    """Whether the peak has to be `max_rabi_hz` exactly, so that an instrument's level can stay."""
    max_span_hz: float = math.inf

    @property
    def decay_s(self) -> float | None:
        """The transverse decay time. T1 alone implies twice T1."""
        return self.t2_s or (self.t1_s and 2 * self.t1_s)

    def __post_init__(self) -> None:
        for field, (name, low, high, show) in OPTIONS.items():
            value = getattr(self, field)
            if value is not None and not low <= value <= high:
                given = show(value) if math.isfinite(value) else value
                raise InputError(f"{name}: {given} must be from {show(low)} to {show(high)}.")
        relaxation_rates(self.t1_s, self.t2_s)
        if round(self.max_duration_s * self.range_hz, 6) > MAX_CYCLES:
            raise InputError(
                f"max-duration: {seconds(self.max_duration_s)} must be at most "
                f"{seconds(MAX_CYCLES / self.range_hz)} for a range of {hz(self.range_hz)}. "
                f"The limit on their product is {MAX_CYCLES:,}."
            )


@dataclass(frozen=True)
class Figures:
    """A pulse's response at one drive error, by the same measures as `measure_edge`."""

    drive_error_db: float
    sensitivity_hz: float
    range_hz: float
    plateau_hz: tuple[float, float] | None
    ripple: float
    lock_offset_hz: float
    dark_beyond_hz: float
    """Above this detuning, the flip probability stays under the ripple tolerance."""


def measure(probe: Probe, request: Request, drive_error_db: float = 0.0) -> Figures | None:
    """The figures on the exact response, or None if it has no edge."""
    tolerance, t1_s, t2_s = request.ripple_tolerance, request.t1_s, request.t2_s
    try:
        edge = measure_edge(
            probe, ripple_tolerance=tolerance, t1_s=t1_s, t2_s=t2_s, drive_error_db=drive_error_db
        )
    except InputError:
        return None
    reach_hz = probe.extent_hz
    above_hz = reach_hz * np.linspace(0, 1, 200 + round(4 * reach_hz * probe.duration_s)) ** 2
    flipped = flip_probability(
        probe, above_hz, t1_s=t1_s, t2_s=t2_s, drive_error_db=drive_error_db, tolerance=1e-4
    )
    last = np.flatnonzero(flipped[:-1] >= tolerance).max(initial=-1)
    return Figures(
        drive_error_db=drive_error_db,
        sensitivity_hz=edge.sensitivity_hz,
        range_hz=edge.range_hz,
        plateau_hz=edge.plateau_hz,
        ripple=edge.ripple,
        lock_offset_hz=edge.lock_offset_hz,
        dark_beyond_hz=float(above_hz[last + 1]),
    )
