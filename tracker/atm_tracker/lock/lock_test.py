"""The lock test: judge each shot of a block by the check shots and by the outcomes' balance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.jit import lean_kernel
from atm_tracker.base.status import Health, LockState
from atm_tracker.control.base import Controller
from atm_tracker.control.health import measure_health
from atm_tracker.lock import balance, evidence
from atm_tracker.lock.phase import SEARCH_DUE, Cause, Phase, after
from atm_tracker.lock.trouble import Kind, Trouble
from atm_tracker.pulses.edge import Edge

CHECKING = "checking the lock"
_CHECKED = "the check shots find the edge at the carrier"
_BALANCED = "the outcomes are balanced on the edge"
_WRONG = "too many check shots are answered wrongly"
_FADING = "the check shots' contrast is falling: the readout is drifting, or the noise has grown"
_UNSHOWN = 1 << len(balance.REASONS)  # the check shots' bit among the balance test's alarms
_BALANCE_DELAY = 200  # shots from a jump to the balance test's alarm, at most
_HEALTH_EVERY = 256  # shots, as it takes longer to measure than a short turn does


@dataclass(frozen=True)
class Change:
    """From this shot of the block on, the state and its reason are these."""

    index: int
    state: LockState | None
    """None for a warning, which leaves the state as it is."""
    reason: str
    unconfirmed_from: int | None = None
    """The number of the first locked shot that this change casts doubt on."""


class Verdict(NamedTuple):
    locked: Bools
    changes: list[Change]
    judged: int
    """The number of shots up to giving up, or of all."""
    confirmed: tuple[tuple[int, int], ...] = ()
    """The first and the stop of each stretch of confirmed shots that has grown."""
    in_sight: tuple[tuple[int, int], ...] = ()
    """The same for the shots of this block that had the qubit in sight, as indices."""


@lean_kernel
def _judge(
    balances: Any,
    evidences: Any,
    distances: tuple[int, int],
    first_shot: int,
    shots: tuple[NDArray[np.int32], NDArray[np.int32], Bools, Bytes, Bytes],
    alarms: Bytes,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Judge from `start` until `stop`, or until a change or news. Returns the stop and the news."""
    played, estimate, check, probe, outcome = shots
    scales, test = balances[0], evidences[0]
    unshown = 0 if scales.alone or (test.proven and test.nats_needed <= 0) else _UNSHOWN
    was_locked = scales.alarms | unshown == 0
    for shot in range(max(start, 0), stop):  # numba then drops its tests for a negative index.
        carrier, news = int(estimate[shot]), evidence.NO_NEWS
        offset, bit, mirror = played[shot] - carrier, int(outcome[shot]), int(probe[shot])
        if not check[shot]:
            if balance.count_shot(scales, carrier, mirror, bit, offset != 0):
                news = evidence.GAVE_UP
        elif abs(offset) in distances:  # Next to the band's edge, a check has no room.
            scales.unlocked_for += scales.alarms != 0
            below = int(offset < 0)
            place = evidence.NEAR if abs(offset) == distances[0] else below
            flips = int(mirror == below)
            news = evidence.count_check(test, first_shot + shot, carrier, place, flips, flips ^ bit)
            unshown = 0 if test.proven and test.nats_needed <= 0 else _UNSHOWN
            if test.proven:
                balance.follow_contrast(scales, max(test.seen, test.expected))
        alarms[shot] = scales.alarms | unshown
        if news or was_locked != (alarms[shot] == 0):
            return shot + 1, news
    return stop, evidence.NO_NEWS


