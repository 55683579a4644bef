"""`Tracker`: the commands that a user gives the loop."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from atm_tracker.backends.controller import build_for
from atm_tracker.backends.seam import Backend, Options, choose_seed, open_backend
from atm_tracker.base.errors import BackendError, InputError, nearest
from atm_tracker.base.status import Status
from atm_tracker.base.units import hz
from atm_tracker.config.controller import KEYS_BY_KIND
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.base import Controller
from atm_tracker.control.rules import Rule
from atm_tracker.files.outputs import check_unused
from atm_tracker.loop.engine import Engine
from atm_tracker.loop.journal import Journal, Sink
from atm_tracker.loop.length import Length
from atm_tracker.record.layout import RunInfo, describe
from atm_tracker.record.recorder import Recorder

_FRINGES = (
    "a Ramsey probe cannot tell its fringes apart, nor prove the feedback's sign: "
    "the lock may be on the wrong fringe"
)


def closing_status(kind: type[BaseException] | None) -> str:
    """A record's status after a `with` block that ended with this exception."""
    return "finished" if not kind else "failed" if issubclass(kind, Exception) else "stopped"


class Tracker:
    """Tracks one qubit. It plays shots only inside `run`, `retrack` and `step`.

    `config` is anything that `load_config` takes. With `out`, every shot is recorded in that new
    folder. `rule` replaces the configured controller, and `backend` the configured back end.
    `duration_s` lets a back end refuse at once a run that it could not finish.
    Use it in a `with` block, or call `close`. It is not thread-safe, but `status` may be read from
    any thread.

    >>> with Tracker(seed=1) as tracker:
    ...     tracker.run(1000).state
    ...     tracker.retrack(50).last_shot_locked
    'locked'
    True
    """

    config: Config
    backend: Backend
    info: RunInfo
    status: Status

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
        config = load_config(config)
        if config.qubits:
            raise InputError(
                f"config: it has [[qubits]], {', '.join(config.qubits)}. Track them with "
                "TrackerGroup, or one of them with Tracker(config.qubits[name])."
            )
        if out is not None:
            check_unused(Path(out))
        options = Options(choose_seed(seed), dry_run, real_time, duration_s)
        opened = open_backend(config, options, backend)
        try:
            simulated = config.backend.kind == "sim" and backend is None
            self._load(config, options, opened, rule, simulated=simulated)
            self._record(out)
        except BaseException:
            opened.close()
            raise

    def _load(
        self,
        config: Config,
        options: Options,
        backend: Backend,
        rule: Rule | None,
        *,
        simulated: bool,
    ) -> None:
        self.config, self.backend, self._rule, self._journal = config, backend, rule, Journal()
        self._recorder: Recorder | None = None
        self._started = self._closed = False
        self._engine = Engine(config, backend, self._build(config), self._journal)
        virtual = (simulated or options.dry_run) and not options.real_time
        self.info = describe(config, options, backend, rule, virtual_clock=virtual)
        self._waits_for_disk = simulated and virtual
        self.status = self._engine.status()

    def _record(self, out: str | Path | None) -> None:
        if out is not None:
            self._recorder = Recorder(Path(out), self.info, may_wait=self._waits_for_disk)
            self.add_sink(self._recorder)

    def add_sink(self, sink: Sink) -> None:
        """Hand every block and event to `sink` too."""
        self._journal.sinks.append(sink)

    @property
    def trouble(self) -> str | None:
        """Why the search fails, once a whole pass of it has."""
        return self._engine.supervisor.trouble

    @property
    def idle(self) -> bool:
        """Whether `step` would do nothing: it is held, or out of retries, or its job has ended."""
        return self._engine.idle

    def run(self, shots: float | None = None, *, duration_s: float | None = None) -> Status:
        """Play this many more shots, or for this long. Raises `BackendError` if retries run out."""
        for _ in self.blocks(shots, duration_s=duration_s):
            pass
        return self.status

    def blocks(
        self, shots: float | None = None, *, duration_s: float | None = None
    ) -> Iterable[Status]:
        """`run`, with a pause after each block in which the caller gets the status."""
        length = self._length(shots, duration_s)
        if self.idle and not self.backend.ended:
            self.resume()
        while (left := length.left()) > 0 and not self.backend.ended:
            self.step(left)
            if self._engine.retries.used_up:
                raise BackendError(self._engine.retries.fault)
            yield self.status

    def retrack(self, shots: float) -> Status:
        """Run `shots` shots, then hold. `last_shot_locked` tells whether the carrier is good."""
        try:
            self.run(shots)
        finally:
            self.hold()
        return self.status

    def step(self, max_shots: int | None = None) -> int:
        """Run one block, or one try to recover from a fault. Returns the number of shots."""
        if self._closed:
            raise InputError("This tracker is closed. Make a new one.")
        if not self._started:
            self._start()
        if self._recorder:
            for kind, message, data in self._recorder.take_notices():
                self.log(kind, message, **data)
        before = self._journal.counters.shots
        self._engine.step(max_shots)
        self.status = self._engine.status()
        return self.status.shots - before

    def hold(self) -> None:
        """Stop playing, and leave the instruments to others."""
        with self._command("hold", "hold"):
            self._engine.hold()

    def resume(self) -> None:
        """End a hold, or try again after a fault. The lock then has to be shown anew."""
        with self._command("resume", "resume"):
            self._engine.resume()

    def relock(self) -> None:
        """Search anew from the last good carrier. A held tracker does so once it resumes."""
        with self._command("relock", "relock") as engine:
            engine.retries.failures = 0
            engine.search(engine.supervisor.good_carrier, "relocking on command", recentre=True)

    def set_carrier(self, carrier_hz: float) -> None:
        """Go on from this carrier, with a search if the qubit is not there."""
        carrier = self.backend.grid.to_carrier(carrier_hz)
        message = f"set the carrier to {hz(carrier_hz, 12)}"
        with self._command("set_carrier", message, carrier_hz=carrier_hz):
            self._engine.search(carrier, "checking the carrier that was set")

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
        controller = self._build(config)
        self._take_over("configure")
        self._engine.load(controller)
        self.config = config
        with self._command("configure", f"set {settings}", settings=settings):
            self._engine.restart()

    def log(self, kind: str, message: str, **data: Any) -> None:
        """Add an event to the record and the stream."""
        self._journal.log(kind, message, **data)

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the record with this status."""
        if self._closed:
            return
        self._closed = True
        with ExitStack() as closing:
            closing.callback(self._close_record, status)
            closing.callback(self.backend.close)
            self._drain()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.close(closing_status(kind))

    def _length(self, shots: float | None, duration_s: float | None) -> Length:
        return Length(shots, duration_s, self.config.loop.shot_rate_hz, self._journal.counters)

    def _drain(self) -> None:
        self._engine.drain()
        self.status = self._engine.status()

    def _build(self, config: Config) -> Controller:
        return build_for(config, self.backend, self._rule)

    def _start(self) -> None:
        self._started = True
        self._engine.show()
        if self.config.pulse.kind == "ramsey":
            self.log("warning", _FRINGES)
        for key in self.config.controller.unused_keys():
            self.log("warning", f"controller.{key} does not apply to this kind of controller")

    def _take_over(self, command: str) -> None:
        if not self.backend.steerable:
            raise InputError(
                f"{command}: this tracker only follows a program that is not its own. "
                "End that program, and use a tracker that has the instrument."
            )
        self._engine.drain()

    @contextmanager
    def _command(self, command: str, message: str, **data: Any) -> Iterator[Engine]:
        self._take_over(command)
        self.log("command", message, command=command, **data)
        yield self._engine
        self.status = self._engine.status()

    def _close_record(self, status: str) -> None:
        if self._recorder:
            self._journal.sinks.remove(self._recorder)
            self._recorder.close(status, self._engine.supervisor.confirmed_to)
