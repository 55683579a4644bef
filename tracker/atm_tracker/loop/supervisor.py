"""Decide what the next block is: tracking, or a dwell for the search. And judge the last one."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from atm_tracker.backends.received import BlockCheck
from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Bytes
from atm_tracker.base.errors import BackendError
from atm_tracker.base.status import Health, LockState
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State, TurnStart
from atm_tracker.control.build import build_dwell
from atm_tracker.control.checks import CALM, DOUBT, DOUBTS, MOST_DOUBT
from atm_tracker.lock.finder import Finder
from atm_tracker.lock.lock_test import CHECKING, LockTest, Verdict
from atm_tracker.lock.neighbours import Limits
from atm_tracker.lock.pause import cost_of
from atm_tracker.lock.phase import SEARCH_DUE, Phase
from atm_tracker.lock.search import DWELL, Dwells
from atm_tracker.loop.forecaster import Forecaster
from atm_tracker.loop.retries import BackendFault, call_backend
from atm_tracker.loop.since import SinceLastShot
from atm_tracker.noise.learner import Expected
from atm_tracker.pulses.edge import measure_edge

_AFTER_HOLD = 8  # dense checks after a long pause, and three more for each wrong one
_SHORT_TURN = 128  # shots. In a longer one, the alarms come in time
_FIRST_BLOCK = 128  # Shots that a simulator takes back are wasted, so its blocks start short.


class Announce(Protocol):
    def __call__(
        self, state: LockState, reason: str, unconfirmed_from: int | None = None, /
    ) -> None: ...


class Judged(NamedTuple):
    block: Block
    verdict: Verdict
    tracked: bool
    """False for the shots of a search."""


class Supervisor:
    """Alternates between searching and tracking. `announce` hears of changes between blocks.

    It makes the calls that play shots, and raises `BackendFault` if one fails.
    Call `drain` before anything that changes the carrier or the controller.
    """

    def __init__(
        self,
        config: Config,
        backend: Backend,
        controller: Controller,
        announce: Announce,
    ) -> None:
        self._lock, self._backend, self._controller = config.lock, backend, controller
        self._announce = announce
        self._dwell = build_dwell(config, backend.grid)
        edge, self._period_s = measure_edge(controller.probes[0]), 1 / config.loop.shot_rate_hz
        self._test, self._width_hz = LockTest(edge, config.lock.evidence), edge.sensitivity_hz
        self.forecaster = Forecaster(config, backend.grid)
        self.since = SinceLastShot(backend, self._period_s)
        self.pace = self.since.pace
        self.in_step_hz = 0.0
        """The frequency of a tone that the last turns all met at one phase, or 0."""
        self._dense_checks = 0  # that the next block opens with
        self._test.expect(config.lock.contrast)
        self._finder = Finder(config, backend.grid, announce, self._test.expect)
        self._check = BlockCheck(backend, config.loop.shot_rate_hz)
        self.playing = False
        """Whether the back end has been run since the last `drain`."""
        self._search: Dwells[int]
        self._verified_s, self._shots = 0.0, 0
        self._state: State
        self._tracked: State | None = None  # the controller's last state before the search
        self._seen: Bytes
        self._track_from(backend.grid.to_carrier(config.loop.carrier_hz, "loop.carrier"))

    @property
    def trouble(self) -> str | None:
        return self._finder.trouble.text if self._finder.trouble else None

    @property
    def tracking(self) -> bool:
        return self._test.phase is not Phase.SEARCHING

    @property
    def carrier(self) -> int:
        """The best estimate there is."""
        return self._state.carrier if self.tracking else self.good_carrier

    @property
    def good_carrier(self) -> int:
        return self._test.good_carrier

    @property
    def confirmed_to(self) -> int:
        """The number of the first shot for which later evidence has yet to come."""
        return self._test.confirmed_to if self.tracking else self._shots

    @property
    def believed(self) -> bool:
        """Whether there is a forecast: the qubit was locked, and has not been lost since."""
        return self._test.believed

    def health(self) -> Health:
        return self._test.health()

    def search(self, centre: int, *, recentre: bool = False, confirm: bool = False) -> None:
        """Start a search around `centre`. With `confirm`, the state is "lost" until it widens."""
        contrast, disproved = self.health().contrast, self._test.phase is Phase.DISPROVED
        self._tracked = self._state if self.tracking else self._tracked
        self._search = self._finder.find(
            centre, contrast, recentre=recentre, confirm=confirm, checks_failed=disproved
        )
        self._test.restart(self._controller, centre, self._shots, Phase.SEARCHING)
        self._dwell_at(next(self._search))

    def keep_within(self, limits: Callable[[], Limits]) -> None:
        """Keep searches away from other qubits on the drive line."""
        self._finder.limits = limits

    def use(self, controller: Controller) -> None:
        """Go on with another controller from the present carrier."""
        self._controller, self._tracked = controller, None
        if self.tracking:
            self._track_from(self.carrier)

    def doubt(self, cost: float = 1.0) -> None:
        """The lock has to be shown anew, by as much as a pause of this cost asks for."""
        if self.tracking and (change := self._test.pause(cost, self.carrier)):
            self._announce("searching", change.reason, change.unconfirmed_from)
        if self.tracking and cost and self._backend.steerable and not self._test.proving:
            self._dense_checks = max(self._dense_checks, math.ceil(min(cost, 1) * _AFTER_HOLD))

    def notice_pause(self) -> float | None:
        """Charge the time since the last shot. Returns when the next would be, if that is known."""
        time_s, cost = self.since.pause() if self.tracking else (None, 0.0)
        if cost:
            self.doubt(cost)
        return time_s

    def prepare(self) -> None:
        """Before a block: carry the controller over the time since the last shot."""
        if not self.tracking:
            return
        time_s, expected, since = self.notice_pause(), None, self.since
        if since.new_turn and self._backend.steerable:
            paused = time_s is not None and time_s - since.last_s > 1.5 * since.pace.usual_s
            if paused or since.stopped:
                self._test.wary_to = self._shots + _SHORT_TURN
            expected = self.forecaster.expected(time_s) if paused and time_s else None
        if time_s is not None and expected:
            # The first use of the forecast, or a search for tones, takes a while.
            if (later_s := since.now_s()) - time_s > self._period_s:
                time_s, expected = later_s, self.forecaster.expected(later_s) or expected
            self._start_from(expected, time_s)
        elif time_s is not None:
            self._state = self._controller.catch_up(self._state, time_s)
        if self._dense_checks and (time_s is not None or since.stopped):
            self._state = self._controller.densify_checks(self._state, CALM + self._dense_checks)
        self._dense_checks = 0

    def run(self, shots: int) -> Judged:
        """Run one block of at most `shots` shots. Hand it on before the `next_action`."""
        controller = self._controller
        if not self.tracking:
            controller, shots = self._dwell, min(shots, DWELL - len(self._seen))
        elif self._backend.can_take_back:
            shots = min(shots, _FIRST_BLOCK + self._shots - self._tracked_from)
        self.playing, self.since.stopped = True, False
        return self._take(*call_backend(self._play, controller, shots))

    def drain(self) -> Judged | None:
        """Stop a device that plays on, and judge what it played meanwhile."""
        self.playing, self.since.stopped = False, True
        self._check.forget_silence()
        rest = call_backend(self._stop) if self._backend.steerable else None
        return None if rest is None else self._take(*rest)

    def next_action(self, now_s: float) -> Callable[[], None] | None:
        """What is due before the next block: the search's next step, a search, or more checks."""
        if not self.tracking:
            return partial(self._search_on, now_s) if len(self._seen) == DWELL else None
        if self._test.phase in SEARCH_DUE:
            return self._lose
        if not self._backend.steerable:
            return None
        if self._checks_too_sparse():
            return self._densify_checks
        overdue = now_s - self._verified_s > (self._lock.verify_every_s or np.inf)
        return self._verify if overdue else None

    def _start_from(self, expected: Expected, time_s: float) -> None:
        grid, frequency_hz = self._backend.grid, expected.frequency_hz
        error_widths = expected.sigma_hz / self._width_hz
        if self._test.phase is Phase.LOCKED and (cost := cost_of(0, error_widths)):
            self.doubt(cost)
        self.in_step_hz = expected.in_step_hz
        if expected.suspect or not self._test.in_sight:  # The rule leads, and the tones move it.
            before = self.forecaster.expected(self.since.last_s + self._period_s) or expected
            frequency_hz = grid.to_hz(self.carrier) + sum(z.real for _, z in expected.tones)
            frequency_hz -= sum(z.real for _, z in before.tones)
        carrier = min(max(round((frequency_hz - grid.low_hz) / grid.step_hz), 0), grid.top)
        start = TurnStart(time_s, carrier, error_widths, expected.tones)
        self._state = self._controller.start_turn(self._state, start)

    def _search_on(self, now_s: float) -> None:
        try:
            self._dwell_at(self._search.send(self._seen))
        except StopIteration as found:
            self._verified_s = now_s
            self._track_from(found.value)
            if not self._test.troubled:  # Otherwise only a lock clears the trouble.
                self._finder.clear()
            if drop := self._test.contrast_drop():
                self._finder.report(drop)
            if not self.trouble:
                self._announce("searching", CHECKING)

    def _verify(self) -> None:
        self._announce(
            "searching", "verifying that the readout follows the qubit", self.confirmed_to
        )
        self.search(self.good_carrier)

    def _checks_too_sparse(self) -> bool:
        """Whether the checks have grown sparse before they have shown the lock."""
        return self._test.short_of_evidence and self._state.schedule & DOUBTS <= CALM * DOUBT

    def _densify_checks(self) -> None:
        doubt = MOST_DOUBT if self._test.proving else CALM + _AFTER_HOLD
        self._state = self._controller.densify_checks(self._state, doubt)

    def _lose(self) -> None:
        test, trouble = self._test, self._test.gave_up
        assert trouble
        if not self._backend.steerable:
            self._finder.report(trouble, following=True)
            test.restart(self._controller, self.carrier, self._shots, Phase.PROVING)
            test.in_sight = False  # No search has found the qubit again.
            return
        if test.troubled:
            self._finder.report(self._finder.trouble or trouble)
        elif test.phase is not Phase.GIVEN_UP:
            self._announce("lost", trouble.text, self.confirmed_to)
        self.search(self.good_carrier, recentre=True, confirm=True)

    def _play(self, controller: Controller, shots: int) -> tuple[Block, State]:
        block, state = self._backend.run(controller, self._state, shots, None)
        return self._check.passed(block, len(controller.probes)), state

    def _stop(self) -> tuple[Block, State] | None:
        if (rest := self._backend.drain()) is None:
            return None
        return self._check.passed(rest[0], len(self._controller.probes)), rest[1]

    def _take(self, block: Block, state: State) -> Judged:
        if self.tracking:
            block = self._completed(block)
            verdict = self._test.judge(block, self._shots, self.since.pauses_in(block))
            if verdict.judged < len(block) and self._backend.can_take_back:
                block, state = call_backend(self._backend.take_back, verdict.judged)
                self._check.last_s = float(block.time_s[-1])
                verdict = verdict._replace(locked=verdict.locked[: len(block)])
            if any(change.state != "searching" for change in verdict.changes):
                self._finder.clear()
            for start, stop in verdict.in_sight:
                self.forecaster.add(self._shots, block, start, stop, self._controller.probes)
        else:
            self._seen = np.append(self._seen, block.outcome)
            verdict = Verdict(np.zeros(len(block), dtype=bool), [], len(block))
        if shots := len(block):
            self.since.arrived(block)
        self._state, self._shots = state, self._shots + shots
        return Judged(block, verdict, self.tracking)

    def _completed(self, block: Block) -> Block:
        """`block` with its estimates and checks, for a back end that says only what it played."""
        controller = self._controller
        if block.estimate is not None or not controller.plays_beside:
            return block
        trace = controller.trace(self._state, block.outcome)
        if not np.array_equal(trace.played, block.carrier):
            error = BackendError(
                "it did not play where the controller asked. One that runs the rule by itself "
                "needs lock.check_every = 0, and a rule that does not scout"
            )
            raise BackendFault(error)
        return replace(block, estimate=trace.estimate.astype(np.int32), check=trace.check)

    def _dwell_at(self, carrier: int) -> None:
        self._state, self._seen = self._dwell.start(carrier), np.zeros(0, dtype=np.uint8)

    def _track_from(self, carrier: int) -> None:
        controller, before = self._controller, self._tracked
        self._state = controller.restart(before, carrier) if before else controller.start(carrier)
        self._tracked_from = self._shots
        self._test.restart(controller, carrier, self._shots, Phase.PROVING)
