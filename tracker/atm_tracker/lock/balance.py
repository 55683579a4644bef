"""The balance test: on the edge, about half of the outcomes are 1 and half of the steps go up.

It sees a qubit that has left the range within 60 to 120 shots, which is sooner than the check
shots do. It proves nothing, since a dead readout is balanced too.

Each alarm has a cumulative score (CUSUM). The alarm is raised when the score reaches its limit, and
dropped when it is back at zero. If a score changes by x in a shot, fair outcomes take it from zero
to h with a chance of exp(−θh), where θ solves mean(exp(θx)) = 1. Each limit makes θh 22 or more,
which is once in 10^10 shots.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.jit import inlined

DARK, BRIGHT, RISING, FALLING, RAILED, SILENT_PULSE, SILENT_MIRROR = range(7)
REASONS = {
    RAILED: "the carrier is at the edge of the band",
    DARK: "almost no shot reads 1: the qubit is out of range, or the readout is stuck at 0",
    BRIGHT: "almost every shot reads 1: the readout is stuck at 1, or inverted",
    RISING: "the carrier keeps rising: the qubit is well above it, or out of range",
    FALLING: "the carrier keeps falling: the qubit is well below it",
    SILENT_PULSE: "the pulse has stopped flipping the spin: the qubit is far above the carrier",
    SILENT_MIRROR: "the mirror has stopped flipping the spin: the qubit is far below the carrier",
}
BALANCE = np.dtype(
    [
        ("score", "i8", len(REASONS)),
        ("limit", "i8", len(REASONS)),
        ("alarms", "i8"),  # one bit each
        ("unlocked_for", "i8"),  # shots
        ("patience", "i8"),  # shots that the carrier gets to catch up before a search
        ("mirrored", "i8"),
        ("alone", "i8"),  # whether there are no check shots
        ("top", "i8"),
        ("good_carrier", "i8"),
        ("last_carrier", "i8"),
        ("small_step", "i8"),
        ("seen", "i8"),  # shots, and the ones among them, from which the usual share is learned
        ("ones", "i8"),
        ("usual", "i8"),
        ("margin", "i8"),  # from the usual share, at which DARK and BRIGHT break even
        ("evidence", "f8"),
    ]
)

_ONE = 1000  # Shares of ones, and the scores that compare them, count in thousandths.
_MARGIN = 180  # half of the fall in the share of ones when the qubit leaves, at a contrast of 0.72
_SHARE_LIMIT = 17 * _ONE  # θ = 1.5 at that margin
_DIRECTION_LIMIT = 36  # +1 and −3 break even at 75 % of the steps one way, and give θ = 0.61
_SILENCE_LIMIT = 6800  # breaks even at 3/8 of the usual share, which gives θ = 3.3
_RAIL_LIMIT = 16  # shots off the band's edge before the alarm drops
_PATIENCE = 256  # enough to cross the default pulse's range at a gain of 4 to 8 kHz
_MEMORY = 8192  # shots
# Before any shot, the usual share is that of readout errors of 2 % and 5 %, worth this many shots.
_FIRST_SEEN, _FIRST_ONES = 128, 62
# Alone, the test must not get used to a readout that sticks slowly.
_LEAST_USUAL, _MOST_USUAL = 360, 640


def new_balance(
    carrier: int, top: int, small_step: int, *, mirrored: bool, alone: bool, evidence: float
) -> NDArray[np.void]:
    """One row of `BALANCE`, for tracking that starts at `carrier`."""
    rows = np.zeros(1, BALANCE)
    test = rows[0]
    limits = [_SHARE_LIMIT] * 2 + [_DIRECTION_LIMIT] * 2 + [_RAIL_LIMIT] + [_SILENCE_LIMIT] * 2
    test["limit"] = np.rint(evidence * np.array(limits))
    test["patience"], test["evidence"] = round(evidence * _PATIENCE), evidence
    test["mirrored"], test["alone"], test["top"] = mirrored, alone, top
    test["good_carrier"] = test["last_carrier"] = carrier
    test["small_step"], test["margin"] = small_step, _MARGIN if alone else _ONE
    test["seen"], test["ones"] = _FIRST_SEEN, _FIRST_ONES
    test["usual"] = _ONE * _FIRST_ONES // _FIRST_SEEN
    return rows


def doubt(test: np.void, fraction: float) -> None:
    """Raise the alarms up to RAILED, with each score at this fraction of its limit or more."""
    scores, limits = test["score"][: RAILED + 1], test["limit"][: RAILED + 1]
    scores[:] = np.maximum(scores, fraction * limits)
    test["alarms"] |= 2 ** (RAILED + 1) - 1


def is_lopsided(rows: NDArray[np.void]) -> bool:
    """Whether the ones are as few or as many as chance makes them once in some 10⁵ shots."""
    score = rows["score"].item
    return bool(max(score(0, DARK), score(0, BRIGHT)) > 0.45 * rows["limit"].item(0, DARK))


def worst_alarm(test: np.void) -> int:
    """The raised alarm whose score is nearest to its limit."""
    strain = test["score"] / test["limit"]
    return max((alarm for alarm in REASONS if test["alarms"] >> alarm & 1), key=strain.__getitem__)


@inlined
def follow_contrast(test: Any, contrast: float) -> None:
    """A qubit that leaves moves the share of ones by half the contrast. θ goes as the margin."""
    test.margin = min(_MARGIN, round(_ONE * contrast / 4))
    limit = round(test.evidence * _SHARE_LIMIT * _MARGIN / test.margin)
    test.limit[DARK] = test.limit[BRIGHT] = limit


@inlined
def _score(test: Any, alarm: int, change: int, alarms: int) -> int:
    score = test.score[alarm] + change
    score &= ~(score >> 63)  # max(score, 0), which the compiler must not turn into a branch
    if alarms or score >= test.limit[alarm]:
        score = min(score, test.limit[alarm])
        alarms = (alarms | ((score == test.limit[alarm]) << alarm)) & ~((score == 0) << alarm)
    test.score[alarm] = score
    return alarms


@inlined
def _learn(test: Any, outcome: int) -> None:
    """Follow the usual share of ones, which a lopsided readout moves."""
    test.seen += 1
    test.ones += outcome
    if test.seen & 31 == 0:
        test.usual = _ONE * test.ones // test.seen
        if test.alone:
            test.usual = min(max(test.usual, _LEAST_USUAL), _MOST_USUAL)
        if test.seen == _MEMORY:
            test.seen >>= 1
            test.ones >>= 1


@inlined
def count_shot(test: Any, carrier: int, probe: int, outcome: int, scouting: bool) -> bool:
    """Count one shot that is no check. True means that tracking on is of no use."""
    if probe > 1:
        return False
    up, mirrored = int(outcome == probe), test.mirrored
    excess, step = _ONE * outcome - test.usual, abs(carrier - test.last_carrier)
    # Large steps tie each outcome to the last, so it counts for three quarters.
    weight = 4 - (step > 4 * test.small_step)
    dark, bright = weight * (-excess - test.margin) >> 2, weight * (excess - test.margin) >> 2
    # With a single probe the outcome is the direction, so these two would repeat the next two.
    alarms = _score(test, DARK, dark if mirrored else -_ONE, test.alarms)
    alarms = _score(test, BRIGHT, bright if mirrored else -_ONE, alarms)
    if test.score[DARK] + test.score[BRIGHT] < test.limit[DARK] >> 1:
        _learn(test, outcome)
    # Beside the carrier, the direction is no coin toss. A branch here would often be mispredicted.
    alarms = _score(test, RISING, (4 * up - 3) * (1 - scouting), alarms)
    alarms = _score(test, FALLING, (1 - 4 * up) * (1 - scouting), alarms)
    if test.alone and not scouting:
        # On the range's far edge one probe is silent and the other undecided, which none of the
        # above shows soon. Large steps leave that edge quickly, and look alike on a ramp.
        creeping = mirrored & (step < test.small_step)
        silence = creeping * (test.usual * 3 >> 3) - _ONE * outcome
        alarms = _score(test, SILENT_PULSE + probe, silence, alarms)
    railed = (carrier == 0) | (carrier == test.top)
    test.alarms = _score(test, RAILED, test.limit[RAILED] if railed else -1, alarms)
    test.last_carrier = carrier
    if test.alarms == 0:
        test.unlocked_for = 0
        # A runaway is flagged only after it has gone far, so the last good carrier is earlier.
        steady = test.score[RISING] + test.score[FALLING] <= 4
        test.good_carrier = carrier if steady else test.good_carrier
        return False
    test.unlocked_for += 1
    return bool(
        (test.unlocked_for >= test.patience)
        | (test.score[DARK] == test.limit[DARK])
        | (test.score[BRIGHT] == test.limit[BRIGHT])
    )