class LockTest:
    """The test for a whole run. After each `restart` it is unconvinced."""

    def __init__(self, edge: Edge, factor: float) -> None:
        self._edge, self._factor, self._evidence = edge, factor, evidence.new_evidence(factor)
        self._checkpoints = self._evidence["checkpoints"]
        self._health, self._health_at = Health(), 0
        self.phase = Phase.SEARCHING
        self.gave_up: Trouble | None = None
        """Why a search is due, once it is."""
        self.wary_to = 0
        """The shot up to which the tracker is taking turns."""
        self.in_sight = False
        """From the start of tracking, or a new lock, until a loss. A pause does not end it."""
        self._stretch: tuple[int, int] | None = None  # the first and the stop of confirmed shots
        self._confirmed_to, self._last_carrier = 0, 0
        self._scanned: float | None = None

    def restart(self, controller: Controller, carrier: int, shot: int, phase: Phase) -> None:
        """A search or tracking starts from `carrier`, with the shot of this number."""
        self._controller, self.in_sight = controller, phase is Phase.PROVING
        self._checks, self._step_hz = controller.checks, controller.grid.step_hz
        self._far = 1.5 * self._edge.sensitivity_hz / self._step_hz
        self._balance = balance.new_balance(
            carrier,
            controller.grid.top,
            round(self._edge.sensitivity_hz / 14 / self._step_hz),
            mirrored=controller.mirrored,
            alone=not self._checks.every,
            evidence=self._factor,
        )
        evidence.restart(self._evidence, carrier, shot)
        self.phase, self.gave_up, self._stretch = phase, None, None
        self._shots, self._has_locked = shot, False
        if not self._checks.every:
            balance.doubt(self._balance[0], 0.4)

    @property
    def good_carrier(self) -> int:
        """The last carrier at which all was well, or the one that tracking started from."""
        return int((self._evidence if self._checks.every else self._balance)["good_carrier"][0])

    @property
    def confirmed_to(self) -> int:
        """The number of the first shot for which later evidence has yet to come."""
        return self._confirmed_to if self._has_locked else self._shots

    @property
    def proving(self) -> bool:
        """Whether the check shots have yet to show the first lock since the restart."""
        return bool(self._checks.every and not self._evidence["proven"][0])

    @property
    def believed(self) -> bool:
        """Whether the qubit is in sight, and nothing since the last pause speaks against that."""
        if self.phase is Phase.PAUSED:
            return self.in_sight and not self._evidence["contradicted"][0]
        return self.phase is Phase.LOCKED

    @property
    def short_of_evidence(self) -> bool:
        """Whether the check shots have yet to show the lock, at first or after a pause."""
        if self.phase is Phase.PAUSED:
            return bool(
                self._checks.every and self.in_sight and self._evidence["nats_needed"][0] > 0
            )
        return self.phase is not Phase.LOCKED and self.proving

    @property
    def troubled(self) -> bool:
        """Whether a proof has failed since the last lock."""
        return bool(self._evidence["failures"][0])

    def contrast_drop(self) -> Trouble | None:
        """What to say while a contrast that a scan has found fallen has to hold steady."""
        test = self._evidence[0]
        if not self._scanned or self._scanned > 0.75 * test["former"]:
            return None
        return Trouble(
            Kind.FALLEN_CONTRAST,
            f"poor readout: its contrast has fallen from {test['seen']:.2f} to "
            f"{self._scanned:.2f}, and has to come back or hold steady",
        )

    def health(self) -> Health:
        """The latest that the check shots could tell."""
        if self._shots >= self._health_at and not self.gave_up:
            test = self._evidence[0]
            if test["nats_needed"] <= 0:
                self._health_at = self._shots + _HEALTH_EVERY
                self._measure(test["recent"] + test["known"] * test["proven"])
        return self._health

    def expect(self, scanned: float | None) -> None:
        """Note the contrast of the single line that a scan has found, or that there is none."""
        self._scanned = scanned
        evidence.expect(self._evidence, scanned)

    def pause(self, cost: float, carrier: int) -> Change | None:
        """Charge a pause before the next shot, as `lock.pause` prices it."""
        if not cost or self.phase in SEARCH_DUE:
            return None
        before, since = self.phase, None
        if cost == math.inf:
            in_sight, since = self.in_sight, self.confirmed_to
            self.restart(self._controller, carrier, self._shots, Phase.PROVING)
            self.in_sight = in_sight
        else:
            self.phase = after(self.phase, Cause.PAUSE)
            if self._checks.every:
                evidence.doubt(self._evidence, cost)
            else:
                balance.doubt(self._balance[0], 0.25 * cost)
        return None if self.phase is before else Change(0, "searching", CHECKING, since)

    def judge(
        self, block: Block, first_shot: int, pauses: Sequence[tuple[int, float]] = ()
    ) -> Verdict:
        """`pauses` has the index of each shot that comes after one, and its cost."""
        count, done, due = len(block), 0, list(reversed(pauses))
        alarms, estimate = np.empty(count, dtype=np.uint8), block.estimates()
        changes, confirmed, in_sight = list[Change](), dict[int, int](), list[tuple[int, int]]()
        shots = block.carrier, estimate, block.checks(), block.probe, block.outcome
        distances = self._checks.near, self._checks.far
        while done < count and self.phase not in SEARCH_DUE:
            paused = due and due[-1][0] == done
            if paused and (change := self.pause(due.pop()[1], int(estimate[done]))):
                changes.append(replace(change, index=done))
            start, stop = done, due[-1][0] if due else count
            tests = self._balance, self._evidence, distances, first_shot
            done, news = _judge(*tests, shots, alarms, start, stop)
            self._shots, raised = first_shot + done, alarms.item(done - 1)
            if self.in_sight:
                in_sight.append((start, done))
            if news == evidence.FADING:
                changes.append(Change(done - 1, None, _FADING))
            if self.phase is Phase.PAUSED and self._moved(alarms[start:done], estimate[done - 1]):
                self._stretch = None
            if self.phase is Phase.LOCKED:
                self._confirm(confirmed, self._shots - (raised != 0))
            if not raised:
                self._last_carrier = estimate.item(done - 1)
            if (self.phase is Phase.LOCKED) != (raised == 0):
                changes.append(self._lose(done - 1, raised) if raised else self._lock(done - 1))
            if news == evidence.GAVE_UP:
                self._give_up(raised)
        if done < count:
            alarms[done:] = _UNSHOWN
        elif count and self._shots < self.wary_to and self._seems_gone(estimate.item(-1)):
            alarms[-1] = _UNSHOWN
            changes.append(Change(count - 1, "searching", CHECKING))
        stretches = tuple(confirmed.items()), tuple(in_sight)
        return Verdict(np.logical_not(alarms), changes, done or count, *stretches)

    def _seems_gone(self, carrier: int) -> bool:
        """A turn may end before a qubit that left in the pause raises an alarm, so less will do."""
        lopsided = self.phase is Phase.LOCKED and balance.is_lopsided(self._balance)
        return bool(lopsided and self.pause(1.0, carrier))

    def _moved(self, alarms: Bytes, carrier: int) -> bool:
        """Whether evidence after a pause is no longer about the place where the qubit was left."""
        if self._checks.every:
            return bool(self._evidence["contradicted"][0] or alarms.max() > _UNSHOWN)
        return abs(int(carrier) - self._last_carrier) > self._far

    def _confirm(self, confirmed: dict[int, int], locked_to: int) -> None:
        assert self._stretch
        first, stop = self._stretch
        vouched = locked_to - _BALANCE_DELAY
        if self._checks.every:
            vouched = min(vouched, self._checkpoints.item(0))
        if vouched > stop:
            self._stretch, self._confirmed_to, confirmed[first] = (first, vouched), vouched, vouched

    def _lock(self, index: int) -> Change:
        since, self._evidence["contradicted"] = None, False
        if not self._stretch:
            self._health_at = 0
            since = self._confirmed_to if self.phase is Phase.PAUSED else None
            self._confirmed_to = self._shots - 1
            self._stretch = (self._confirmed_to, self._confirmed_to)
        self.phase, self._has_locked = after(self.phase, Cause.SHOWN), True
        self.in_sight = True
        return Change(index, "locked", _CHECKED if self._checks.every else _BALANCED, since)

    def _lose(self, index: int, raised: int) -> Change:
        self.phase, self._stretch = after(self.phase, Cause.ALARM), None
        self.in_sight = False
        reasons = (reason for alarm, reason in balance.REASONS.items() if raised >> alarm & 1)
        return Change(index, "lost", next(reasons, _WRONG), self._confirmed_to)

    def _give_up(self, raised: int) -> None:
        test, scales = self._evidence[0], self._balance[0]
        checks_failed, self.in_sight = raised == _UNSHOWN, False
        disproof = checks_failed and self.proving
        self.phase = after(self.phase, Cause.DISPROOF if disproof else Cause.GIVE_UP)
        if not checks_failed:
            self.gave_up = Trouble(Kind.UNBALANCED, balance.REASONS[balance.worst_alarm(scales)])
            return
        seen, _ = evidence.contrast(test["recent"], evidence.ABOVE, evidence.BELOW)
        text = f"the check shots show a contrast of only about {max(seen, 0):.1f}"
        self.gave_up = Trouble(Kind.CHECKS_WRONG, text)
        if seen < -0.5:
            text = "the check shots put the qubit far off, or the sign is wrong"
            self.gave_up = Trouble(Kind.CHECKS_REVERSED, text)
        if test["proven"]:
            test["former"] = test["last_round"] = max(test["best"], test["expected"])
        else:
            test["failures"] += 1
        self._measure(test["recent"])

    def _measure(self, counts: NDArray[np.float64]) -> None:
        near, sparse = counts[evidence.NEAR], counts[evidence.SPARSE]
        far = np.array([sparse, counts[: evidence.NEAR].sum(axis=0) - sparse])
        near_hz, far_hz = (steps * self._step_hz for steps in (self._checks.near, self._checks.far))
        self._health = measure_health(near, far, near_hz, far_hz) or self._health
