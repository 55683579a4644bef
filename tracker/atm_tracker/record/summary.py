"""A run in a few figures."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from atm_tracker.base.units import hz, seconds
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
        return rows

    def __str__(self) -> str:
        return "\n".join(f"{label:<14}{value}" for label, value in self.rows())


def summarise(chunks: Iterable[Run]) -> Summary:
    """Summarise the consecutive slices of one run."""
    shots = locked = counted = losses = 0
    start_s = end_s = total_hz = squares = 0.0
    lock_time_s = carrier_hz = None
    for run in filter(len, chunks):
        start_s, end_s = start_s if shots else float(run.time_s[0]), float(run.time_s[-1])
        if not shots:
            lost_at = np.array([e.shot for e in run.events if e.data.get("state") == "lost"])
        losses += int(np.count_nonzero((run.shot[0] <= lost_at) & (lost_at <= run.shot[-1])))
        shots, first = shots + len(run), 0
        if len(good := np.flatnonzero(run.locked)):
            locked, carrier_hz = locked + len(good), float(run.carrier_hz[good[-1]])
            if lock_time_s is None:
                first = int(good[0])
                lock_time_s = float(run.time_s[first]) - start_s
        if lock_time_s is not None and run.larmor_hz is not None:
            error = run.carrier_hz[first:] - run.larmor_hz[first:]
            counted, total_hz = counted + len(error), total_hz + float(error.sum())
            squares += float(np.square(error).sum())
    return Summary(
        shots=shots,
        duration_s=(end_s - start_s) * shots / max(shots - 1, 1),
        lock_time_s=lock_time_s,
        locked_fraction=locked / max(shots, 1),
        losses=losses,
        rms_error_hz=math.sqrt(squares / counted) if counted else None,
        mean_error_hz=total_hz / counted if counted else None,
        last_locked_carrier_hz=carrier_hz,
    )
