"""The simulated qubit's virtual clock."""

import math
import time

MAX_LAG_S = 2.0
"""In real time, shots that are due are made up for, unless the process stood still for longer."""


class ShotClock:
    """Shots start at whole shot periods. With `real_time` it keeps pace with the wall clock."""

    def __init__(self, shot_rate_hz: float) -> None:
        self.period_s, self.periods, self.real_time = 1 / shot_rate_hz, 0, False
        self._paused = False
        self._origin_s: float | None = None
        self._idle_until = 0.0  # in periods, so that many short waits add up exactly

    @property
    def now_s(self) -> float:
        """When the next shot starts."""
        return self.periods * self.period_s

    def idle(self, duration_s: float) -> None:
        """Let virtual time pass with no shot."""
        self._idle_until += duration_s / self.period_s
        self.periods = max(self.periods, math.ceil(self._idle_until - 1e-6))

    def advance(self, periods: int) -> None:
        """Count the periods that shots took."""
        self._idle_until = self.periods = self.periods + periods

    def pause(self) -> None:
        self._paused = True

    def next_periods(self) -> int:
        """When a block would start. In real time, the qubit has drifted on during a pause."""
        if not self.real_time or self._origin_s is None:
            return self.periods
        wall_s = time.perf_counter() - self._origin_s
        if self._paused or wall_s - self.now_s > MAX_LAG_S:
            return max(math.ceil(wall_s / self.period_s), self.periods)
        return self.periods

    def start(self) -> None:
        """Call before a block."""
        if self._origin_s is None:
            self._origin_s = time.perf_counter() - self.now_s
        if skipped := self.next_periods() - self.periods:
            self.advance(skipped)
        self._paused = False

    def wait(self) -> None:
        """Call after a block. In real time, sleep until its last shot is over."""
        if self.real_time and self._origin_s is not None:
            time.sleep(max(self._origin_s + self.now_s - time.perf_counter(), 0))
