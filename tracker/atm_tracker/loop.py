"""The loop, the same for every back end: run a block, judge it, hand it on, take commands."""

import math
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

import numpy as np

from atm_tracker.arrays import Bools
from atm_tracker.backend import Backend, Block, Options, choose_seed, open_backend
from atm_tracker.config.controller import KEYS_BY_KIND
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.build import build_controller
from atm_tracker.control.rules import Rule
from atm_tracker.errors import BackendError, InputError, nearest
from atm_tracker.outputs import check_unused
from atm_tracker.record.layout import describe
from atm_tracker.record.recorder import Recorder
from atm_tracker.status import Event, LockState, Status
from atm_tracker.supervisor import CHECKING, Supervisor
from atm_tracker.units import hz

_RATE_SHOTS = 256  # over which the outcome rate is averaged
_MAX_RETRY_WAIT_S = 30.0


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
        self.backend = backend or open_backend(self.config, options)
        self._rule, self._sinks = rule, list[Sink]()
        self._recorder: Recorder | None = None
        self._held, self._fault, self._failures, self._retry_at_s = False, "", 0, 0.0
        self._lock: tuple[LockState, str] = ("searching", "looking for the resonance")
        self._shots = self._locked_shots = self._interruptions = 0
        self._time_s, self._gain_hz, self._outcome_rate, self._last_locked = 0.0, 0.0, 0.0, False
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
        self._started = False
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
        return self._held or self._failures > self.config.backend.retries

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
        rate_hz, first, left = self.config.loop.shot_rate_hz, self._shots, shots or 1
        end_s = None
        while left > 0:
            self.step(left)
            if self._failures > self.config.backend.retries:
                raise BackendError(self._fault)
            if shots is not None:
                left = first + shots - self._shots
            elif duration_s is not None and self._shots > first:
                end_s = end_s or self._time_s + duration_s  # from the first shot, played alone
                left = math.ceil((end_s - self._time_s) * rate_hz - 1e-3) - 1
            yield self.status

    def retrack(self, shots: int) -> Status:
        """Run `shots` shots, then hold. `last_shot_locked` tells whether the carrier is good."""
        self.run(shots)
        self.hold()
        return self.status

    def step(self, max_shots: int | None = None) -> int:
        """Run one block, or one try to recover from a fault. Returns the number of shots."""
        if not self._started:
            self._started = True
            self._show(*self._lock)
            for key in self.config.controller.unused_keys():
                self.log("warning", f"controller.{key} does not apply to this kind of controller")
        if self._recorder:
            for kind, message, data in self._recorder.take_notices():
                self.log(kind, message, **data)
        if self.idle or (self._fault and not self._recover()):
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
            self._show(state, reason, (self._shots + index, float(block.time_s[index])))
        for sink in self._sinks:
            sink.add_shots(self._shots, block, locked)
        self._count(block, locked, tracking)
        for note in block.notes:
            self.log("warning", note)
        if tracking or self.trouble:
            self._failures = 0
        self._supervisor.decide(self._time_s)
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
        self._held, self._failures = False, 0
        self._show(*self._lock)

    def relock(self) -> None:
        """Search anew from the last good carrier. A held tracker does so once it resumes."""
        self.log("command", "relock", command="relock")
        self._failures = 0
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
        self._emit(Event(kind, self._shots, self._time_s, time.time(), message, data))

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the record with this status."""
        try:
            self.backend.close()
        finally:
            if self._recorder:
                recorder, self._recorder = self._recorder, None
                recorder.close(status)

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
        self._failures += 1
        retries, wait_s = self.config.backend.retries, self.config.backend.retry_wait_s
        backed_off_s = min(wait_s * 2.0 ** (self._failures - 1), max(wait_s, _MAX_RETRY_WAIT_S))
        self._retry_at_s = time.monotonic() + backed_off_s
        plan = f"retry {self._failures} of {retries}"
        plan = plan if self._failures <= retries else f"gave up after {retries} retries"
        self._fault = f"the back end failed ({plan}): {str(error) or type(error).__name__}"
        self._show(*self._lock)

    def _recover(self) -> bool:
        if (wait_s := self._retry_at_s - time.monotonic()) > 0:
            time.sleep(min(wait_s, 0.05))
            return False
        try:
            self.backend.reconnect()
            self.backend.load(self._controller)
        except Exception as error:
            self._fail(error)
            return False
        self._fault = ""
        self._search(self._supervisor.good_carrier, "reconnected; checking the last good carrier")
        return True

    def _show(self, state: LockState, reason: str, at: tuple[int, float] | None = None) -> None:
        """Note what the outcomes say, and announce it unless a hold or a fault hides it."""
        self._lock = (state, reason)
        if self._fault:
            state, reason = "fault", self._fault
        elif self._held:
            state, reason = "held", "held on command"
        if (state, reason) != self._shown and (state, self._shown[0]) != ("lost", "lost"):
            self._interruptions += self._shown[0] == "locked"
            self._shown = (state, reason)
            shot, time_s = at or (self._shots, self._time_s)
            self._emit(Event("lock", shot, time_s, time.time(), reason, {"state": state}))
        if at is None:
            self._update_status()

    def _emit(self, event: Event) -> None:
        for sink in self._sinks:
            sink.add_event(event)

    def _count(self, block: Block, locked: Bools, tracking: bool) -> None:
        recent = block.outcome[-_RATE_SHOTS:]
        self._shots += len(block)
        weight = len(recent) / min(self._shots, _RATE_SHOTS)
        self._outcome_rate += weight * (np.count_nonzero(recent) / len(recent) - self._outcome_rate)
        self._locked_shots += int(np.count_nonzero(locked))
        self._time_s, self._last_locked = float(block.time_s[-1]), bool(locked[-1])
        if tracking:
            carriers = np.append(block.carrier[-_RATE_SHOTS:], self._supervisor.carrier)
            self._gain_hz = float(np.abs(np.diff(carriers)).mean()) * self.backend.grid.step_hz

    def _update_status(self) -> None:
        self.status = Status(
            *self._shown,
            carrier_hz=self.backend.grid.to_hz(self._supervisor.carrier),
            gain_hz=self._gain_hz,
            outcome_rate=float(self._outcome_rate),
            shots=self._shots,
            locked_shots=self._locked_shots,
            time_s=self._time_s,
            last_shot_locked=self._last_locked,
            interruptions=self._interruptions,
        )
