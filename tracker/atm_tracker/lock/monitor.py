"""The lock test: judge each shot of a block by the check shots and by the outcomes' balance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.jit import kernel
from atm_tracker.base.status import Health, LockState
from atm_tracker.control.base import Controller
from atm_tracker.control.health import measure_health
from atm_tracker.lock import balance, evidence
from atm_tracker.pulses.edge import Edge

_CHECKED = "the check shots find the edge at the carrier"
_BALANCED = "the outcomes are balanced on the edge"
_WRONG = "too many check shots are answered wrongly"
_FADING = "the check shots' contrast is falling: the readout is drifting, or the noise has grown"
_UNSHOWN = 1 << len(balance.REASONS)  # the check shots' bit among the balance test's alarms
_BALANCE_DELAY = 200  # shots from a jump to the balance test's alarm, at most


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


@kernel
def _judge(
    balances: Any,
    evidences: Any,
    distances: tuple[int, int],
    first_shot: int,
    shots: tuple[NDArray[np.int32], NDArray[np.int32], Bools, Bytes, Bytes],
    alarms: Bytes,
    start: int,
) -> tuple[int, int]:
    """Judge from `start` until the lock changes or there is news. Returns the stop and the news."""
    played, estimate, check, probe, outcome = shots
    scales, test = balances[0], evidences[0]
    unshown = 0 if scales.alone or (test.proven and test.owed <= 0) else _UNSHOWN
    was_locked = scales.alarms | unshown == 0
    for shot in range(start, len(outcome)):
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
            unshown = 0 if test.proven and test.owed <= 0 else _UNSHOWN
            if test.proven:
                balance.follow_contrast(scales, max(test.seen, test.expected))
        alarms[shot] = scales.alarms | unshown
        if news or was_locked != (alarms[shot] == 0):
            return shot + 1, news
    return len(outcome), evidence.NO_NEWS


class LockTest:
    """The test for a whole run. After each `restart` it is unconvinced."""

    def __init__(self, edge: Edge, factor: float) -> None:
        self._edge, self._factor, self._evidence = edge, factor, evidence.new_evidence(factor)
        self._health = Health()
        self.gave_up: str | None = None
        """Why a search is due, once it is."""
        self.was_lost = False
        """Whether the last change was to "lost"."""
        self._puzzled = False
        self._scanned: float | None = None

    def restart(self, controller: Controller, carrier: int, shot: int) -> None:
        """Tracking starts anew from `carrier`, with the shot of this number."""
        self._checks, self._step_hz = controller.checks, controller.grid.step_hz
        self._balance = balance.new_balance(
            carrier,
            controller.grid.top,
            round(self._edge.sensitivity_hz / 14 / self._step_hz),
            mirrored=controller.mirrored,
            alone=not self._checks.every,
            evidence=self._factor,
        )
        evidence.restart(self._evidence, carrier, shot)
        self.gave_up, self._locked, self.was_lost, self._shots = None, False, False, shot
        if not self._checks.every:
            balance.doubt(self._balance[0], 0.4)

    @property
    def good_carrier(self) -> int:
        """The last carrier at which all was well, or the one that tracking started from."""
        return int((self._evidence if self._checks.every else self._balance)["good_carrier"][0])

    @property
    def confirmed_to(self) -> int:
        """The number of the first shot for which later evidence has yet to come."""
        if not self._checks.every:
            return max(self._shots - _BALANCE_DELAY, int(self._evidence["marks"][0, 0]))
        test = self._evidence[0]
        return int(test["marks"][0]) if test["proven"] else self._shots

    @property
    def proving(self) -> bool:
        """Whether the check shots have yet to show the first lock since the restart."""
        return bool(self._checks.every and not self._evidence["proven"][0])

    @property
    def disproved(self) -> bool:
        """Whether it gave up on the check shots before they had shown a lock."""
        return bool(self.gave_up and self._puzzled and self.proving)

    @property
    def troubled(self) -> bool:
        """Whether a proof has failed since the last lock."""
        return bool(self._evidence["failures"][0])

    def fallen(self) -> str | None:
        """What to say while a contrast that a scan has found fallen has to hold steady."""
        test = self._evidence[0]
        if not self._scanned or self._scanned > 0.75 * test["former"]:
            return None
        return (
            f"poor readout: its contrast has fallen from {test['seen']:.2f} to "
            f"{self._scanned:.2f}, and has to come back or hold steady"
        )

    def health(self) -> Health:
        """The latest that the check shots could tell."""
        test = self._evidence[0]
        if not self.gave_up and test["owed"] <= 0:
            self._measure(test["recent"] + test["known"] * test["proven"])
        return self._health

    def expect(self, scanned: float | None) -> None:
        """Note the contrast of the single line that a scan has found, or that there is none."""
        self._scanned = scanned
        evidence.expect(self._evidence, scanned)

    def doubt(self) -> None:
        """After a pause the lock has to be shown anew."""
        self._locked = self.was_lost = False
        if self._checks.every:
            evidence.doubt(self._evidence)
        else:
            balance.doubt(self._balance[0], 0.25)

    def judge(self, block: Block, first_shot: int) -> Verdict:
        alarms, done = np.full(len(block), _UNSHOWN, dtype=np.uint8), 0
        changes = list[Change]()
        shots = block.carrier, block.estimates(), block.checks(), block.probe, block.outcome
        tests = self._balance, self._evidence, (self._checks.near, self._checks.far), first_shot
        while done < len(block) and not self.gave_up:
            done, news = _judge(*tests, shots, alarms, done)
            self._shots, raised = first_shot + done, int(alarms[done - 1])
            if news == evidence.FADING:
                changes.append(Change(done - 1, None, _FADING))
            if self._locked != (raised == 0):
                self._locked, self.was_lost = raised == 0, raised != 0
                changes.append(self._change(done - 1, raised))
            if news == evidence.GAVE_UP:
                self._give_up(raised)
        return Verdict(alarms == 0, changes, done or len(block))

    def _change(self, index: int, raised: int) -> Change:
        if not raised:
            return Change(index, "locked", _CHECKED if self._checks.every else _BALANCED)
        reasons = (reason for alarm, reason in balance.REASONS.items() if raised >> alarm & 1)
        since = min(self.confirmed_to, self._shots - 1 - _BALANCE_DELAY)
        return Change(index, "lost", next(reasons, _WRONG), since)

    def _give_up(self, raised: int) -> None:
        test, scales = self._evidence[0], self._balance[0]
        self._puzzled = raised == _UNSHOWN
        if not self._puzzled:
            self.gave_up = balance.REASONS[balance.worst_alarm(scales)]
            return
        seen, _ = evidence.contrast(test["recent"], evidence.ABOVE, evidence.BELOW)
        self.gave_up = f"the check shots show a contrast of only about {max(seen, 0):.1f}"
        if seen < -0.5:
            self.gave_up = "the check shots put the qubit far off, or the sign is wrong"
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
