"""The lock test: is the carrier on the edge, going by the outcomes alone?

On the edge, about half of the outcomes are 1 and about half of the steps go up. Cumulative
scores collect the evidence against that. A score raises its alarm when it reaches its limit, and
drops it when it is back at zero. The tracker is locked while no alarm is raised.

For fair, independent outcomes, the chance that a given shot takes a score to its limit is about
1e-10. A qubit out of range takes it there in 60 to 120 shots, depending on the readout.
"""

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Bytes, Ints
from atm_tracker.base.jit import inlined, kernel

# The state is one array: the scores, their limits, and then the rest.
_DARK, _BRIGHT, _RISING, _FALLING, _RAILED, _SILENT_PULSE, _SILENT_MIRROR = range(7)
_LIMITS = 7
_ALARMS, _UNLOCKED_FOR, _PATIENCE, _MIRRORED, _TOP, _GOOD = range(14, 20)
_SEEN, _ONES, _USUAL, _LAST, _SMALL = range(20, 25)
_ONE = 1000  # the usual share of ones, and the scores that compare with it, count in thousandths
_MARGIN = 180
_REASONS = {
    _RAILED: "the carrier is at the edge of the band",
    _DARK: "almost no shot reads 1: the qubit is out of range, or the readout is stuck at 0",
    _BRIGHT: "almost every shot reads 1: the readout is stuck at 1, or inverted",
    _RISING: "the carrier keeps rising: the qubit is well above it, or out of range",
    _FALLING: "the carrier keeps falling: the qubit is well below it",
    _SILENT_PULSE: "the pulse has stopped flipping the spin: the qubit is far above the carrier",
    _SILENT_MIRROR: "the mirror has stopped flipping the spin: the qubit is far below the carrier",
}


@inlined
def _score(watch: Ints, test: int, change: int, alarms: int) -> int:
    limit = watch[_LIMITS + test]
    score = min(max(watch[test] + change, 0), limit)
    watch[test] = score
    return int((alarms | ((score == limit) << test)) & ~((score == 0) << test))


@inlined
def _learn(watch: Ints, outcome: int) -> None:
    """Follow the usual share of ones, which a lopsided readout moves, within bounds."""
    watch[_SEEN] += 1
    watch[_ONES] += outcome
    if watch[_SEEN] & 31 == 0:
        watch[_USUAL] = min(max(_ONE * watch[_ONES] // watch[_SEEN], 360), 640)
        if watch[_SEEN] == 8192:
            watch[_SEEN] >>= 1
            watch[_ONES] >>= 1


@inlined
def watch_shot(watch: Ints, carrier: int, probe: int, outcome: int) -> bool:
    """Count one shot. True means that tracking on is of no use, and a search is due."""
    if probe > 1:
        return False
    up, mirrored = int(outcome == probe), watch[_MIRRORED]
    # The scores break even at 18 % fewer or more ones than usual, and at 75 % of steps one way.
    # With a single probe the outcome is the direction, so the first two would repeat the next two.
    excess, step = _ONE * outcome - watch[_USUAL], abs(carrier - watch[_LAST])
    # Large steps tie each outcome to the last, so it counts for three quarters.
    weight = 4 - (step > 4 * watch[_SMALL])
    dark, bright = weight * (-excess - _MARGIN) >> 2, weight * (excess - _MARGIN) >> 2
    alarms = _score(watch, _DARK, dark if mirrored else -_ONE, watch[_ALARMS])
    alarms = _score(watch, _BRIGHT, bright if mirrored else -_ONE, alarms)
    if watch[_DARK] + watch[_BRIGHT] < watch[_LIMITS + _DARK] >> 1:
        _learn(watch, outcome)
    alarms = _score(watch, _RISING, 4 * up - 3, alarms)
    alarms = _score(watch, _FALLING, 1 - 4 * up, alarms)
    # On the range's far edge one probe is silent and the other undecided, which none of the above
    # shows soon. Large steps leave that edge quickly, and can look alike while following a ramp.
    creeping = mirrored & (step < watch[_SMALL])
    silence = creeping * (watch[_USUAL] * 3 >> 3) - _ONE * outcome
    alarms, watch[_LAST] = _score(watch, _SILENT_PULSE + probe, silence, alarms), carrier
    railed = (carrier == 0) | (carrier == watch[_TOP])
    alarms = _score(watch, _RAILED, watch[_LIMITS + _RAILED] if railed else -1, alarms)
    watch[_ALARMS] = alarms
    if alarms == 0:
        watch[_UNLOCKED_FOR] = 0
        # A runaway is flagged only after it has gone far, so the last good carrier is earlier.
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

    def __init__(
        self, carrier: int, top: int, small_step: int, *, mirrored: bool, evidence: float
    ) -> None:
        limits = [round(evidence * limit) for limit in (17_000, 17_000, 36, 36, 16, 6800, 6800)]
        # The usual share of ones starts as if 62 of 128 shots had given one.
        rest = [
            0,
            0,
            round(evidence * 256),
            mirrored,
            top,
            carrier,
            128,
            62,
            484,
            carrier,
            small_step,
        ]
        self.watch = np.array([0] * _LIMITS + limits + rest, dtype=np.int64)
        self.doubt(0.4)

    @property
    def good_carrier(self) -> int:
        """The last carrier at which all was well, or the one that tracking started from."""
        return int(self.watch[_GOOD])

    def doubt(self, fraction: float) -> None:
        """Raise the first five alarms, with each score at this fraction of its limit or more."""
        scores, limits = self.watch[:5], self.watch[_LIMITS:][:5]
        scores[:] = np.maximum(scores, fraction * limits)
        self.watch[_ALARMS] |= 0b11111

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
