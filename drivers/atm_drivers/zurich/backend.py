"""The back end: shots on the sequencer, rebuilt and checked on the host."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from atm_drivers.sequencer.clock import Clock
from atm_drivers.sequencer.run_ahead import RunAheadBackend, Truth
from atm_drivers.zurich.connection import Connection
from atm_drivers.zurich.instrument import Instrument
from atm_drivers.zurich.mailbox import MAX_SHOTS, Job
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.program import Program
from atm_drivers.zurich.settings import Settings
from atm_drivers.zurich.stream import LONGEST_WAIT_S, Stream
from atm_tracker.driver_api import (
    Backend,
    BackendError,
    BackendGroup,
    Bytes,
    Config,
    ConfigSource,
    Controller,
    Floats,
    InputError,
    Options,
    RealTimeController,
    State,
    load_config,
    seconds,
    take_turns,
)

_LOGGED_SHOTS = 116  # of each start, by the QA channel. They arrive within the ring's first lap.
_INSPECT_EVERY_S = 2.0  # for settings that someone changed under a running tracker
_TURN_S, _LONGEST_NAP_S = 0.01, 0.005


def open_backend(config: Config, options: Options) -> Backend:
    return ZurichBackend(config)


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    return open_each(qubits, ZurichBackend)


def open_each(
    qubits: Mapping[str, Config], open_one: Callable[[Config], "ZurichBackend"]
) -> "ZurichGroup":
    with ExitStack() as unless_opened:
        backends = {}
        for name, config in qubits.items():
            backends[name] = open_one(config)
            unless_opened.callback(backends[name].close)
        unless_opened.pop_all()
    return ZurichGroup(backends)


class ZurichBackend(RunAheadBackend):
    """Tracks on the instrument of `[zurich]`. Pass it to `Tracker` with the same config.

    `device` is an instrument that is already open, from zhinst-toolkit or zhinst-qcodes. Its
    connection is then used, and is left open by `close`. The other arguments are a twin's.
    """

    instrument: Instrument
    waits = True
    """Whether `run` waits for shots. In a group it must not."""
    shares_with: Sequence["ZurichBackend"] = ()
    """Those that it has to take turns with."""
    _stream: Stream

    def __init__(
        self,
        config: ConfigSource,
        *,
        device: Any = None,
        clock: Clock | None = None,
        truth: Truth | None = None,
    ) -> None:
        super().__init__(clock, truth)
        self.opened_s = self.now_s()
        self.config = load_config(config)
        self.plan = plan = make_plan(self.config)
        self.grid, self._period_s = plan.grid, 1 / self.config.loop.shot_rate_hz
        self._streams = True
        self._wanted: int | None = None
        if not plan.zurich.stream:
            self.play_in_blocks(LONGEST_WAIT_S)
        self._connection = Connection(plan.zurich, device)
        self._program: Program | None = None
        self._job: Job | None = None
        self._switches: Settings = {}  # as we found them
        self._inspected_s = self._start_takes_s = self._free_s = 0.0
        self._held = False
        self._ours = False  # whether the sequencer is ours to stop
        try:
            self.reconnect()
        except BaseException:
            self._connection.close()
            raise

    def load(self, controller: Controller) -> None:
        program = self._program
        if program is None or program.controller is not controller:
            program = Program(self.config, self.plan, controller, self.instrument.options)
        self._program = program
        self.warn(*program.warnings)
        if not self._held:  # In a hold, the upload waits for the next block.
            with self.vendor_errors():
                self._upload(program)

    def pause(self) -> None:
        ours, self._ours, self._held = self._ours, False, True
        self._forget()
        if ours:
            with self.vendor_errors():
                self.instrument.stop()

    def reconnect(self) -> None:
        self._forget()
        with self.vendor_errors():
            self.instrument = Instrument(
                self._connection.open(), self._connection.serial, self.plan
            )

    def _release(self) -> None:
        """In a hold the channel may be in use by others, so it is then left as it is."""
        if self._ours:
            self._ours = False
            with suppress(Exception):  # The connection may be what failed. A job ends by itself.
                self.instrument.release(self._switches)
        self._connection.close()

    def play_in_blocks(self, longest_s: float) -> None:
        """Stop after each block, and write no register while the sequencer plays."""
        self.block_shots = max(1, min(MAX_SHOTS, round(longest_s / self._period_s)))
        self._streams = False

    def due_s(self) -> float | None:
        """When `run` will next have something to do, if the sequencer is playing."""
        return self._stream.due_s(self._wanted) if self._playing else None

    def now_s(self) -> float:
        return self.clock.now_s()

    @contextmanager
    def vendor_errors(self) -> Iterator[None]:
        """Whatever goes wrong, our sequencer stops, and the vendor's errors become ours."""
        try:
            yield
        except BaseException as error:
            if self._ours:
                with suppress(Exception):
                    self.instrument.stop()
            if isinstance(error, InputError | BackendError) or not isinstance(error, Exception):
                raise
            serial = self._connection.serial
            raise BackendError(f"{serial}: {type(error).__name__}: {error}") from error

    # The released names.
    timer = property(lambda self: self.clock)
    rivals = property(lambda self: self.shares_with)

    def talking(self) -> AbstractContextManager[None]:
        return self.vendor_errors()

    def truth_hz(self, shots: int) -> Floats | None:
        return self.truth("", slice(0, shots)) if self.truth else None

    def _may_start(self) -> bool:
        return not any(other._playing for other in self.shares_with)

    def _first_shot_s(self) -> float | None:
        if self._held and self._program:  # That takes long, so it must come before the estimate.
            with self.vendor_errors():
                self._take_over(self._program)
        return self.now_s() - self.opened_s + self._start_takes_s

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        if not (program := self._program):
            raise InputError("controller: it has to be loaded before it can run.")
        self._job = job = Job(
            program.shot, controller, state, min(shots, self.block_shots), self._job
        )
        self._delivered = 0
        with self.vendor_errors():
            self._take_over(program)
            began_s, invert = self.now_s(), self.config.backend.invert_readout
            logged = min(job.allowed, _LOGGED_SHOTS)
            self.instrument.prepare(job.request, logged)
            self._stream = Stream(self.instrument, self.clock, job, logged, invert=invert)
            self._stream.start(
                self.instrument.start, program.delay_s, program.period_s, self._period_s
            )
        self._start_takes_s = self._stream.clock.at(0) - began_s

    def _fetch(self, shots: int) -> bool:
        job, inspecting = self._stream.job, self.now_s() - self._inspected_s > _INSPECT_EVERY_S
        self._wanted = wanted = self._delivered + shots if self._streams else None
        inspect = self._inspect if inspecting else None
        with self.vendor_errors():
            self._deliver(self._stream.fetch(wanted, inspect, wait=self.waits))
        if job.ended and job.count < (wanted or 0) and job.count >= MAX_SHOTS:
            self.warn_once(
                f"The sequencer paused, since the host took over "
                f"{seconds(MAX_SHOTS * self._period_s, 2)} to answer. No outcome was lost. "
                "Later pauses show only in the time stamps.",
            )
        return not job.ended

    def _stop(self) -> None:
        with self.vendor_errors():
            self._deliver(self._stream.stop())

    def _deliver(self, outcomes: Bytes) -> None:
        job, clock, shots = self._stream.job, self._stream.clock, len(outcomes)
        if job.ended and job.last_played is not None:
            self.instrument.confirm_frequency(job.last_played)
        if shots:
            time_s = clock.even(shots) - self.opened_s
            time_s += max(self._free_s - time_s[0], 0)  # The job before may be stamped too late.
            self._free_s = time_s[-1] + self._period_s / 2
            self._arrived(outcomes, time_s, first=self._delivered)
            self._delivered += shots
        if clock.late_s:
            self.warn_once(
                f"A block came back {seconds(clock.late_s, 2)} late. If that goes on, check the "
                "shot period on a scope: the time stamps within a block take it as given.",
                "late",
            )

    def _upload(self, program: Program) -> None:
        settings = self.instrument.settings()
        self._switches = self._switches or self.instrument.switches()
        self._ours = True
        self.instrument.upload(program, settings)
        self.warn(*self.instrument.take_warnings())
        self._inspected_s = self.now_s()

    def _take_over(self, program: Program) -> None:
        """After a hold, put back what others changed."""
        held, self._held = self._held, False
        if self.instrument.program is not program:
            self._upload(program)
        elif held and (changes := self.instrument.changes()):
            self._upload(program)
            self.warn(f"Set up anew, since the hold changed {_listed(changes)}.")
        elif held:
            self.instrument.stop()
            self._ours, self._inspected_s = True, self.now_s()

    def _inspect(self, changes: list[str]) -> None:
        """Outside a hold, a change is a fault."""
        self._inspected_s = self.now_s()
        if changes:
            raise BackendError(
                f"{_listed(changes)} changed while the tracker ran, so the last "
                f"{_INSPECT_EVERY_S:g} s may be wrong. Hold the tracker to use its channel"
            )


class ZurichGroup(BackendGroup):
    """A `ZurichBackend` for each of `config.qubits`, by name. Pass it to `TrackerGroup`.

    The sequencers have no common start. So qubits that share something take turns in blocks.
    """

    def __init__(self, backends: Mapping[str, ZurichBackend]) -> None:
        super().__init__(backends, ZurichBackend)
        self._members, first = dict(backends), next(iter(backends.values()))
        self._clock = first.clock
        for names in take_turns({name: each.config for name, each in backends.items()}):
            for name in names:
                member = backends[name]
                member.opened_s, member.waits = first.opened_s, False
                member.shares_with = [backends[other] for other in names if other != name]
                if member.shares_with:
                    member.play_in_blocks(_TURN_S)

    def end_round(self, shots: int) -> None:
        due_s = [time_s for each in self._members.values() if (time_s := each.due_s()) is not None]
        if not due_s:
            super().end_round(shots)
        elif not shots:
            self._clock.sleep_until(min(*due_s, self._clock.now_s() + _LONGEST_NAP_S))


def _listed(paths: list[str]) -> str:
    return ", ".join(paths[:3]) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")
