"""Decide what the next block is: tracking, or a dwell for the search. And judge the last one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.errors import BackendError
from atm_tracker.base.status import LockState
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State
from atm_tracker.control.build import build_dwell
from atm_tracker.lock.monitor import Change, LockTest
from atm_tracker.lock.search import DWELL, Looks, Search
from atm_tracker.pulses.edge import measure_edge

CHECKING = "checking the lock"
_FIRST_BLOCK = 1024  # Shots that a simulator takes back are wasted, so its blocks start short.


class Judged(NamedTuple):
    block: Block
    locked: Bools
    changes: list[Change]
    tracked: bool
    """False for the shots of a search."""


class Supervisor:
    """Alternates between searching and tracking. `announce` hears of changes between blocks.

    Call `drain` before anything that changes its course.
    """

    def __init__(
        self,
        config: Config,
        backend: Backend,
        controller: Controller,
        announce: Callable[[LockState, str], None],
    ) -> None:
        self._lock, self._backend, self._controller = config.lock, backend, controller
        self._announce = announce
        self._dwell = build_dwell(config, backend.grid)
        self._edge = measure_edge(controller.probes[0])
        self._search: Looks[int] | None = None
        self._verified_s, self._shots = 0.0, 0
        self._state: State
        self._tracked: State | None = None  # the controller's last state before the search
        self._test: LockTest
        self._seen: Bytes
        self.trouble: str | None = None
        """Why the last whole pass of the search failed, until one succeeds."""
        self._track_from(backend.grid.to_carrier(config.loop.carrier_hz, "loop.carrier"))

    @property
    def tracking(self) -> bool:
        return self._search is None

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
        return self._shots

    def search(self, centre: int, *, recentre: bool = False, confirm: bool = False) -> None:
        """Start a search around `centre`. With `confirm`, the state is "lost" until it widens."""
        self._tracked = self._state if self.tracking else self._tracked
        self._test = self._new_test(centre)
        self._search = self._passes(centre, recentre, confirm)
        self._look_at(next(self._search))

    def use(self, controller: Controller) -> None:
        """Go on with another controller from the present carrier."""
        self._controller, self._tracked = controller, None
        if self.tracking:
            self._track_from(self.carrier)

    def doubt(self) -> None:
        """After a pause the lock has to be shown anew."""
        self._test.doubt(0.25)

    def run(self, shots: int) -> Judged:
        """Run one block of at most `shots` shots. Call `decide` once it has been handed on."""
        backend = self._backend
        if not self.tracking:
            shots = min(shots, DWELL - len(self._seen))
            return self._take(*backend.run(self._dwell, self._state, shots, None))
        if (time_s := backend.next_shot_s()) is not None:
            self._state = self._controller.catch_up(self._state, time_s)
        if backend.can_take_back:
            shots = min(shots, _FIRST_BLOCK + self._shots - self._tracked_from)
        return self._take(*backend.run(self._controller, self._state, shots, None))

    def drain(self) -> Judged | None:
        """Stop a device that plays on, and judge what it played meanwhile."""
        rest = self._backend.drain() if self._backend.steerable else None
        return None if rest is None else self._take(*rest)

    def changes_course(self, now_s: float) -> bool:
        """Whether `decide` is about to start a search."""
        overdue = now_s - self._verified_s > (self._lock.verify_every_s or np.inf)
        return self.tracking and self._backend.steerable and bool(self._test.gave_up or overdue)

    def decide(self, now_s: float) -> None:
        """Move the search on, or start one."""
        if self._search is not None:
            if len(self._seen) == DWELL:
                try:
                    self._look_at(self._search.send(self._seen))
                except StopIteration as found:
                    self._search, self.trouble, self._verified_s = None, None, now_s
                    self._track_from(found.value)
                    self._announce("searching", CHECKING)
        elif self._test.gave_up:
            self._announce("lost", self._test.gave_up)
            if self._backend.steerable:
                self.search(self.good_carrier, recentre=True, confirm=True)
            else:
                self._test = self._new_test(self.carrier)
        elif self.changes_course(now_s):
            self._announce("searching", "verifying that the readout follows the qubit")
            self.search(self.good_carrier)

    def _take(self, block: Block, state: State) -> Judged:
        if self.tracking:
            block = self._completed(block)
            locked, changes, judged = self._test.judge(block, self._shots)
            if judged < len(block) and self._backend.can_take_back:
                (block, state), locked = self._backend.take_back(judged), locked[:judged]
        else:
            self._seen = np.append(self._seen, block.outcome)
            locked, changes = np.zeros(len(block), dtype=bool), []
        self._state, self._shots = state, self._shots + len(block)
        return Judged(block, locked, changes, self.tracking)

    def _completed(self, block: Block) -> Block:
        """`block` with its estimates and checks, for a back end that says only what it played."""
        controller = self._controller
        if block.estimate is not None or not controller.plays_beside:
            return block
        trace = controller.trace(self._state, block.outcome)
        if not np.array_equal(trace.played, block.carrier):
            raise BackendError(
                "it did not play where the controller asked. One that runs the rule by itself "
                "needs lock.check_every = 0, and a rule that does not scout"
            )
        return replace(block, estimate=trace.estimate.astype(np.int32), check=trace.check)

    def _passes(self, centre: int, recentre: bool, confirm: bool) -> Looks[int]:
        while True:
            # Passes may go on for days, so later ones ask for more evidence against a chance find.
            sigmas = 6 if self.trouble else 4
            search = Search(self._backend.grid, self._edge, self._lock.window_hz, sigmas)
            if (carrier := (yield from search.nearby(centre, recentre=recentre))) is not None:
                return carrier
            if confirm and not self.trouble:
                self._announce("searching", "the loss is confirmed; searching outward")
            finding = yield from search.outward(centre)
            if finding.carrier is not None and not finding.trouble:
                return finding.carrier
            self.trouble = finding.trouble
            self._announce("searching", f"{finding.trouble}; still trying")

    def _look_at(self, carrier: int) -> None:
        self._state, self._seen = self._dwell.start(carrier), np.zeros(0, dtype=np.uint8)

    def _track_from(self, carrier: int) -> None:
        controller, before = self._controller, self._tracked
        self._state = controller.restart(before, carrier) if before else controller.start(carrier)
        self._tracked_from = self._shots
        self._test = self._new_test(carrier)

    def _new_test(self, carrier: int) -> LockTest:
        return LockTest(self._controller, self._edge, carrier, self._lock.evidence)
