"""The clock that every twin gives its driver."""

import time

from atm_drivers.sequencer.clock import Clock


class VirtualClock(Clock):
    """It starts at 0 and moves only by `sleep`. With `real_time` it follows the host's clock."""

    def __init__(self, real_time: bool = False) -> None:
        self.real_time = real_time
        self._origin_s, self._slept_s = time.perf_counter(), 0.0

    def now_s(self) -> float:
        return time.perf_counter() - self._origin_s if self.real_time else self._slept_s

    def sleep(self, duration_s: float) -> None:
        if not self.real_time:
            self._slept_s += max(duration_s, 0)
        elif duration_s > 0:
            time.sleep(duration_s)
