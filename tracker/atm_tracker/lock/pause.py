"""What a pause between two shots costs the lock, whether or not it was called a hold."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

from atm_tracker.base.arrays import Floats

NEW_PROOF_S = 60.0
"""After a pause as long as this, nothing counts that was seen before it."""
_FREE_S, _FULL_S = 0.2, 1.0  # between which the cost grows from nothing to the whole
_FREE_WIDTHS, _FULL_WIDTHS = 1.5, 3.0  # the same for the forecast's error, in S
_HICCUP_S = 1.0  # A busy host may stall for so long in the middle of a run.


def cost_of(pause_s: float, error_widths: float = 0.0) -> float:
    """From 0, for none, to 1 for the evidence of some seven check shots. Or infinite."""
    if pause_s <= _FREE_S and error_widths <= _FREE_WIDTHS:
        return 0.0
    if pause_s >= NEW_PROOF_S:
        return math.inf
    by_time = math.log(max(pause_s / _FREE_S, 1)) / math.log(_FULL_S / _FREE_S)
    by_error = (error_widths - _FREE_WIDTHS) / (_FULL_WIDTHS - _FREE_WIDTHS)
    return min(max(by_time, by_error), 1.0)


class Pace:
    """The waits that a back end has anyway. Only what goes beyond them is a pause."""

    def __init__(self, period_s: float, *, even: bool) -> None:
        self.regular_s = 0.0
        """A wait that is known to recur, such as for other qubits' turns."""
        self.usual_s = self._period_s = period_s
        self._even = even
        self._waits_s = deque([period_s] * 2, maxlen=9)

    def pause_s(self, wait_s: float, *, in_run: bool) -> float:
        return wait_s - 3 * self.usual_s - self.regular_s - _HICCUP_S * in_run

    def pauses(self, last_s: float, time_s: Floats) -> list[tuple[int, float]]:
        """The index of each of a run's next shots that comes after a pause, and its cost."""
        longest_s = time_s.item(-1) - last_s - self._even * (len(time_s) - 1) * self._period_s
        if self.pause_s(longest_s, in_run=True) <= _FREE_S:
            return []
        pauses_s = np.diff(time_s, prepend=last_s) + self.pause_s(0, in_run=True)
        return [(at, cost_of(pauses_s[at])) for at in np.flatnonzero(pauses_s > _FREE_S).tolist()]

    def follow(self, time_s: list[float]) -> None:
        """Learn from the last shots of a back end that keeps no rate."""
        self._waits_s.extend(b - a for a, b in pairwise(time_s))
        self.usual_s = max(median(self._waits_s), self._period_s)
