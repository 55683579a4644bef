"""The non-overlapping Allan deviation of a stream with holes, in constant memory."""

import math

import numpy as np

from atm_tracker.analysis.results import Allan
from atm_tracker.base.arrays import Floats, Ints

_FULL = 0.95  # of a bin's slots; with fewer, a drift across the bin would pass for noise
_MIN_PAIRS = 3


class AllanStream:
    """One octave: bins of `size` slots. Its finished bins feed the next octave."""

    def __init__(self, size: int = 1) -> None:
        self._size, self._squares, self._pairs = size, 0.0, 0
        self._waiting = (np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
        self._last = (-2, 0.0)
        self._slower: AllanStream | None = None

    def add(self, slot: Ints, values: Floats, counts: Floats | None = None) -> None:
        """Append values at rising slot numbers. A slot that is skipped is a hole."""
        if not len(slot):
            return
        counts = np.ones(len(slot)) if counts is None else counts
        full = counts >= _FULL * self._size
        slots = np.append(self._last[0], slot[full])
        means = np.append(self._last[1], values[full] / counts[full])
        steps = np.diff(means)[np.diff(slots) == 1]
        self._squares += float(np.square(steps).sum())
        self._pairs += len(steps)
        self._last = (slots[-1], means[-1])

        slot = np.append(self._waiting[0], slot)
        values, counts = np.append(self._waiting[1], values), np.append(self._waiting[2], counts)
        done = len(slot) - (slot[-1] % 2 == 0)  # An even slot waits for its partner.
        self._waiting = (slot[done:].copy(), values[done:].copy(), counts[done:].copy())
        if done:
            starts = np.flatnonzero(np.diff(slot[:done] >> 1, prepend=-1))
            sums = [np.add.reduceat(column[:done], starts) for column in (values, counts)]
            self._slower = self._slower or AllanStream(2 * self._size)
            self._slower.add(slot[starts] >> 1, *sums)

    def result(self, period_s: float) -> Allan:
        allan = self._slower.result(period_s) if self._slower else Allan([], [], [], [])
        if self._pairs >= _MIN_PAIRS:
            deviation = math.sqrt(self._squares / (2 * self._pairs))
            allan.tau_s.insert(0, self._size * period_s)
            allan.deviation_hz.insert(0, deviation)
            # White noise is the worst case: 0.87, against 0.77 for 1/f and 0.75 for a walk.
            allan.error_hz.insert(0, 0.87 * deviation / math.sqrt(self._pairs))
            allan.pairs.insert(0, self._pairs)
        return allan
