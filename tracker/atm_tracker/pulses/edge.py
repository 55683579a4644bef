"""The figures of a response: sensitivity, lock offset, range and ripple."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability


@dataclass(frozen=True)
class Edge:
    """The decision edge of a probe, and the plateau beside it."""

    sensitivity_hz: float
    """S = 1 / max |dP/dΔ| on the edge."""
    lock_offset_hz: float
    """The detuning nearest zero at which P = ½. A loop with this probe alone settles there."""
    far_edge_hz: float
    """The detuning at which P falls through ½ again, on the plateau's far side."""
    plateau_hz: tuple[float, float] | None
    """The widest stretch with P ≥ 1 − the ripple tolerance, if there is one."""
    ripple: float
    """1 − P at the deepest dip between the first and the last crest within the two edges."""

    @property
    def range_hz(self) -> float:
        """The plateau's width."""
        return self.plateau_hz[1] - self.plateau_hz[0] if self.plateau_hz else 0.0


@lru_cache(maxsize=64)
def measure_edge(
    probe: Probe,
    *,
    ripple_tolerance: float = 0.05,
    t1_s: float | None = None,
    t2_s: float | None = None,
    drive_error_db: float = 0.0,
) -> Edge:
    """Measure the edge nearest zero detuning on the probe's exact response."""
    if not 0 < ripple_tolerance < 0.5:
        raise InputError(f"ripple tolerance: {ripple_tolerance} must be between 0 and 0.5.")
    respond = partial(flip_probability, probe, t1_s=t1_s, t2_s=t2_s, drive_error_db=drive_error_db)
    half = min(math.ceil(1.25 * probe.extent_hz * 16 * probe.duration_s), 20_000)
    detuning = np.linspace(-1.25, 1.25, 2 * max(half, 200) + 1) * probe.extent_hz
    flipped = respond(detuning, tolerance=1e-5)
    halves = _stretches(detuning, flipped, 0.5)
    if not len(halves):
        raise InputError(
            f"pulse: it flips the spin with a probability of {flipped.max():.2f} at most, so it "
            "has no decision edge. It needs more than 0.5: drive harder, or for longer."
        )
    stretch, side = np.unravel_index(np.abs(halves).argmin(), halves.shape)
    near, far = halves[stretch, side], halves[stretch, 1 - side]

    # Zoom in on the edge: the stretch on which the response keeps its direction.
    falls = np.sign(np.diff(flipped))
    cell = min(int(np.searchsorted(detuning, near)) - 1, len(falls) - 1)
    turns = np.concatenate([[-1], np.flatnonzero(falls != falls[cell]), [len(falls)]])
    low, high = turns[turns < cell].max(initial=-1) + 1, turns[turns > cell].min()
    steepest = low + int(np.abs(np.diff(flipped[low : high + 1])).argmax())
    pitch = detuning[1] - detuning[0]
    zoom = np.linspace(-1.5, 1.5, 25) * pitch
    around = detuning[steepest] + pitch / 2 + zoom
    sloping, crossing = respond(np.array([around, near + zoom]))
    order = crossing.argsort()

    inside = (detuning >= min(near, far)) & (detuning <= max(near, far))
    plateaus = _stretches(detuning[inside], flipped[inside], 1 - ripple_tolerance)
    widest = plateaus[np.diff(plateaus).argmax()] if len(plateaus) else None
    top = np.pad(flipped[inside], 1)
    crests = np.flatnonzero((top[1:-1] >= top[:-2]) & (top[1:-1] >= top[2:])) + 1
    return Edge(
        sensitivity_hz=float((zoom[1] - zoom[0]) / np.abs(np.diff(sloping)).max()),
        lock_offset_hz=float(np.interp(0.5, crossing[order], (near + zoom)[order])),
        far_edge_hz=float(far),
        plateau_hz=None if widest is None else (float(widest[0]), float(widest[1])),
        ripple=float(1 - top[crests[0] : crests[-1] + 1].min()),
    )


def _stretches(x: Floats, y: Floats, level: float) -> Floats:
    """A row (start, end) for each stretch with y ≥ level, interpolated between samples."""
    above = y >= level
    cells = np.flatnonzero(above[1:] != above[:-1])
    crossings = x[cells] + (level - y[cells]) / (y[cells + 1] - y[cells]) * np.diff(x)[cells]
    return np.concatenate([x[:1][above[:1]], crossings, x[-1:][above[-1:]]]).reshape(-1, 2)
