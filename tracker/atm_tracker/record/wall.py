"""Tie the shots' clock to the wall clock, as the two drift apart and the wall clock may step."""

import math
import time

_EVERY_S = 60.0
_LEAST_STEP_S = 1.0
Tie = tuple[float, float]
"""A time on the shots' clock, and the wall-clock time of that clock's zero as seen then."""


class WallClock:
    def __init__(self) -> None:
        self._due_s, self._promptest_s = -math.inf, math.inf
        self._last: tuple[float, float, float] | None = None  # shot time, origin, wall − monotonic
        self._tied_s = math.inf

    def arrived(self, first_s: float, last_s: float) -> tuple[list[Tie], float]:
        """Note a block as it arrives. Returns the new ties, and the wall clock's step or 0.

        A block can only arrive late, so the promptest of a minute tells the truth. A late block
        moves the wall clock against the shots' alone, and a host that sleeps while the instrument
        plays moves it against the monotonic clock alone. Only a step does both.
        """
        now_s = time.time()
        origin_s, ahead_s = now_s - last_s, now_s - time.monotonic()
        ties, step_s = list[Tie](), 0.0
        if (
            self._last
            and min(abs(origin_s - self._last[1]), abs(ahead_s - self._last[2])) > _LEAST_STEP_S
        ):
            step_s, old_s = ahead_s - self._last[2], self._promptest_s
            ties = [
                (self._last[0], old_s if old_s < math.inf else self._tied_s),
                (first_s, origin_s),
            ]
            self._due_s, self._promptest_s, self._tied_s = last_s + _EVERY_S, math.inf, origin_s
        self._last = last_s, origin_s, ahead_s
        self._promptest_s = min(self._promptest_s, origin_s)
        if last_s >= self._due_s:
            ties.append((last_s, self._promptest_s))
            self._due_s, self._promptest_s, self._tied_s = last_s + _EVERY_S, math.inf, ties[-1][1]
        return ties, step_s
