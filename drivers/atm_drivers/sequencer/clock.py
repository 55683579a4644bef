"""The host's clock, in whose place a twin puts its own."""

import time


class Clock:
    def now_s(self) -> float:
        return time.perf_counter()

    def sleep(self, duration_s: float) -> None:
        time.sleep(max(duration_s, 0))

    def sleep_until(self, time_s: float) -> None:
        self.sleep(time_s - self.now_s())
