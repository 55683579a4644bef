"""The lock test: judge each shot of a block."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.jit import kernel
from atm_tracker.base.status import LockState
from atm_tracker.control.base import Controller
from atm_tracker.lock import balance
from atm_tracker.pulses.edge import Edge

BALANCED = "the outcomes are balanced on the edge"
_BALANCE_DELAY = 200  # shots from a jump to its alarm, at most


@dataclass(frozen=True)
class Change:
    """From this shot of the block on, the state and its reason are these."""

    index: int
    state: LockState
    reason: str
    unconfirmed_from: int | None = None
    """The number of the first locked shot that this change casts doubt on."""


@kernel
def _judge(
    tests: Any,
    played: NDArray[np.int32],
    estimate: NDArray[np.int32],
    probe: Bytes,
    outcome: Bytes,
    alarms: Bytes,
) -> int:
    test = tests[0]
    for shot in range(len(outcome)):
        carrier, gave_up = int(estimate[shot]), False
        if played[shot] == carrier:
            gave_up = balance.count_shot(test, carrier, int(probe[shot]), int(outcome[shot]))
        alarms[shot] = test.alarms
        if gave_up:
            alarms[shot:] = test.alarms
            return shot + 1
    return 0


class LockTest:
    """The test for one stretch of tracking. It starts out unconvinced."""

    def __init__(self, controller: Controller, edge: Edge, carrier: int, evidence: float) -> None:
        grid = controller.grid
        self._balance = balance.new_balance(
            carrier,
            grid.top,
            round(edge.sensitivity_hz / 14 / grid.step_hz),
            mirrored=controller.mirrored,
            alone=True,
            evidence=evidence,
        )
        self.doubt(0.4)
        self.gave_up: str | None = None
        """Why a search is due, once it is."""

    @property
    def good_carrier(self) -> int:
        """The last carrier at which all was well, or the one that tracking started from."""
        return int(self._balance["good_carrier"][0])

    def doubt(self, fraction: float) -> None:
        balance.doubt(self._balance[0], fraction)

    def judge(self, block: Block, first_shot: int) -> tuple[Bools, list[Change], int]:
        """Each shot's lock, the changes, and the number of shots up to giving up, or all."""
        if self.gave_up:
            return np.zeros(len(block), dtype=bool), [], len(block)
        alarms = np.empty(len(block) + 1, dtype=np.uint8)
        alarms[0] = self._balance["alarms"][0]
        shots = block.carrier, block.estimates(), block.probe, block.outcome
        if judged := _judge(self._balance, *shots, alarms[1:]):
            self.gave_up = balance.REASONS[balance.worst_alarm(self._balance[0])]
        locked = alarms == 0
        changes = [
            Change(index, "locked", BALANCED)
            if locked[index + 1]
            else Change(
                index, "lost", _reason(alarms[index + 1]), first_shot + index - _BALANCE_DELAY
            )
            for index in np.flatnonzero(locked[1:] != locked[:-1]).tolist()
        ]
        return locked[1:], changes, judged or len(block)


def _reason(alarms: int) -> str:
    return next(reason for alarm, reason in balance.REASONS.items() if alarms >> alarm & 1)
