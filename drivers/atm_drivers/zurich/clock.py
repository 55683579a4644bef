"""When the shots of one job were played. The sequencer has no clock that the host can read."""

import numpy as np

from atm_tracker.driver_api import Floats

_LATE_S = 0.01


class ShotClock:
    """Counts periods from `first_s`, and keeps in step with when the host sees the outcomes.

    `period_s` is the program's own, which exceeds the nominal one by a few instructions.
    """

    def __init__(self, first_s: float, period_s: float, nominal_s: float) -> None:
        self._first_s, self._period_s, self._nominal_s = first_s, period_s, nominal_s
        self._stamped, self._error_s = 0, 0.0
        self.late_s = 0.0
        """By how much the shots last fell behind, if that was more than two clocks drift."""

    def at(self, shot: int) -> float:
        return self._first_s + shot * self._period_s

    def observe(self, begun: int, not_begun: int, asked_s: float, replied_s: float) -> None:
        """At some time in that round trip, this many shots had begun, and that many had not."""
        behind_s, ahead_s = asked_s - self.at(not_begun), self.at(begun - 1) - replied_s
        if behind_s > 0:
            self._error_s = max(self._error_s, behind_s)
        elif begun and ahead_s > 0:
            self._error_s = min(self._error_s, -ahead_s)

    def even(self, shots: int) -> Floats:
        """For the next shots, one nominal period apart. A drift goes in small steps."""
        if self._error_s > _LATE_S:
            self.late_s = step_s = self._error_s
        elif not self._stamped:
            step_s = self._error_s
        else:
            step_s = min(max(self._error_s, -self._period_s / 4), self._period_s / 4)
        self._first_s, self._error_s = self._first_s + step_s, self._error_s - step_s
        self._stamped += shots
        return self.at(self._stamped - shots) + self._nominal_s * np.arange(shots)

    def stretched(self, shots: int) -> Floats:
        """For the next shots of a user's program, whose period may be another."""
        before_s = self.at(self._stamped - 1)
        self._first_s += max(self._error_s, -0.99 * shots * self._period_s)
        self._stamped, self._error_s = self._stamped + shots, 0.0
        return np.linspace(before_s, self.at(self._stamped - 1), shots + 1)[1:]
