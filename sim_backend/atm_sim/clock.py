"""The simulator's virtual clock."""

import math
import time


class ShotClock:
    """Counts shot periods. With `real_time` it keeps pace with the wall clock."""

    def __init__(self, shot_rate_hz: float, *, real_time: bool) -> None:
        self.period_s, self.periods = 1 / shot_rate_hz, 0
        self._real_time, self._paused = real_time, False
        self._origin_s: float | None = None

    @property
    def now_s(self) -> float:
        """When the next shot starts."""
        return self.periods * self.period_s

    def pause(self) -> None:
        self._paused = True

    def start(self) -> None:
        """Call before a block. In real time, the qubit has drifted on during a pause."""
        if self._origin_s is None:
            self._origin_s = time.perf_counter()
        if self._paused and self._real_time:
            passed = math.ceil((time.perf_counter() - self._origin_s) / self.period_s)
            self.periods = max(self.periods, passed)
        self._paused = False

    def wait(self) -> None:
        """Call after a block. In real time, sleep until its last shot is over."""
        if self._real_time and self._origin_s is not None:
            time.sleep(max(self._origin_s + self.now_s - time.perf_counter(), 0))
