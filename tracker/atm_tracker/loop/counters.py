"""The running figures of the status."""

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.jit import kernel

_RECENT = 256  # shots over which the outcome rate and the gain are averaged


class Counters:
    """Each attribute is the `Status` field of that name."""

    def __init__(self, step_hz: float) -> None:
        self._step_hz = step_hz
        self.gain_hz = self.outcome_rate = self.time_s = 0.0
        self.shots = self.locked_shots = self.interruptions = 0
        self.last_shot_locked = False

    def count(self, block: Block, locked: Bools, next_carrier: int) -> None:
        recent = min(len(locked), _RECENT)
        columns = block.outcome, locked, block.estimates(), block.checks()
        ones, locked_shots, steps = _count(*columns, recent, next_carrier)
        self.shots, self.locked_shots = self.shots + len(locked), self.locked_shots + locked_shots
        self.outcome_rate += (ones - recent * self.outcome_rate) / min(self.shots, _RECENT)
        self.time_s, self.last_shot_locked = block.time_s.item(-1), locked.item(-1)
        if next_carrier >= 0 and steps >= 0:
            self.gain_hz = steps * self._step_hz


@kernel
def _count(
    outcome: Bytes,
    locked: Bools,
    estimate: NDArray[np.int32],
    check: Bools,
    recent: int,
    carrier: int,
) -> tuple[int, int, float]:
    """The ones among the recent shots, all locked ones, and the recent mean step or -1."""
    ones = locked_shots = steps = moved = 0
    for shot in range(len(locked)):
        locked_shots += locked[shot]
    for shot in range(len(locked) - 1, len(locked) - 1 - recent, -1):
        ones += int(outcome[shot])
        if not check[shot]:
            steps, moved = steps + 1, moved + abs(carrier - estimate[shot])
        carrier = estimate[shot]
    return ones, locked_shots, moved / steps if steps else -1.0
