"""A run in a few figures."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from msgspec.structs import asdict

from atm_tracker.base.arrays import Floats
from atm_tracker.base.status import Health
from atm_tracker.base.units import hz, seconds
from atm_tracker.control.health import DENSE, measure_health
from atm_tracker.record.run import Run


@dataclass(frozen=True)
class Summary:
    """The error is carrier minus Larmor frequency over all shots from the first lock on.

    It is None without a simulated qubit, or if the tracker never locked.
    """

    shots: int
    duration_s: float
    lock_time_s: float | None
    """From the first shot to the first locked one."""
    locked_fraction: float
    losses: int
    rms_error_hz: float | None
    mean_error_hz: float | None
    last_locked_carrier_hz: float | None
    untracked_rms_hz: float | None = None
    """The error of the best constant carrier, over the same shots."""
    contrast: float | None = None
    """This and the next three are as in `Status`, from the check shots of the whole run."""
    false_up: float | None = None
    false_down: float | None = None
    edge_width_hz: float | None = None

    def rows(self) -> list[tuple[str, str]]:
        """Labels and values, for printing."""
        rows = [("shots", f"{self.shots:,} in {seconds(self.duration_s)}")]
        if self.lock_time_s is None or self.last_locked_carrier_hz is None:
            return [*rows, ("lock time", "never locked")]
        share = math.floor(self.locked_fraction * 1e4) / 100  # 100 % has to mean every shot
        rows.append(("lock time", seconds(self.lock_time_s, 3)))
        rows.append(("locked", f"{share:.2f} % of the shots; losses: {self.losses}"))
        rows.append(("last carrier", hz(self.last_locked_carrier_hz, 11)))
        if self.rms_error_hz is not None and self.mean_error_hz is not None:
            rows.append(("rms error", hz(self.rms_error_hz, 3)))
            rows.append(("mean error", hz(self.mean_error_hz, 3)))
            rows.append(("untracked", f"{hz(self.untracked_rms_hz or 0, 3)} rms"))
        if self.contrast is not None:
            errors = f"false_up {self.false_up:.3f}, false_down {self.false_down:.3f}"
            rows.append(("readout", f"contrast {self.contrast:.2f}; {errors}"))
        if self.edge_width_hz is not None:
            rows.append(("edge width", hz(self.edge_width_hz, 2)))
        return rows

    def __str__(self) -> str:
        return "\n".join(f"{label:<14}{value}" for label, value in self.rows())


def summarise(chunks: Iterable[Run]) -> Summary:
    """Summarise the consecutive slices of one run."""
    shots = locked = counted = losses = 0
    start_s = end_s = total_hz = squares = 0.0
    lock_time_s = carrier_hz = origin_hz = None
    true_hz, true_squares = 0.0, 0.0
    checks: dict[int, Floats] = {}
    for run in filter(len, chunks):
        start_s, end_s = start_s if shots else float(run.time_s[0]), float(run.time_s[-1])
        if not shots:
            changes = (event for event in run._news("lock") if event.data["state"] != "held")
            stretches = groupby(changes, lambda event: event.data["state"])
            lost_at = np.array([next(group).shot for state, group in stretches if state == "lost"])
        losses += int(np.count_nonzero((run.shot[0] <= lost_at) & (lost_at <= run.shot[-1])))
        _count_checks(run, checks)
        shots, first = shots + len(run), 0
        if len(good := np.flatnonzero(run.locked)):
            locked, carrier_hz = locked + len(good), float(run.carrier_hz[good[-1]])
            if lock_time_s is None:
                first = int(good[0])
                lock_time_s = float(run.time_s[first]) - start_s
        if lock_time_s is not None and run.larmor_hz is not None:
            error = run.carrier_hz[first:] - run.larmor_hz[first:]
            counted, total_hz = counted + len(error), total_hz + float(error.sum())
            squares += float(error @ error)
            origin_hz = origin_hz or float(run.larmor_hz[first])
            drift = run.larmor_hz[first:] - origin_hz
            true_hz, true_squares = (
                true_hz + float(drift.sum()),
                true_squares + float(drift @ drift),
            )
    spread = max(true_squares - true_hz**2 / max(counted, 1), 0)
    return Summary(
        shots=shots,
        duration_s=(end_s - start_s) * shots / max(shots - 1, 1),
        lock_time_s=lock_time_s,
        locked_fraction=locked / max(shots, 1),
        losses=losses,
        rms_error_hz=math.sqrt(squares / counted) if counted else None,
        mean_error_hz=total_hz / counted if counted else None,
        last_locked_carrier_hz=carrier_hz,
        untracked_rms_hz=math.sqrt(spread / counted) if counted else None,
        **asdict(_health(checks) or Health()),
    )


def _count_checks(run: Run, checks: dict[int, Floats]) -> None:
    """Add the confirmed checks to the counts by distance in Hz."""
    index = np.flatnonzero(run.check & run.confirmed)
    crowded = np.diff(index, prepend=-DENSE - 1) <= DENSE
    offset_hz = run.played_hz[index] - run.carrier_hz[index]
    flips = run.probe[index] == (offset_hz < 0)
    cell, distance_hz = 2 * flips + (run.outcome[index] != flips), np.rint(np.abs(offset_hz))
    for each in np.unique(distance_hz):
        counts = np.bincount((4 * crowded + cell)[distance_hz == each], minlength=8)
        checks[int(each)] = checks.get(int(each), np.zeros((2, 2, 2))) + counts.reshape(2, 2, 2)


def _health(checks: dict[int, Floats]) -> Health | None:
    """The two commonest distances are the checks' own. The band's edge cuts a few short."""
    checks = {0: np.zeros((2, 2, 2)), -1: np.zeros((2, 2, 2))} | checks
    near_hz, far_hz = sorted(sorted(checks, key=lambda each: -checks[each].sum())[:2])
    return measure_health(checks[near_hz].sum(axis=0), checks[far_hz], near_hz, far_hz)
