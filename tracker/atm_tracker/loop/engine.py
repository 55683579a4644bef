"""One turn of the loop: run a block, judge it, hand it on, and get over a back end's fault."""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import asdict

from atm_tracker.backends.seam import Backend
from atm_tracker.base.errors import FinalError, InputError, RuleError
from atm_tracker.base.status import Status
from atm_tracker.config import Config
from atm_tracker.control.base import Controller
from atm_tracker.lock.supervisor import CHECKING, Judged, Supervisor
from atm_tracker.loop.journal import Journal, Shown
from atm_tracker.loop.retries import Retries


class Engine:
    """Every call to the back end goes through here, and first stops a device that plays on."""

    def __init__(
        self, config: Config, backend: Backend, controller: Controller, journal: Journal
    ) -> None:
        self._backend, self._controller, self._journal = backend, controller, journal
        self.retries, self.held = Retries(config.backend), False
        self.supervisor = Supervisor(config, backend, controller, journal.show)
        backend.load(controller)
        if backend.steerable:
            self.supervisor.search(self.supervisor.carrier)

    @property
    def idle(self) -> bool:
        return self.held or self.retries.used_up or self._backend.ended

    def status(self) -> Status:
        carrier_hz = self._backend.grid.to_hz(self.supervisor.carrier)
        confirmed_to = self.supervisor.confirmed_to
        figures = vars(self._journal.counters) | asdict(self.supervisor.health())
        return Status(*self._journal.shown, carrier_hz, confirmed_to=confirmed_to, **figures)

    def step(self, max_shots: int | None) -> None:
        """Run one block, or make one try to recover from a fault."""
        if self.idle or (self.retries.fault and not self._recover()):
            return
        supervisor, counters = self.supervisor, self._journal.counters
        limit, judged = self._backend.block_shots, None
        with self._faults():
            judged = supervisor.run(min(max_shots or limit, limit))
        if judged is None:
            return
        self._hand_on(judged)
        if judged.tracked or supervisor.trouble:
            self.retries.failures = 0
        if supervisor.changes_course(counters.time_s):
            self.drain()
        supervisor.decide(counters.time_s)

    def drain(self) -> None:
        """Stop a device that plays on, and hand on what it played meanwhile."""
        judged = None
        if not self.retries.fault:
            with self._faults():
                judged = self.supervisor.drain()
        if judged:
            self._hand_on(judged)

    def hold(self) -> None:
        self.held = True
        with self._faults():
            self._backend.pause()
        self.show()

    def resume(self) -> None:
        if self.held and self.supervisor.tracking:
            self.supervisor.doubt()
            self._journal.show("searching", CHECKING)
        self.held, self.retries.failures = False, 0
        self.show()

    def search(self, centre: int, reason: str, *, recentre: bool = False) -> None:
        since = self.supervisor.confirmed_to
        self.supervisor.search(centre, recentre=recentre)
        self._journal.show("searching", reason, since)

    def load(self, controller: Controller) -> None:
        """Upload another controller, or raise `InputError` and stay as before."""
        with self._faults():  # The recovery from a fault loads it too.
            self._backend.load(controller)
        self._controller = controller

    def restart(self) -> None:
        """Go on with the controller that was loaded last."""
        since = self.supervisor.confirmed_to
        self.supervisor.use(self._controller)
        if self.supervisor.tracking:
            self._journal.show("searching", CHECKING, since)

    def show(self) -> None:
        """Announce a fault or a hold, or else what the outcomes say."""
        self._cover()
        self._journal.show(*self._journal.lock)

    def _cover(self) -> None:
        held: Shown | None = ("held", "held on command") if self.held else None
        self._journal.cover = ("fault", self.retries.fault) if self.retries.fault else held

    def _hand_on(self, judged: Judged) -> None:
        self._journal.add(judged)
        if judged.tracked and len(judged.block):
            step_hz = self._backend.grid.step_hz
            self._journal.counters.measure_gain(judged.block, self.supervisor.carrier, step_hz)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RuleError):
            raise
        except Exception as error:
            # A program that we only follow cannot be taken up again where its shots broke off.
            final = isinstance(error, FinalError) or not self._backend.steerable
            self.retries.fail(error, final=final)
            self.show()

    def _recover(self) -> bool:
        if not self.retries.due():
            return False
        with self._faults():
            self._backend.reconnect()
            self._backend.load(self._controller)
            self.retries.fault = ""
        if self.retries.fault:
            return False
        self._cover()
        self.search(self.supervisor.good_carrier, "reconnected; checking the last good carrier")
        return True
