"""The loop, the same for every back end: run a block, judge it, hand it on, take commands."""

import math
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import numpy as np

from atm_tracker.backends.seam import Backend, Block, Options, choose_seed, open_backend
from atm_tracker.base.arrays import Bools
from atm_tracker.base.errors import BackendError, InputError, nearest
from atm_tracker.base.status import Event, LockState, Status
from atm_tracker.base.units import hz
from atm_tracker.config.controller import KEYS_BY_KIND
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.build import build_controller
from atm_tracker.control.rules import Rule
from atm_tracker.files.outputs import check_unused
from atm_tracker.lock.supervisor import CHECKING, Supervisor
from atm_tracker.loop.counters import Tally
from atm_tracker.loop.retries import Retries
from atm_tracker.record.layout import describe
from atm_tracker.record.recorder import Recorder

_FRINGES = (
    "a Ramsey probe cannot tell its fringes apart, nor prove the feedback's sign: "
    "the lock may be on the wrong fringe"
)


class Sink(Protocol):
    """Takes what the loop hands on. It must return at once."""

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None: ...

    def add_event(self, event: Event) -> None: ...


class Tracker:
    """Tracks one qubit. It plays shots only inside `run`, `retrack` and `step`.

    `config` is anything that `load_config` takes. With `out`, every shot is recorded in that new
    folder. `rule` replaces the configured controller, and `backend` the configured back end.
    `duration_s` lets a back end refuse at once a run that it could not finish.
    Use it in a `with` block, or call `close`. It is not thread-safe, but `status` may be read from
    any thread.
    """

    def __init__(
        self,
        config: ConfigSource = None,
        *,
        out: str | Path | None = None,
        seed: int | None = None,
        rule: Rule | None = None,
        backend: Backend | None = None,
        dry_run: bool = False,
        real_time: bool = False,
        duration_s: float | None = None,
    ) -> None:
        self.config = load_config(config)
        if out is not None:
            check_unused(Path(out))
        options = Options(choose_seed(seed), dry_run, real_time, duration_s)
        self.backend = open_backend(self.config, options, backend)
        self._rule, self._sinks = rule, list[Sink]()
        self._recorder: Recorder | None = None
        self._held, self._retries, self._tally = False, Retries(self.config.backend), Tally()
        self._lock: tuple[LockState, str] = ("searching", "looking for the resonance")
        self._shown: tuple[LockState, str] = ("searching", "")
        try:
            self._controller = build_controller(
                self.config, self.backend.grid, rule, any_probe=self.backend.any_probe
            )
            self._supervisor = Supervisor(self.config, self.backend, self._controller, self._show)
            self.backend.load(self._controller)
            self.info = describe(self.config, options, uuid.uuid4().hex, self.backend, rule)
            if out is not None:
                flat_out = self.config.backend.kind == "sim" and not (real_time or backend)
                self._recorder = Recorder(Path(out), self.info, may_wait=flat_out)
                self._sinks.append(self._recorder)
        except BaseException:
            self.backend.close()
            raise
        self._supervisor.search(self._supervisor.carrier)
        self._started = self._closed = False
        self._update_status()

    def add_sink(self, sink: Sink) -> None:
        """Hand every block and event to `sink` too."""
        self._sinks.append(sink)

    @property
    def trouble(self) -> str | None:
        """Why the search fails, once a whole pass of it has."""
        return self._supervisor.trouble

    @property
    def idle(self) -> bool:
        """Whether it is held, or has used up its retries, so that `step` would do nothing."""
        return self._held or self._retries.used_up

    def run(self, shots: int | None = None, *, duration_s: float | None = None) -> Status:
        """Play this many more shots, or for this long. Raises `BackendError` if retries run out."""
        for _ in self.blocks(shots, duration_s=duration_s):
            pass
        return self.status

    def blocks(
        self, shots: int | None = None, *, duration_s: float | None = None
    ) -> Iterable[Status]:
        """`run`, with a pause after each block in which the caller gets the status."""
        if (shots is None) == (duration_s is None):
            raise InputError("Give either a number of shots or a duration.")
        if shots is not None and not (isinstance(shots, int | np.integer) and shots >= 1):
            raise InputError(f"shots: {shots!r} must be a whole number, 1 or more.")
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"duration: {duration_s!r} must be finite and above zero.")
        if self.idle:
            self.resume()
        rate_hz, first, left = self.config.loop.shot_rate_hz, self._tally.shots, shots or 1
        end_s = None
        while left > 0:
            self.step(left)
            if self._retries.used_up:
                raise BackendError(self._retries.fault)
            if shots is not None:
                left = first + shots - self._tally.shots
            elif duration_s is not None and self._tally.shots > first:
                end_s = (
                    end_s or self._tally.time_s + duration_s
                )  # from the first shot, played alone
                left = math.ceil((end_s - self._tally.time_s) * rate_hz - 1e-3) - 1
            yield self.status

    def retrack(self, shots: int) -> Status:
        """Run `shots` shots, then hold. `last_shot_locked` tells whether the carrier is good."""
        self.run(shots)
        self.hold()
        return self.status

    def step(self, max_shots: int | None = None) -> int:
        """Run one block, or one try to recover from a fault. Returns the number of shots."""
        if self._closed:
            raise InputError("This tracker is closed. Make a new one.")
        if not self._started:
            self._started = True
            self._show(*self._lock)
            if self.config.pulse.kind == "ramsey":
                self.log("warning", _FRINGES)
            for key in self.config.controller.unused_keys():
                self.log("warning", f"controller.{key} does not apply to this kind of controller")
        if self._recorder:
            for kind, message, data in self._recorder.take_notices():
                self.log(kind, message, **data)
        if self.idle or (self._retries.fault and not self._recover()):
            return 0
        tracking, limit = self._supervisor.tracking, self.backend.block_shots
        try:
            block, locked, changes = self._supervisor.run(min(max_shots or limit, limit))
        except InputError:
            raise
        except Exception as error:
            self._fail(error)
            return 0
        for index, state, reason in changes:
            self._show(state, reason, (self._tally.shots + index, float(block.time_s[index])))
        for sink in self._sinks:
            sink.add_shots(self._tally.shots, block, locked)
        self._tally.count(block, locked)
        if tracking:
            self._tally.measure_gain(block, self._supervisor.carrier, self.backend.grid.step_hz)
        for note in block.notes:
            self.log("warning", note)
        if tracking or self.trouble:
            self._retries.failures = 0
        self._supervisor.decide(self._tally.time_s)
        self._update_status()
        return len(block)

    def hold(self) -> None:
        """Stop playing, and leave the instruments to others."""
        self.log("command", "hold", command="hold")
        self._held = True
        try:
            self.backend.pause()
        except Exception as error:
            self._fail(error)
        self._show(*self._lock)

    def resume(self) -> None:
        """End a hold, or try again after a fault. The lock then has to be shown anew."""
        self.log("command", "resume", command="resume")
        if self._held and self._supervisor.tracking:
            self._supervisor.doubt()
            self._lock = ("searching", CHECKING)
        self._held, self._retries.failures = False, 0
        self._show(*self._lock)

    def relock(self) -> None:
        """Search anew from the last good carrier. A held tracker does so once it resumes."""
        self.log("command", "relock", command="relock")
        self._retries.failures = 0
        self._search(self._supervisor.good_carrier, "relocking on command", recentre=True)

    def set_carrier(self, carrier_hz: float) -> None:
        """Go on from this carrier, with a search if the qubit is not there."""
        carrier = self.backend.grid.to_carrier(carrier_hz)
        message = f"set the carrier to {hz(carrier_hz, 12)}"
        self.log("command", message, command="set_carrier", carrier_hz=carrier_hz)
        self._search(carrier, "checking the carrier that was set")

    def configure(self, /, **settings: Any) -> None:
        """Change keys of `[controller]`, as in `configure(gain="5 kHz")`."""
        if self._rule is not None:
            raise InputError("controller: this tracker runs a rule that was passed in Python.")
        config = self.config.replace({f"controller.{key}": v for key, v in settings.items()})
        kind = config.controller.kind
        # `file` is code to run, so it can come from the config file only.
        valid = ["kind", *(key for key in KEYS_BY_KIND[kind] if key != "file")]
        for key in settings.keys() - valid:
            raise InputError(f"controller.{key}: cannot be set for {kind!r}. {nearest(key, valid)}")
        controller = build_controller(config, self.backend.grid, any_probe=self.backend.any_probe)
        try:
            self.backend.load(controller)
        except InputError:
            raise
        except Exception as error:
            self._fail(error)  # The recovery loads the new controller.
        self.config, self._controller = config, controller
        self.log("command", f"set {settings}", command="configure", settings=settings)
        self._supervisor.use(controller)
        if self._supervisor.tracking:
            self._show("searching", CHECKING)

    def log(self, kind: str, message: str, **data: Any) -> None:
        """Add an event to the record and the stream."""
        self._emit(Event(kind, self._tally.shots, self._tally.time_s, time.time(), message, data))

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the record with this status."""
        if self._closed:
            return
        self._closed = True
        try:
            self.backend.close()
        finally:
            if self._recorder:
                self._sinks.remove(self._recorder)
                self._recorder.close(status)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.close(
            "finished" if not kind else "failed" if issubclass(kind, Exception) else "stopped"
        )

    def _search(self, centre: int, reason: str, *, recentre: bool = False) -> None:
        self._supervisor.search(centre, recentre=recentre)
        self._show("searching", reason)

    def _fail(self, error: Exception) -> None:
        self._retries.fail(error)
        self._show(*self._lock)

    def _recover(self) -> bool:
        if not self._retries.due():
            return False
        try:
            self.backend.reconnect()
            self.backend.load(self._controller)
        except Exception as error:
            self._fail(error)
            return False
        self._retries.fault = ""
        self._search(self._supervisor.good_carrier, "reconnected; checking the last good carrier")
        return True

    def _show(self, state: LockState, reason: str, at: tuple[int, float] | None = None) -> None:
        """Note what the outcomes say, and announce it unless a hold or a fault hides it."""
        self._lock = (state, reason)
        if self._retries.fault:
            state, reason = "fault", self._retries.fault
        elif self._held:
            state, reason = "held", "held on command"
        if (state, reason) != self._shown and (state, self._shown[0]) != ("lost", "lost"):
            self._tally.interruptions += self._shown[0] == "locked"
            self._shown = (state, reason)
            shot, time_s = at or (self._tally.shots, self._tally.time_s)
            self._emit(Event("lock", shot, time_s, time.time(), reason, {"state": state}))
        if at is None:
            self._update_status()

    def _emit(self, event: Event) -> None:
        for sink in self._sinks:
            sink.add_event(event)

    def _update_status(self) -> None:
        carrier_hz = self.backend.grid.to_hz(self._supervisor.carrier)
        self.status = Status(*self._shown, carrier_hz, **vars(self._tally))
