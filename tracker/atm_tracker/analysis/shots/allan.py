"""The non-overlapping Allan deviation of a stream with holes, in constant memory."""

import math
from typing import Any

import numpy as np

from atm_tracker.analysis.results import Allan
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.jit import kernel

_FULL = 0.95  # of a bin's slots; with fewer, a drift across the bin would pass for noise
_MIN_PAIRS = 3
_STATE = np.dtype(
    [(name, np.int64) for name in ("pairs", "last_slot", "open_slot")]
    + [(name, np.float64) for name in ("squares", "last_mean", "open_sum", "open_count")]
)


class AllanStream:
    """One octave: bins of `size` slots. Its finished bins feed the next octave."""

    def __init__(self, size: int = 1) -> None:
        self._size, self._state = size, np.zeros(1, _STATE)
        self._state["last_slot"] = -2
        self._slower: AllanStream | None = None

    def add(self, slot: Ints, values: Floats, counts: Floats | None = None) -> None:
        """Append values at rising slot numbers. A slot that is skipped is a hole."""
        counts = np.ones(len(slot)) if counts is None else counts
        bins = _octave(self._state, _FULL * self._size, slot, values, counts)
        if len(bins[0]):
            self._slower = self._slower or AllanStream(2 * self._size)
            self._slower.add(*bins)

    def result(self, period_s: float) -> Allan:
        allan = self._slower.result(period_s) if self._slower else Allan([], [], [], [])
        squares, pairs = self._state[["squares", "pairs"]].item()
        if pairs >= _MIN_PAIRS:
            deviation = math.sqrt(squares / (2 * pairs))
            allan.tau_s.insert(0, self._size * period_s)
            allan.deviation_hz.insert(0, deviation)
            # White noise is the worst case: 0.87, against 0.77 for 1/f and 0.75 for a walk.
            allan.error_hz.insert(0, 0.87 * deviation / math.sqrt(pairs))
            allan.pairs.insert(0, pairs)
        return allan


@kernel
def _octave(
    states: Any, full: float, slot: Ints, sums: Floats, counts: Floats
) -> tuple[Ints, Floats, Floats]:
    """Sum the squared steps between full bins. Returns the bins of twice the size that are done."""
    state, done = states[0], 0
    slots = np.empty(len(slot) + 1, np.int64)
    totals, sizes = np.empty(len(slots)), np.empty(len(slots))
    for at in range(len(slot)):
        if counts[at] >= full:
            mean = sums[at] / counts[at]
            if slot[at] == state.last_slot + 1:
                state.squares += (mean - state.last_mean) ** 2
                state.pairs += 1
            state.last_slot, state.last_mean = slot[at], mean
        if state.open_count and slot[at] >> 1 != state.open_slot:
            slots[done], totals[done], sizes[done] = (
                state.open_slot,
                state.open_sum,
                state.open_count,
            )
            state.open_sum, state.open_count, done = 0.0, 0.0, done + 1
        state.open_slot = slot[at] >> 1
        state.open_sum += sums[at]
        state.open_count += counts[at]
        if slot[at] & 1:  # An even slot waits for its partner.
            slots[done], totals[done], sizes[done] = (
                state.open_slot,
                state.open_sum,
                state.open_count,
            )
            state.open_sum, state.open_count, done = 0.0, 0.0, done + 1
    return slots[:done], totals[:done], sizes[:done]
