"""Decide what the next block is: tracking, or a look for the search. And judge the last one."""

from collections.abc import Callable

import numpy as np

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Bools, Bytes
from atm_tracker.base.status import LockState
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State
from atm_tracker.control.build import build_dwell
from atm_tracker.lock.balance import LockTest
from atm_tracker.lock.search import DWELL, Looks, Search
from atm_tracker.pulses.edge import measure_edge

Change = tuple[int, LockState, str]
"""From this shot of the block on, the state and its reason are these."""
CHECKING = "checking the lock"
LOCKED = "the outcomes are balanced on the edge"


class Supervisor:
    """Alternates between searching and tracking. `announce` hears of changes between blocks."""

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
        self._verified_s = 0.0
        self._state: State
        self._test: LockTest
        self._seen: Bytes
        self._gave_up: str | None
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

    def search(self, centre: int, *, recentre: bool = False, confirm: bool = False) -> None:
        """Start a search around `centre`. With `confirm`, the state is "lost" until it widens."""
        self._track_from(centre)
        self._search = self._passes(centre, recentre, confirm)
        self._look_at(next(self._search))

    def use(self, controller: Controller) -> None:
        """Go on with another controller from the present carrier."""
        self._controller = controller
        if self.tracking:
            self._track_from(self.carrier)

    def doubt(self) -> None:
        """After a pause the lock has to be shown anew."""
        self._test.doubt(0.25)

    def run(self, shots: int) -> tuple[Block, Bools, list[Change]]:
        """Run one block of at most `shots` shots. Call `decide` once it has been handed on."""
        if not self.tracking:
            shots = min(shots, DWELL - len(self._seen))
            block, self._state = self._backend.run(self._dwell, self._state, shots)
            self._seen = np.append(self._seen, block.outcome)
            return block, np.zeros(len(block), dtype=bool), []
        watch = self._test.watch.copy()
        block, self._state = self._backend.run(self._controller, self._state, shots, watch)
        locked, changes, self._gave_up = self._test.judge(block)
        return (
            block,
            locked,
            [(at, "lost" if why else "locked", why or LOCKED) for at, why in changes],
        )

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
        elif self._gave_up:
            self._announce("lost", self._gave_up)
            self.search(self.good_carrier, recentre=True, confirm=True)
        elif now_s - self._verified_s > (self._lock.verify_every_s or np.inf):
            self._announce("searching", "verifying that the readout follows the qubit")
            self.search(self.good_carrier)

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
        self._state = self._controller.start(carrier)
        self._gave_up = None
        self._test = LockTest(
            carrier,
            self._backend.grid.top,
            round(self._edge.sensitivity_hz / 14 / self._backend.grid.step_hz),
            mirrored=self._controller.mirrored,
            evidence=self._lock.evidence,
        )
