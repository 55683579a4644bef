"""The one propagator: any probe's flip probability against detuning."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.jit import inlined
from atm_tracker.base.units import hz, seconds
from atm_tracker.pulses.magnus import flip_coherent, flip_relaxing, mesher, step_table
from atm_tracker.pulses.probe import Mirror, Probe

_PILOTS = 32
_POINTS_PER_FRINGE = 40
_MAX_TABLE = 1_000_000


def flip_probability(
    probe: Probe,
    detuning_hz: ArrayLike,
    *,
    t1_s: float | None = None,
    t2_s: float | None = None,
    drive_error_db: float = 0.0,
    tolerance: float = 1e-6,
) -> Floats:
    """Probability that `probe` flips a spin-down qubit, for each detuning (Larmor minus carrier).

    `t1_s` relaxes the spin to down. `t2_s` is the whole transverse decay time, for white noise.
    The drive amplitude is scaled by 10^(drive_error_db / 20). The step size is chosen so that the
    error stays under `tolerance`. The result has the shape of `detuning_hz`.
    """
    detuning = np.asarray(detuning_hz, dtype=np.float64)
    if not (np.isfinite(detuning).all() and abs(drive_error_db) <= 40):
        raise InputError("detuning_hz must be finite, and drive_error_db within ±40.")
    if not 1e-10 <= tolerance <= 0.1:
        raise InputError(f"tolerance: {tolerance} must be from 1e-10 to 0.1.")
    if not detuning.size:
        return detuning
    rates, drive = relaxation_rates(t1_s, t2_s), 10 ** (drive_error_db / 20)
    flat = np.array(detuning.ravel())
    nodes_s = mesher(probe, float(np.abs(flat).max()), drive)

    def solve(at_hz: Floats, refine: float) -> Floats:
        nodes = nodes_s(refine)
        steps = step_table(probe, nodes, drive)
        if not any(rates):
            return flip_coherent(steps, at_hz)
        # Extrapolating from whole and half steps lifts the splitting to fourth order.
        halves = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
        fine = flip_relaxing(step_table(probe, halves, drive), at_hz, *rates)
        return (4 * fine - flip_relaxing(steps, at_hz, *rates)) / 3

    # The error falls as the fourth power of the step. A few pilot detunings measure its size.
    pilots = np.sort(flat)[np.linspace(0, len(flat) - 1, min(len(flat), _PILOTS)).astype(int)]
    refine, coarse = 1.0, solve(pilots, 1.0)
    while True:
        finer = solve(pilots, 2 * refine)
        shortfall = (8 * np.abs(finer - coarse).max() / tolerance) ** 0.25
        if shortfall <= 3:
            break
        refine, coarse = 2 * refine, finer
    return np.clip(solve(flat, refine * max(shortfall, 1.0)), 0, 1).reshape(detuning.shape)


def relaxation_rates(t1_s: float | None, t2_s: float | None) -> tuple[float, float]:
    """1/T1 and 1/T2. T1 alone implies T2 = 2 T1."""
    for name, value in (("t1", t1_s), ("t2", t2_s)):
        if value is not None and not value > 0:
            raise InputError(f"{name}: {value} must be above zero.")
    if t1_s and t2_s and t2_s > 2 * t1_s:
        raise InputError(f"t2: {seconds(t2_s)} cannot exceed twice t1, {seconds(2 * t1_s)}.")
    rate_1 = 1 / t1_s if t1_s else 0.0
    return rate_1, 1 / t2_s if t2_s else rate_1 / 2


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """The flip probability on an even grid from `first_hz`. It is taken as zero outside."""

    first_hz: float
    pitch_hz: float
    probability: Floats

    def at(self, detuning_hz: float) -> float:
        position = (detuning_hz - self.first_hz) / self.pitch_hz
        return look_up(self.probability, position, 0, len(self.probability))


@inlined
def look_up(tables: Floats, position: float, start: int, stop: int) -> float:
    """Linear interpolation at a fractional index into `tables[start:stop]`, and zero outside."""
    if not 0 <= position < stop - start - 1:
        return 0.0
    cell = int(position)
    at = np.uintp(start + cell)  # so that numba does not test for a negative index
    low, high = tables[at], tables[at + np.uintp(1)]
    return float(low + (position - cell) * (high - low))


@lru_cache(maxsize=4)
def tabulate(
    probe: Probe,
    *,
    t1_s: float | None = None,
    t2_s: float | None = None,
    drive_error_db: float = 0.0,
) -> ResponseTable:
    """The response over three times the probe's extent, symmetric about zero.

    No feature is narrower than a fringe of 1 / duration, so at 40 points a fringe linear
    interpolation errs by under 2e-3 for any probe, and by 2e-5 on the baseline's edge.
    """
    if isinstance(probe, Mirror):
        table = tabulate(probe.probe, t1_s=t1_s, t2_s=t2_s, drive_error_db=drive_error_db)
        return replace(table, probability=table.probability[::-1].copy())
    pitch_hz = 1 / (_POINTS_PER_FRINGE * probe.duration_s)
    reach_hz = 3 * probe.extent_hz
    half = math.ceil(reach_hz / pitch_hz)
    if 2 * half > _MAX_TABLE:
        raise InputError(
            f"pulse: {seconds(probe.duration_s)} at {hz(probe.extent_hz)} needs a response table "
            f"of {2 * half:,} points. The limit is {_MAX_TABLE:,}: shorten or weaken the pulse."
        )
    probability = flip_probability(
        probe,
        np.arange(-half, half + 1) * pitch_hz,
        t1_s=t1_s,
        t2_s=t2_s,
        drive_error_db=drive_error_db,
        tolerance=1e-4,
    )
    return ResponseTable(-half * pitch_hz, pitch_hz, probability)
