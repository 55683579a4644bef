"""A run in a few figures."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from msgspec.structs import asdict

from atm_tracker.base.arrays import Bytes, Floats, Ints
from atm_tracker.base.jit import lean_kernel, summing_kernel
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
    sums = RunningSummary()
    for run in chunks:
        sums.add(run)
    return sums.result()


class RunningSummary:
    """`summarise`, for a caller that has more to do with each slice."""

    def __init__(self) -> None:
        self._shots = self._locked = self._losses = 0
        self._start_s = self._end_s = self._origin_hz = 0.0
        self._lock_time_s: float | None = None
        self._carrier_hz: float | None = None
        self._sums = np.zeros(5)  # shots, and the sums and squares of error and truth
        self._checks: dict[int, Floats] = {}

    def add(self, run: Run) -> None:
        if not len(run):
            return
        if not self._shots:
            changes = (event for event in run._news("lock") if event.data["state"] != "held")
            states = groupby(changes, lambda event: event.data["state"])
            self._lost_at = np.array([next(each).shot for state, each in states if state == "lost"])
            self._start_s = float(run.time_s[0])
        self._shots, self._end_s, first = self._shots + len(run), float(run.time_s[-1]), 0
        self._losses += int(
            ((run.shot[0] <= self._lost_at) & (self._lost_at <= run.shot[-1])).sum()
        )
        _count_checks(run, self._checks)
        if locked := int(np.count_nonzero(run.locked)):
            last = -1 if run.locked[-1] else -1 - run.locked[::-1].argmax()
            self._locked, self._carrier_hz = self._locked + locked, float(run.carrier_hz[last])
            if self._lock_time_s is None:
                first = int(run.locked.argmax())
                self._lock_time_s = float(run.time_s[first]) - self._start_s
        if self._lock_time_s is not None and run.larmor_hz is not None:
            self._origin_hz = self._origin_hz or float(run.larmor_hz[first])
            self._sums += _sums(run.carrier_hz[first:], run.larmor_hz[first:], self._origin_hz)

    def result(self) -> Summary:
        shots, (counted, total_hz, squares, true_hz, true_squares) = (
            self._shots,
            self._sums.tolist(),
        )
        spread = max(true_squares - true_hz**2 / max(counted, 1), 0)
        return Summary(
            shots=shots,
            duration_s=(self._end_s - self._start_s) * shots / max(shots - 1, 1),
            lock_time_s=self._lock_time_s,
            locked_fraction=self._locked / max(shots, 1),
            losses=self._losses,
            rms_error_hz=math.sqrt(squares / counted) if counted else None,
            mean_error_hz=total_hz / counted if counted else None,
            last_locked_carrier_hz=self._carrier_hz,
            untracked_rms_hz=math.sqrt(spread / counted) if counted else None,
            **asdict(_health(self._checks) or Health()),
        )


@summing_kernel
def _sums(carrier_hz: Floats, larmor_hz: Floats, origin_hz: float) -> tuple[float, ...]:
    errors = error_squares = drifts = drift_squares = 0.0
    for shot in range(len(carrier_hz)):
        error, drift = carrier_hz[shot] - larmor_hz[shot], larmor_hz[shot] - origin_hz
        errors, error_squares = errors + error, error_squares + error**2
        drifts, drift_squares = drifts + drift, drift_squares + drift**2
    return float(len(carrier_hz)), errors, error_squares, drifts, drift_squares


def _count_checks(run: Run, checks: dict[int, Floats]) -> None:
    """Add the confirmed checks to the counts by distance in Hz."""
    index = np.flatnonzero(run.check & run.confirmed)
    table, done = np.zeros((8, 9)), 0  # Rows of a distance and its counts. There are mostly two.
    while done < len(index):
        table[:] = 0
        done = _tally(index, done, run.played_hz, run.carrier_hz, run.probe, run.outcome, table)
        for distance_hz, *counts in table[table[:, 1:].any(axis=1)].tolist():
            checks[int(distance_hz)] = checks.get(int(distance_hz), 0) + np.reshape(
                counts, (2, 2, 2)
            )


@lean_kernel
def _tally(
    index: Ints,
    start: int,
    played_hz: Floats,
    carrier_hz: Floats,
    probe: Bytes,
    outcome: Bytes,
    table: Floats,
) -> int:
    """Count from `start` on, until the table has no row left. Returns the stop."""
    rows = 0
    for at in range(start, len(index)):
        shot, row = index[at], 0
        offset_hz = played_hz[shot] - carrier_hz[shot]
        while row < rows and table[row, 0] != np.rint(abs(offset_hz)):
            row += 1
        if row == len(table):
            return at
        table[row, 0], rows = np.rint(abs(offset_hz)), max(rows, row + 1)
        crowded, flips = at > 0 and shot - index[at - 1] <= DENSE, probe[shot] == (offset_hz < 0)
        table[row, 1 + 4 * crowded + 2 * flips + (outcome[shot] != flips)] += 1
    return len(index)


def _health(checks: dict[int, Floats]) -> Health | None:
    """The two commonest distances are the checks' own. The band's edge cuts a few short."""
    checks = {0: np.zeros((2, 2, 2)), -1: np.zeros((2, 2, 2))} | checks
    near_hz, far_hz = sorted(sorted(checks, key=lambda each: -checks[each].sum())[:2])
    return measure_health(checks[near_hz].sum(axis=0), checks[far_hz], near_hz, far_hz)
