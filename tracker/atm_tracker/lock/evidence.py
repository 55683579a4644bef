"""The check shots' test: positive evidence that the qubit is at the carrier and can be read.

A contrast here is the share of right answers to far checks, less the share of wrong ones. Evidence
is in nats: the logarithm of a likelihood ratio, which the wrong hypothesis takes to h with a chance
of exp(−h). A lock first has to be proven. From then on, cumulative scores (CUSUM) weigh "as good as
it has been" against "bad", for each side and for both together.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import kernel
from atm_tracker.control.health import DENSE

ABOVE, BELOW, NEAR, SPARSE = range(4)
"""Where a check was played. The first two, the far ones, also number their scores."""
_BOTH, _FADE, _RETURN = range(2, 5)
NO_NEWS, FADING, GAVE_UP = range(3)
LEAST_CONTRAST = 0.2
"""Of a readout that can be tracked with."""
# Shots before the oldest checkpoint are confirmed, by 6 nats or more.
_CHECKPOINTS, _NATS_PER_CHECKPOINT = 5, 1.5
EVIDENCE = np.dtype(
    [
        # Checks by place, by whether they should flip the spin, and by whether they were wrong.
        # The row SPARSE repeats the far ones that were not crowded.
        ("known", "f8", (4, 2, 2)),  # those of shots that were confirmed
        ("recent", "f8", (4, 2, 2)),  # and those since
        ("weight", "f8", (5, 2)),  # what a right and a wrong answer add to each score
        ("score", "f8", 4),
        ("proven", "?"),
        ("alarmed", "?"),
        ("warned", "?"),
        ("contradicted", "?"),  # whether the checks since the last pause were far from proving
        ("nats_needed", "f8"),  # the evidence that is needed after a hold or an alarm
        ("needed_for", "i8"),  # checks
        ("seen", "f8"),  # the contrast of the known checks
        ("best", "f8"),  # the highest contrast that they surely had in this lock
        ("former", "f8"),  # that of a lock which a falling contrast ended, or 0
        ("last_round", "f8"),  # the contrast in the last round of waiting for it to hold steady
        ("expected", "f8"),  # the least contrast that needs no scan to explain it
        ("settling", "i8"),  # checks left, within which a bad start is forgiven
        ("failures", "i8"),  # proofs that failed in a row
        ("last_check", "i8"),  # its shot
        ("wrong_in_a_row", "i8"),
        ("nats_since", "f8"),  # the evidence since the last checkpoint
        ("checkpoints", "i8", _CHECKPOINTS),  # shots, with equal evidence between each two
        ("good_carrier", "i8"),
        ("evidence", "f8"),  # the user's factor on every limit
    ]
)

_GOOD, _BAD = 0.24, 0.15  # contrasts: one that has to hold, and one that must not
_MOST_TRUSTED = 0.77  # With more trust, the few checks during a jump would end the lock.
_BAD_SIDE = 0.05  # A second line on one side leaves that side's checks to chance.
_LOSS = 18.0  # once in 10^9 checks, as it takes some ten checks for one try
_WARNING = 15.0  # once in 10^7
_PROOF, _PROOF_AGAIN, _DISPROOF = 7.0, 5.0, 9.0  # Proofs that keep failing get harder.
_LENIENCE = 4.0  # To lock a little under the least contrast is no false lock.
_AFTER_ALARM = 7.0
# After a long hold, seven right answers and two for each wrong one. 50 shots nearly always do.
_AFTER_HOLD, _TRUSTED_AFTER_HOLD = 3.25, 0.6
_PATIENCE = 160  # checks: dense ones, while a gain of 9 kHz crosses 1 MHz and then shows the lock
_SETTLING = 400  # checks, in which a controller that adapts can find a gain that keeps up
_BATCH = 32  # checks, between two updates of the hypotheses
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
    for name in (
        "recent",
        "score",
        "proven",
        "alarmed",
        "warned",
        "nats_needed",
        "best",
        "nats_since",
    ):
        rows[name] = 0
    rows["settling"] = _SETTLING
    rows["good_carrier"], rows["checkpoints"] = carrier, shot


def expect(rows: NDArray[np.void], scanned: float | None) -> None:
    """Note the contrast of the single line that a scan has found, or that there is none.

    A carrier that hops between two lines gives the checks up to half of the readout's contrast,
    much as a poor readout would. So a lock below that needs a scan to vouch for it.
    """
    rows["expected"] = 0.55 * min(scanned or 1.0, 1.0)


def doubt(rows: NDArray[np.void], share: float) -> None:
    """After a pause, the qubit has to be seen at the carrier again, by this share of evidence."""
    test = rows[0]
    if not test["proven"]:
        test["recent"] *= 1 - share / 2
    elif not test["alarmed"] and test["nats_needed"] < (
        nats := test["evidence"] * share * _AFTER_HOLD
    ):
        test["nats_needed"], test["needed_for"] = nats, 0
        _reweigh(test)


@kernel
def contrast(counts: Floats, first: int, last: int) -> tuple[float, float]:
    """The contrast of the far checks of one side or both, and their number."""
    right = wrong = 0.0
    for side in range(first, last + 1):
        right += counts[side, 0, 0] + counts[side, 1, 0]
        wrong += counts[side, 0, 1] + counts[side, 1, 1]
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
    seen, checks = contrast(counts, ABOVE, BELOW)
    lately = _cautious(seen, checks)
    test.best = max(test.best, lately - 2 * (seen - lately))  # so that no lucky stretch sets it
    # A lock that was proven by luck must not set the standard, so `expected` bounds them all.
    good = min(max(test.best, lately, _GOOD, 1.1 * test.expected), _MOST_TRUSTED)
    _weigh(test, _BOTH, good, max(_BAD, 0.55 * test.expected))
    if test.alarmed:
        _weigh(test, _RETURN, good, 0.4 * good)
    else:
        _weigh(test, _RETURN, min(good, _TRUSTED_AFTER_HOLD), 0.0)
    usual = min(max(test.best, lately, _BAD), 0.85)
    _weigh(test, _FADE, usual, 0.6 * usual)
    test.seen = seen
    test.warned &= not (checks > 1024 and seen > 0.9 * test.best)
    for side in (ABOVE, BELOW):
        _weigh(test, side, good, _BAD_SIDE)


@kernel
def _prove(test: Any) -> int:
    """Prove the lock from the recent checks, or give up, or wait for more."""
    counts = test.recent
    seen, checks = contrast(counts, ABOVE, BELOW)
    against, sides = min(_above(seen, checks, _GOOD), 2 * _above(seen, checks, test.expected)), True
    for side in (ABOVE, BELOW):  # Next to the band's edge, a side has no checks.
        here, here_checks = contrast(counts, side, side)
        sides &= here_checks == 0 or here > seen / 2
        against = min(against, _above(here, here_checks, seen / 2))
    test.settling -= test.settling > 0
    if test.settling and against < -_DISPROOF / 2:
        counts[:] = 0
        return NO_NEWS
    if against < -test.evidence * _DISPROOF:
        return GAVE_UP
    # A contrast that has fallen may be on its way to nothing. It has to come back, or hold steady.
    if test.former and checks >= _ROUND / max(seen, LEAST_CONTRAST) ** 2:
        steady, test.last_round = seen > 0.93 * test.last_round, seen
        if not steady:
            counts[:] = 0
            return NO_NEWS
        test.former = 0.0
    needed = test.evidence * (_PROOF + _PROOF_AGAIN * min(max(test.failures - 1, 0), 3))
    if (
        sides
        and seen >= max(LEAST_CONTRAST, test.expected)
        and _above(seen, checks, _BAD) >= needed - _LENIENCE
        and _above(seen, checks, max(0.65 * test.former, 0.6 * test.expected)) >= needed
    ):
        test.proven, test.former, test.failures = True, 0.0, 0
        if abs(contrast(test.known, ABOVE, BELOW)[0] - seen) > 3 / math.sqrt(checks):
            test.known[:] = 0  # The readout is not what it was before the search.
        _learn(test)
    return GAVE_UP if not (test.proven or test.former) and checks > _MEMORY else NO_NEWS


@kernel
def _learn(test: Any) -> None:
    forget = 0.5 if contrast(test.known, ABOVE, BELOW)[1] > _MEMORY else 1.0
    for index in np.ndindex(4, 2, 2):
        test.known[index] = forget * test.known[index] + test.recent[index]
        test.recent[index] = 0
    _reweigh(test)


@kernel
def _prove_again(test: Any, shot: int, wrong: int) -> int:
    """Collect the evidence that is needed after a hold or an alarm."""
    # After an alarm the carrier may be catching up, so wrong answers do not pile up.
    most = test.evidence * (_AFTER_ALARM if test.alarmed else 3 * _AFTER_HOLD)
    test.nats_needed = min(test.nats_needed + test.weight[_RETURN, wrong], most)
    test.needed_for += 1
    test.contradicted |= test.nats_needed == most
    if test.nats_needed > 0:
        slowness = (_MOST_TRUSTED / min(max(test.seen, _GOOD), _MOST_TRUSTED)) ** 2
        patience = _PATIENCE * slowness
        return GAVE_UP if test.needed_for > test.evidence * patience else NO_NEWS
    if test.alarmed:
        test.alarmed, test.nats_since = False, 0.0
        test.checkpoints[:] = shot
        test.recent[:] = 0
        for score in range(_RETURN):
            test.score[score] = min(test.score[score], _LOSS / 3) * (score != _FADE)
    return NO_NEWS


@kernel
def count_check(test: Any, shot: int, carrier: int, place: int, flips: int, wrong: int) -> int:
    """Count one check. The lock is shown while it is `proven`, and no more nats are needed."""
    test.recent[place, flips, wrong] += 1
    sparse, test.last_check = shot - test.last_check > DENSE, shot
    if place == NEAR:
        return NO_NEWS
    test.recent[SPARSE, flips, wrong] += sparse
    if not test.proven:
        test.checkpoints[:] = shot
        return _prove(test)
    if test.nats_needed > 0:
        return _prove_again(test, shot, wrong)
    for score in (place, _BOTH):
        test.score[score] = max(test.score[score] + test.weight[score, wrong], 0.0)
    worst, news = max(test.score[ABOVE], test.score[BELOW], test.score[_BOTH]), NO_NEWS
    if test.wrong_in_a_row < 2:  # A longer run is a jump, and says nothing of the readout.
        test.score[_FADE] = max(test.score[_FADE] + test.weight[_FADE, wrong], 0.0)
    test.wrong_in_a_row = (test.wrong_in_a_row + 1) * wrong
    if test.score[_FADE] > _WARNING:
        news, test.score[_FADE] = NO_NEWS if test.warned else FADING, 0.0
        test.warned, older = True, contrast(test.known, ABOVE, BELOW)[1]
        for index in np.ndindex(4, 2, 2):  # so that the status follows the fall
            test.known[index] *= min(256 / older, 1.0)
    test.nats_since -= test.weight[_BOTH, wrong]
    if worst > test.evidence * _LOSS:
        test.alarmed, test.nats_needed, test.needed_for = True, test.evidence * _AFTER_ALARM, 0
        test.recent[:] = 0
        _reweigh(test)
    elif worst < _NATS_PER_CHECKPOINT:
        test.good_carrier = carrier if worst == 0 else test.good_carrier
        if test.nats_since > _NATS_PER_CHECKPOINT:
            while test.nats_since > _NATS_PER_CHECKPOINT:
                for each in range(_CHECKPOINTS - 1):
                    test.checkpoints[each] = test.checkpoints[each + 1]
                test.checkpoints[-1], test.nats_since = shot, test.nats_since - _NATS_PER_CHECKPOINT
            if contrast(test.recent, ABOVE, BELOW)[1] >= _BATCH:
                _learn(test)
    return news
