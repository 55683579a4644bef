"""The lock test: is the carrier on the edge, going by the outcomes alone?

On the edge, about half of the outcomes are 1 and about half of the steps go up. Five cumulative
scores collect the evidence against that. A score raises its alarm when it reaches its limit, and
drops it when it is back at zero. The tracker is locked while no alarm is raised.

With false_up 5 % and false_down 15 %, the chance that a locked shot reaches a limit is below
1e-10, and a qubit out of range reaches it in about 70 shots.
"""

import numpy as np
from numpy.typing import NDArray

from atm_tracker.arrays import Bools, Bytes, Ints
from atm_tracker.backend import Block
from atm_tracker.jit import inlined, kernel

# The state is one array: five scores, their five limits, and then the rest.
_DARK, _BRIGHT, _RISING, _FALLING, _RAILED = range(5)
_LIMITS = 5
_ALARMS, _UNLOCKED_FOR, _PATIENCE, _MIRRORED, _TOP, _GOOD = range(10, 16)
_REASONS = {
    _RAILED: "the carrier is at the edge of the band",
    _DARK: "almost no shot reads 1: the qubit is out of range, or the readout is stuck at 0",
    _BRIGHT: "almost every shot reads 1: the readout is stuck at 1, or inverted",
    _RISING: "the carrier keeps rising: the qubit is well above it, or out of range",
    _FALLING: "the carrier keeps falling: the qubit is well below it",
}


@inlined
def _score(watch: Ints, test: int, change: int, alarms: int) -> int:
    limit = watch[_LIMITS + test]
    score = min(max(watch[test] + change, 0), limit)
    watch[test] = score
    return int((alarms | ((score == limit) << test)) & ~((score == 0) << test))


@inlined
def watch_shot(watch: Ints, carrier: int, probe: int, outcome: int) -> bool:
    """Count one shot. True means that tracking on is of no use, and a search is due."""
    if probe > 1:
        return False
    up, mirrored = int(outcome == probe), watch[_MIRRORED]
    # The weights break even at 29 % of ones, and at 75 % of steps one way. With a single probe
    # the outcome is the direction, and the first two tests would only repeat the next two.
    alarms = _score(watch, _DARK, 2 - 7 * outcome if mirrored else -7, watch[_ALARMS])
    alarms = _score(watch, _BRIGHT, 7 * outcome - 5 if mirrored else -7, alarms)
    alarms = _score(watch, _RISING, 4 * up - 3, alarms)
    alarms = _score(watch, _FALLING, 1 - 4 * up, alarms)
    railed = (carrier == 0) | (carrier == watch[_TOP])
    alarms = _score(watch, _RAILED, watch[_LIMITS + _RAILED] if railed else -1, alarms)
    watch[_ALARMS] = alarms
    if alarms == 0:
        watch[_UNLOCKED_FOR] = 0
        # A runaway is flagged only after it has gone far, so the last good carrier is an earlier.
        watch[_GOOD] = carrier if watch[_RISING] + watch[_FALLING] <= 4 else watch[_GOOD]
        return False
    watch[_UNLOCKED_FOR] += 1
    return bool(
        (watch[_UNLOCKED_FOR] >= watch[_PATIENCE])
        | (watch[_DARK] == watch[_LIMITS + _DARK])
        | (watch[_BRIGHT] == watch[_LIMITS + _BRIGHT])
    )


@kernel
def _judge(
    watch: Ints, carrier: NDArray[np.int32], probe: Bytes, outcome: Bytes, alarms: Bytes
) -> bool:
    for shot in range(len(outcome)):
        gave_up = watch_shot(watch, int(carrier[shot]), int(probe[shot]), int(outcome[shot]))
        alarms[shot] = watch[_ALARMS]
        if gave_up:
            alarms[shot:] = watch[_ALARMS]
            return True
    return False


class LockTest:
    """The test for one stretch of tracking. It starts out unconvinced."""

    def __init__(self, carrier: int, top: int, *, mirrored: bool, evidence: float = 1.0) -> None:
        limits = [round(evidence * limit) for limit in (112, 112, 40, 40, 16)]
        rest = [0, 0, round(evidence * 256), mirrored, top, carrier]
        self.watch = np.array([0] * 5 + limits + rest, dtype=np.int64)
        self.doubt(0.4)

    @property
    def good_carrier(self) -> int:
        """The last carrier at which all was well, or the one that tracking started from."""
        return int(self.watch[_GOOD])

    def doubt(self, fraction: float) -> None:
        """Raise every alarm, with each score at this fraction of its limit or more."""
        scores = self.watch[:_LIMITS]
        scores[:] = np.maximum(scores, fraction * self.watch[_LIMITS : 2 * _LIMITS])
        self.watch[_ALARMS] = 2**_LIMITS - 1

    def judge(self, block: Block) -> tuple[Bools, list[tuple[int, str]], str | None]:
        """Each shot's lock, the (index, reason) of each change, and why a search is due, if so.

        The reason of a change to locked is empty.
        """
        alarms = np.empty(len(block) + 1, dtype=np.uint8)
        alarms[0] = self.watch[_ALARMS]
        gave_up = _judge(self.watch, block.carrier, block.probe, block.outcome, alarms[1:])
        locked = alarms == 0
        changed = np.flatnonzero(locked[1:] != locked[:-1]).tolist()
        changes = [(index, _reason(alarms[index + 1])) for index in changed]
        if not gave_up:
            return locked[1:], changes, None
        strain = self.watch[:_LIMITS] / self.watch[_LIMITS : 2 * _LIMITS]
        raised = [test for test in _REASONS if alarms[-1] >> test & 1]
        return locked[1:], changes, _REASONS[max(raised, key=lambda test: strain[test])]


def _reason(alarms: int) -> str:
    return next((reason for test, reason in _REASONS.items() if alarms >> test & 1), "")
