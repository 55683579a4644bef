"""The running figures of the status."""

from dataclasses import dataclass

import numpy as np

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools

_RECENT = 256  # shots over which the outcome rate and the gain are averaged


@dataclass
class Counters:
    """Each field is the `Status` field of that name."""

    gain_hz: float = 0.0
    outcome_rate: float = 0.0
    shots: int = 0
    locked_shots: int = 0
    time_s: float = 0.0
    last_shot_locked: bool = False
    interruptions: int = 0

    def count(self, block: Block, locked: Bools) -> None:
        recent = block.outcome[-_RECENT:]
        self.shots += len(block)
        weight = len(recent) / min(self.shots, _RECENT)
        self.outcome_rate += weight * (float(recent.mean()) - self.outcome_rate)
        self.locked_shots += int(np.count_nonzero(locked))
        self.time_s, self.last_shot_locked = float(block.time_s[-1]), bool(locked[-1])

    def measure_gain(self, block: Block, next_carrier: int, step_hz: float) -> None:
        carriers = np.append(block.estimates()[-_RECENT:], next_carrier)
        steps = np.abs(np.diff(carriers))[~block.checks()[-_RECENT:]]
        if len(steps):
            self.gain_hz = float(steps.mean()) * step_hz
