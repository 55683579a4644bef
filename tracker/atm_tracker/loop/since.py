"""The time since the last shot, by the back end's clock, or by the host's where it has none."""

import math
import time

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.lock.pause import Pace, cost_of
from atm_tracker.loop.retries import call_backend


class SinceLastShot:
    def __init__(self, backend: Backend, period_s: float) -> None:
        self._backend, self.pace = backend, Pace(period_s, even=backend.evenly_spaced)
        self._last = (-math.inf, time.monotonic())  # its time stamp, and when it arrived
        self.new_turn = False
        """Whether the user may have had the qubit since."""
        self.stopped = False
        """Whether the back end is known to have played nothing since."""

    @property
    def last_s(self) -> float:
        return self._last[0]

    def host_now_s(self) -> float:
        """Now on the shots' clock, as the host's clock has it. Any thread may ask."""
        last_s, arrived_s = self._last
        return max(last_s, 0.0) + time.monotonic() - arrived_s

    def now_s(self) -> float:
        """When the next shot could be played."""
        time_s = call_backend(self._backend.next_shot_s)
        return self.host_now_s() if time_s is None else max(time_s, self.last_s)

    def pause(self) -> tuple[float | None, float]:
        """When the next shot would be if the back end knows, and what the wait costs the lock."""
        time_s, last_s = call_backend(self._backend.next_shot_s), self._last[0]
        if last_s == -math.inf or (time_s is None and not self.stopped):
            return time_s, 0.0
        wait_s = (self.host_now_s() if time_s is None else time_s) - last_s
        return time_s, cost_of(self.pace.pause_s(wait_s, in_run=not self.new_turn))

    def pauses_in(self, block: Block) -> list[tuple[int, float]]:
        """The index of each shot that comes after a pause, and its cost."""
        last_s = self._last[0]
        return self.pace.pauses(last_s, block.time_s) if last_s > -math.inf and len(block) else []

    def arrived(self, block: Block) -> None:
        if not self._backend.evenly_spaced:
            before = [] if self.new_turn or self.last_s == -math.inf else [self.last_s]
            self.pace.follow(before + block.time_s[:8].tolist())
        self._last, self.new_turn = (block.time_s.item(-1), time.monotonic()), False
