"""One qubit's loop: run a block, judge it, hand it on, and get over a back end's fault."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from atm_tracker.backends.controller import build_for
from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.errors import BackendError, FinalError, InputError, describe
from atm_tracker.base.status import Status
from atm_tracker.base.units import hz
from atm_tracker.config import Config
from atm_tracker.control.rules import Rule
from atm_tracker.lock.lock_test import CHECKING
from atm_tracker.loop.journal import Journal, Shown
from atm_tracker.loop.length import Length
from atm_tracker.loop.retries import BackendFault, Retries, call_backend
from atm_tracker.loop.supervisor import Judged, Supervisor
from atm_tracker.noise.forecast import Forecast
from atm_tracker.record import layout
from atm_tracker.record.recorder import Recorder

_FRINGES = (
    "a Ramsey probe cannot tell its fringes apart, nor prove the feedback's sign: "
    "the lock may be on the wrong fringe"
)
_IN_STEP = (
    "the turns keep time with the tone at {}, so the forecast cannot see that tone wander: "
    "vary the time between turns, or make them longer"
)


class Engine:
    """What `Tracker` and `TrackerGroup` are fronts for. It owns the back end once it is built.

    `simulated` says that the back end is the simulator.
    """

    def __init__(
        self,
        config: Config,
        options: Options,
        backend: Backend,
        rule: Rule | None,
        *,
        simulated: bool,
    ) -> None:
        self.config, self.backend, self.rule = config, backend, rule
        virtual = (simulated or options.dry_run) and not options.real_time
        self.journal = Journal(backend.grid.step_hz, virtual_clock=virtual)
        self._waits_for_disk = simulated and virtual
        self.retries = Retries(config.backend)
        self.held = self._started = self._closed = self._warned_in_step = False
        self._own_fault = ""  # an exception that is not the back end's, until a resume
        self._controller = build_for(config, backend, rule)
        self.supervisor = Supervisor(config, backend, self._controller, self.journal.show)
        backend.load(self._controller)
        if backend.steerable:
            self.supervisor.search(self.supervisor.carrier)
        self.info = layout.describe(config, options, backend, rule, virtual_clock=virtual)
        self._update_status()

    def record(self, folder: Path) -> None:
        self.journal.recorder = Recorder(folder, self.info, may_wait=self._waits_for_disk)

    @property
    def idle(self) -> bool:
        return self.held or self.retries.used_up or self.backend.ended or bool(self._own_fault)

    def length(self, shots: float | None, duration_s: float | None) -> Length:
        """That of a run which the user starts now."""
        self.supervisor.since.new_turn = True
        return Length(shots, duration_s, self.config.loop.shot_rate_hz, self.journal.counters)

    def step(self, max_shots: int | None) -> int:
        """Run one block, or make one try to recover from a fault. Returns the number of shots."""
        if self._closed:
            raise InputError("This tracker is closed. Make a new one.")
        if not self._started:
            self._start()
        self.journal.log_notices()
        before = self.journal.counters.shots
        with self:
            if not self.idle and (not self.retries.fault or self._recover()):
                self._run_block(max_shots)
        return self.status.shots - before

    def drain(self) -> None:
        """Stop a device that plays on, and hand on what it played meanwhile."""
        if self.supervisor.playing and not self.retries.fault:
            with self:
                self._drain()

    def hold(self) -> None:
        with self._command("hold", "hold"):
            self.held = True
            self._show()
            call_backend(self.backend.pause)

    def resume(self) -> None:
        with self._command("resume", "resume"):
            self.supervisor.since.new_turn = True
            try:
                if self._own_fault:
                    self.supervisor.doubt()
                if not self.retries.fault:
                    self.supervisor.notice_pause()
            finally:
                self.held, self.retries.failures, self._own_fault = False, 0, ""
            self._show()

    def relock(self) -> None:
        with self._command("relock", "relock"):
            self.retries.failures = 0
            self._search(self.supervisor.good_carrier, "relocking on command", recentre=True)

    def set_carrier(self, carrier: int, message: str, **data: Any) -> None:
        with self._command("set_carrier", message, **data):
            self._search(carrier, "checking the carrier that was set")

    def configure(self, config: Config, settings: dict[str, Any]) -> None:
        """Go on with this config's controller, or raise `InputError` and stay as before."""
        controller = build_for(config, self.backend)
        self._take_over("configure")
        try:
            call_backend(self.backend.load, controller)
        except BackendFault as fault:  # The recovery from a fault loads it too.
            self._fail(fault)
        self.config, self._controller = config, controller
        with self._command("configure", f"set {settings}", settings=settings):
            since = self.supervisor.confirmed_to
            self.supervisor.use(controller)
            if self.supervisor.tracking:
                self.journal.show("searching", CHECKING, since)

    def now_s(self) -> float:
        """Now, on the shots' clock."""
        with suppress(BackendFault):  # The next block will meet that fault too, and deal with it.
            if not (self._closed or self.retries.fault):
                return self.supervisor.since.now_s()
        return self.supervisor.since.host_now_s()

    def forecast(self, now_s: float) -> Forecast:
        """Any thread may call this."""
        supervisor = self.supervisor
        found = supervisor.forecaster.forecast(now_s) if supervisor.believed else None
        return found or Forecast(self.status.time_s, now_s)

    def close(self, status: str) -> None:
        if self._closed:
            return
        self._closed = True
        with ExitStack() as closing:
            closing.callback(lambda: self.journal.close(status, self.supervisor.confirmed_to))
            closing.callback(self.backend.close)
            self.drain()

    def _start(self) -> None:
        self._started = True
        self._show()
        if self.config.pulse.kind == "ramsey":
            self.journal.log("warning", _FRINGES)
        for key in self.config.controller.unused_keys():
            message = f"controller.{key} does not apply to this kind of controller"
            self.journal.log("warning", message)

    def _run_block(self, max_shots: int | None) -> None:
        supervisor, counters = self.supervisor, self.journal.counters
        shown, limit = self.journal.shown, self.backend.block_shots
        supervisor.prepare()
        if supervisor.in_step_hz and not self._warned_in_step:
            self._warned_in_step = True
            self.journal.log("warning", _IN_STEP.format(hz(supervisor.in_step_hz, 4)))
        if self.journal.shown is not shown:  # Others may read the status while the block plays.
            self._update_status()
        judged = supervisor.run(min(max_shots or limit, limit))
        self._hand_on(judged)
        if len(judged.block) and (judged.tracked or supervisor.trouble):
            self.retries.failures = 0
        if not self.backend.counts_shots:
            supervisor.notice_pause()  # The last read may have hung.
        if (action := supervisor.next_action(counters.time_s)) and supervisor.tracking:
            self.drain()  # What the device played meanwhile may change what is due.
            action = supervisor.next_action(counters.time_s)
        if action:
            action()

    def _drain(self) -> None:
        if judged := self.supervisor.drain():
            self._hand_on(judged)

    def _hand_on(self, judged: Judged) -> None:
        self.journal.add(judged, self.supervisor.carrier if judged.tracked else -1)

    def _search(self, centre: int, reason: str, *, recentre: bool = False) -> None:
        since = self.supervisor.confirmed_to
        self.supervisor.search(centre, recentre=recentre)
        self.journal.show("searching", reason, since)

    def _recover(self) -> bool:
        if not self.retries.due():
            return False
        call_backend(self.backend.reconnect)
        call_backend(self.backend.load, self._controller)
        self.retries.fault = ""
        self.journal.override = self._override()
        self._search(self.supervisor.good_carrier, "reconnected; checking the last good carrier")
        return True

    def _take_over(self, command: str) -> None:
        if not self.backend.steerable:
            raise InputError(
                f"{command}: this tracker only follows a program that is not its own. "
                "End that program, and use a tracker that has the instrument."
            )
        self.drain()

    def _command(self, command: str, message: str, **data: Any) -> Self:
        """Log a command, and return the context in which to carry it out."""
        self._take_over(command)
        if data:
            self.journal.log("command", message, command=command, **data)
        else:
            self.journal.add_event("command", message, {"command": command})
        return self

    def __enter__(self) -> None:
        """In this context a back end's fault is retried. Any other is shown, and goes on."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, BackendFault):
            self._fail(error)
        elif isinstance(error, Exception):
            self._own_fault = f"tracking stopped: {describe(error)}"
            self._show()
        self._update_status()
        return isinstance(error, BackendFault)

    def _fail(self, fault: BackendFault) -> None:
        # A program that we only follow cannot be taken up again where its shots broke off.
        final = isinstance(fault.error, FinalError) or not self.backend.steerable
        self.retries.fail(fault.error, final=final)
        self._show()

    def raise_if_given_up(self) -> None:
        if self.retries.used_up:
            raise BackendError(self.retries.fault) from self.retries.error

    def _show(self) -> None:
        """Announce a fault or a hold, or else what the outcomes say."""
        self.journal.override = self._override()
        self.journal.show(*self.journal.lock)

    def _override(self) -> Shown | None:
        if fault := self.retries.fault or self._own_fault:
            return "fault", fault
        return ("held", "held on command") if self.held else None

    def _update_status(self) -> None:
        supervisor, journal, health = self.supervisor, self.journal, self.supervisor.health()
        counters, (state, reason) = journal.counters, journal.shown
        self.status = Status(
            state,
            reason,
            self.backend.grid.to_hz(supervisor.carrier),
            counters.gain_hz,
            counters.outcome_rate,
            counters.shots,
            counters.locked_shots,
            counters.time_s,
            counters.last_shot_locked,
            counters.interruptions,
            confirmed_to=supervisor.confirmed_to,
            contrast=health.contrast,
            false_up=health.false_up,
            false_down=health.false_down,
            edge_width_hz=health.edge_width_hz,
        )
