"""The check shots' test: positive evidence that the qubit is at the carrier and can be read.

A contrast here is the share of right answers less the share of wrong ones. Far checks give the
readout's. Near checks give less, as the tracking error widens the edge. Evidence is in nats: the
logarithm of a likelihood ratio, which the wrong hypothesis takes to h with a chance of exp(−h).

A lock first has to be proven. From then on, cumulative scores (CUSUM) weigh "as good as it has
been" against "bad", for all checks together and for the near ones of each side.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import kernel

ABOVE, BELOW, FAR = range(3)
"""Where a check was played. The first two also number their scores."""
_ALL, _FADE, _RETURN = 2, 3, 4
NO_NEWS, FADING, GAVE_UP = range(3)
LEAST_CONTRAST = 0.2
"""Of a readout that can be tracked with."""
EVIDENCE = np.dtype(
    [
        # Checks by place, by whether they should flip the spin, and by whether they were wrong.
        ("known", "f8", (3, 2, 2)),  # those of shots that were confirmed
        ("recent", "f8", (3, 2, 2)),  # and those since
        ("weight", "f8", (5, 2)),  # what a right and a wrong answer add to each score
        ("score", "f8", 4),
        ("proven", "?"),
        ("alarmed", "?"),
        ("warned", "?"),
        ("owed", "f8"),  # the evidence that is needed after a hold or an alarm
        ("owed_for", "i8"),  # checks
        ("best", "f8"),  # the highest contrast that all checks together surely had in this lock
        ("former", "f8"),  # that of a lock which a falling contrast ended, or 0
        ("last_round", "f8"),  # the contrast in the last round of waiting for it to hold steady
        ("expected", "f8"),  # the least contrast that needs no scan to explain it
        ("settling", "i8"),  # checks left, within which a bad start is forgiven
        ("failures", "i8"),  # proofs that failed in a row
        ("wrong_in_a_row", "i8"),
        ("credit", "f8"),  # the evidence since shot `pending`
        ("pending", "i8"),
        ("confirmed_to", "i8"),
        ("good_carrier", "i8"),
        ("evidence", "f8"),  # the user's factor on every limit
    ]
)

# All checks together show about 0.87 of the readout's contrast where that is low. So these three
# are a readout of 0.25, which has to hold, one of 0.2, and one of 0.15, which must not.
_GOOD, _ENOUGH, _BAD = 0.21, 0.18, 0.13
_MOST_TRUSTED = 0.75  # With more trust, the few checks during a jump would end the lock.
# Near checks as a share of the readout's contrast. They break even at an edge 2.5 to 4 S wide.
_NEAR_GOOD, _NEAR_BAD = (0.5, 0.75), 0.25
_LOSS = 21.0  # once in 10^10 checks
_WARNING = 15.0  # once in 10^7
_PROOF, _PROOF_AGAIN, _DISPROOF = 7.0, 5.0, 9.0  # Proofs that keep failing get harder.
_LENIENCE = 4.0  # To lock a little under the least contrast is no false lock.
_AFTER_ALARM, _CONFIRMATION = 7.0, 6.0
# After a hold, seven right answers and two for each wrong one. So 50 shots nearly always suffice.
_AFTER_HOLD, _TRUSTED_AFTER_HOLD = 3.25, 0.6
_PATIENCE = 160  # checks: dense ones, while a gain of 9 kHz crosses 1 MHz and then shows the lock
_SETTLING = 400  # checks, in which a controller that adapts can find a gain that keeps up
_MEMORY = 8192  # checks, which give the contrast to about 0.015
_ROUND = 600  # This over the squared contrast is the checks that give it to 4 %.


def new_evidence(evidence: float) -> NDArray[np.void]:
    """One row of `EVIDENCE`. It serves a whole run, through `restart`."""
    rows = np.zeros(1, EVIDENCE)
    rows["evidence"] = evidence
    expect(rows, None)
    return rows


def restart(rows: NDArray[np.void], carrier: int, shot: int) -> None:
    """Ask for a new proof, of tracking that starts with this shot."""
    for name in ("recent", "score", "proven", "alarmed", "warned", "owed", "best", "credit"):
        rows[name] = 0
    rows["settling"] = _SETTLING
    rows["good_carrier"], rows["pending"], rows["confirmed_to"] = carrier, shot, shot


def expect(rows: NDArray[np.void], scanned: float | None) -> None:
    """Note the contrast of the single line that a scan has found, or that there is none.

    A carrier that hops between two lines gives the checks up to half of the readout's contrast,
    much as a poor readout would. So a lock below that needs a scan to vouch for it.
    """
    rows["expected"] = 0.55 * min(scanned or 1.0, 1.0)


def doubt(rows: NDArray[np.void]) -> None:
    """After a hold, the qubit has to be seen at the carrier again."""
    if not rows["proven"][0]:
        rows["recent"] /= 2
    elif not rows["alarmed"][0]:
        rows["owed_for"] = rows["owed_for"] if rows["owed"][0] > 0 else 0
        rows["owed"] = np.maximum(rows["owed"], rows["evidence"] * _AFTER_HOLD)
        _reweigh(rows[0])


@kernel
def contrast(counts: Floats, first: int, stop: int) -> tuple[float, float]:
    """The contrast of the places from `first` to `stop`, and the number of their checks."""
    right = wrong = 0.0
    for place in range(first, stop):
        right += counts[place, 0, 0] + counts[place, 1, 0]
        wrong += counts[place, 0, 1] + counts[place, 1, 1]
    return (right - wrong) / max(right + wrong, 1.0), right + wrong


@kernel
def _cautious(seen: float, checks: float) -> float:
    """A contrast that the truth is unlikely to be below, even after few checks."""
    shrunk = seen * checks / (checks + 8)
    return shrunk - math.sqrt((1 - shrunk**2) / (checks + 8))


@kernel
def _above(seen: float, checks: float, limit: float) -> float:
    """The evidence that a contrast is above `limit`. It is negative if it seems below."""
    wrong, expected = min(max((1 - seen) / 2, 1e-9), 1 - 1e-9), (1 - limit) / 2
    each = wrong * math.log(wrong / expected) + (1 - wrong) * math.log((1 - wrong) / (1 - expected))
    return math.copysign(checks * each, seen - limit)


@kernel
def _weigh(test: Any, score: int, good: float, bad: float) -> None:
    test.weight[score, 0] = math.log((1 + bad) / (1 + good))
    test.weight[score, 1] = math.log((1 - bad) / (1 - good))


@kernel
def _reweigh(test: Any) -> None:
    """Let the hypotheses follow what was measured. Only `best` never follows it down."""
    counts = test.known
    seen, checks = contrast(counts, 0, 3)
    lately = _cautious(seen, checks)
    test.best = max(test.best, lately - 2 * (seen - lately))  # so that no lucky stretch sets it
    # A lock that was proven by luck must not set the standard, so `expected` bounds them all.
    good = min(max(test.best, lately, _GOOD, 1.1 * test.expected), _MOST_TRUSTED)
    _weigh(test, _ALL, good, max(_BAD, 0.55 * test.expected))
    if test.alarmed:
        _weigh(test, _RETURN, good, 0.4 * good)
    else:
        _weigh(test, _RETURN, min(good, _TRUSTED_AFTER_HOLD), 0.0)
    usual = min(max(test.best, lately, _BAD), 0.85)
    _weigh(test, _FADE, usual, 0.6 * usual)
    test.warned &= not (checks > 1024 and seen > 0.9 * test.best)
    readout = max(_cautious(*contrast(counts, FAR, 3)), lately, _GOOD, 1.3 * test.expected)
    near = _cautious(*contrast(counts, 0, FAR))
    near = min(max(near, _NEAR_GOOD[0] * readout), _NEAR_GOOD[1] * readout)
    for side in (ABOVE, BELOW):
        _weigh(test, side, near, _NEAR_BAD * readout)


@kernel
def _prove(test: Any) -> int:
    """Prove the lock from the recent checks, or give up, or wait for more."""
    counts = test.recent
    seen, checks = contrast(counts, 0, 3)
    far, far_checks = contrast(counts, FAR, 3)
    # Each side is held to the readout's contrast: to a hopeful one to pass, a cautious one to fail.
    hopeful = max((far * far_checks + 2) / (far_checks + 2), seen)
    cautious, sides = max(_cautious(far, far_checks), 0.0), True
    against = min(_above(seen, checks, _GOOD), 2 * _above(seen, checks, test.expected))
    for side in (ABOVE, BELOW):
        near, near_checks = contrast(counts, side, side + 1)
        sides &= near_checks == 0 or near > 1.4 * _NEAR_BAD * hopeful
        against = min(against, _above(near, near_checks, _NEAR_GOOD[0] * cautious))
    test.settling -= test.settling > 0
    if test.settling and against < -_DISPROOF / 2:
        counts[:] = 0
        return NO_NEWS
    if against < -test.evidence * _DISPROOF:
        return GAVE_UP
    # A contrast that has fallen may be on its way to nothing. It has to come back, or hold steady.
    if test.former and checks >= _ROUND / max(seen, _ENOUGH) ** 2:
        steady, test.last_round = seen > 0.93 * test.last_round, seen
        if not steady:
            counts[:] = 0
            return NO_NEWS
        test.former = 0.0
    needed = test.evidence * (_PROOF + _PROOF_AGAIN * min(max(test.failures - 1, 0), 3))
    if (
        sides
        and seen >= max(_ENOUGH, test.expected)
        and _above(seen, checks, _BAD) >= needed - _LENIENCE
        and _above(seen, checks, 0.65 * test.former) >= needed
        and _above(*contrast(counts, 0, FAR), _NEAR_BAD * hopeful) >= needed
    ):
        test.proven, test.former, test.failures = True, 0.0, 0
        if abs(contrast(test.known, 0, 3)[0] - seen) > 3 / math.sqrt(checks):
            test.known[:] = 0  # The readout is not what it was before the search.
        _learn(test)
    return GAVE_UP if not (test.proven or test.former) and checks > _MEMORY else NO_NEWS


@kernel
def _learn(test: Any) -> None:
    forget = 0.5 if contrast(test.known, 0, 3)[1] > _MEMORY else 1.0
    for index in np.ndindex(3, 2, 2):
        test.known[index] = forget * test.known[index] + test.recent[index]
        test.recent[index] = 0
    _reweigh(test)


@kernel
def _repay(test: Any, shot: int, wrong: int) -> int:
    """Collect the evidence that is owed after a hold or an alarm."""
    # After an alarm the carrier may be catching up, so wrong answers do not pile up.
    most = test.evidence * (_AFTER_ALARM if test.alarmed else 3 * _AFTER_HOLD)
    test.owed = min(test.owed + test.weight[_RETURN, wrong], most)
    test.owed_for += 1
    if test.owed > 0:
        patience = (
            _PATIENCE
            * (_MOST_TRUSTED / min(max(test.best, _GOOD, test.expected), _MOST_TRUSTED)) ** 2
        )
        return GAVE_UP if test.owed_for > test.evidence * patience else NO_NEWS
    if test.alarmed:
        test.alarmed, test.pending, test.confirmed_to, test.credit = False, shot, shot, 0.0
        test.recent[:] = 0
        for score in range(4):
            test.score[score] = min(test.score[score], _LOSS / 3) * (score != _FADE)
    return NO_NEWS


@kernel
def count_check(test: Any, shot: int, carrier: int, place: int, flips: int, wrong: int) -> int:
    """Count one check. The lock is shown while it is `proven`, and nothing is `owed`."""
    test.recent[place, flips, wrong] += 1
    if not test.proven:
        test.pending = shot
        return _prove(test)
    if test.owed > 0:
        return _repay(test, shot, wrong)
    worst, news = 0.0, NO_NEWS
    for score in (ABOVE, BELOW, _ALL):
        if score in (place, _ALL):
            test.score[score] = max(test.score[score] + test.weight[score, wrong], 0.0)
        worst = max(worst, test.score[score])
    if test.wrong_in_a_row < 2:  # A longer run is a jump, and says nothing of the readout.
        test.score[_FADE] = max(test.score[_FADE] + test.weight[_FADE, wrong], 0.0)
    test.wrong_in_a_row = (test.wrong_in_a_row + 1) * wrong
    if test.score[_FADE] > _WARNING:
        news, test.score[_FADE] = NO_NEWS if test.warned else FADING, 0.0
        test.warned, older = True, contrast(test.known, 0, 3)[1]
        for index in np.ndindex(3, 2, 2):  # so that the status follows the fall
            test.known[index] *= min(256 / older, 1.0)
    test.credit -= test.weight[_ALL, wrong]
    if worst > test.evidence * _LOSS:
        test.alarmed, test.owed, test.owed_for = True, test.evidence * _AFTER_ALARM, 0
        test.recent[:] = 0
        _reweigh(test)
    elif worst == 0:
        test.good_carrier = carrier
        if test.credit > _CONFIRMATION:
            test.confirmed_to, test.pending, test.credit = test.pending, shot, 0.0
            _learn(test)
    return news
