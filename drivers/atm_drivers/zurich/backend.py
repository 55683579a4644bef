"""The back end: blocks of shots on the sequencer, rebuilt and checked on the host."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import numpy as np
from zhinst.toolkit import Session

from atm_drivers.zurich.instrument import Instrument
from atm_drivers.zurich.mailbox import MAX_SHOTS, Job
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.program import Program
from atm_drivers.zurich.settings import Settings
from atm_tracker.backends.seam import Backend, Block, Options
from atm_tracker.base.arrays import Bytes, Ints
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import seconds
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import still

_LONGEST_BLOCK_S = 0.25  # so that commands stay prompt at a low shot rate
_PATIENCE_S = 1.0  # for a block that is overdue
_LATE_S = 0.01
_POLL_S = 0.001
_WATCH_EVERY_S = 2.0  # for settings that someone changed under a running tracker


def open_backend(config: Config, options: Options) -> Backend:
    return ZurichBackend(config)


class ZurichBackend(Backend):
    """Tracks on the instrument of `[zurich]`. Pass it to `Tracker` with the same config.

    `device` is an instrument that is already open, from zhinst-toolkit or zhinst-qcodes. Its
    connection is then used, and is left open by `close`.
    """

    def __init__(self, config: ConfigSource, *, device: Any = None) -> None:
        self._opened_s = self._now_s()
        self._config = load_config(config)
        self._plan = plan = make_plan(self._config)
        self._period_s = 1 / self._config.loop.shot_rate_hz
        self.grid = plan.grid
        self.block_shots = max(1, min(MAX_SHOTS, round(_LONGEST_BLOCK_S / self._period_s)))
        self._serial, self._daq = _identify(plan.zurich.serial, device)
        self._borrowed = device is not None
        self._program: Program | None = None
        self._switches: Settings = {}  # as we found them
        self._jobs, self._notes = count(), list[str]()
        self._free_s = self._watched_s = 0.0
        self._held = self._warned_late = False
        self._ours = False  # whether the sequencer is ours to stop
        try:
            self._connect()
        except BaseException:
            self._disconnect()
            raise

    def load(self, controller: Controller) -> None:
        program = self._program
        if program is None or program.controller is not controller:
            program = Program(self._config, self._plan, controller, self._instrument.options)
        self._program = program
        self._notes += program.warnings
        if not self._held:  # In a hold, the upload waits for the next block.
            with self._talking():
                self._upload(program)

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        program = self._program
        if not (program and isinstance(controller, RealTimeController)) or not (
            controller is program.controller
            or (controller.rule.function is still and controller.mask == 1)
        ):
            raise InputError("controller: it has to be loaded before it can run.")
        if shots < 1:
            raise InputError(f"shots: {shots} must be 1 or more.")
        dwell, shots = controller is not program.controller, min(shots, self.block_shots)
        job = Job(controller, state, shots, dwell, next(self._jobs))
        with self._talking():
            self._inspect(program)
            first_s = self._play(job)
            registers, logged = self._instrument.results()
            carrier, probe, outcome, state = job.replay(registers)
            if logged is not None:
                _compare(logged, outcome ^ self._config.backend.invert_readout)
        time_s = first_s - self._opened_s + self._period_s * np.arange(shots)
        notes, self._notes = tuple(self._notes), []
        return Block(carrier.astype(np.int32), outcome, probe, time_s, notes=notes), state

    def pause(self) -> None:
        ours, self._ours, self._held = self._ours, False, True
        if ours:
            with self._talking():
                self._instrument.stop()

    def reconnect(self) -> None:
        self._disconnect()
        self._connect()

    def close(self) -> None:
        """In a hold the channel may be in use by others, so it is then left as it is."""
        if self._ours:
            self._ours = False
            with suppress(Exception):  # The connection may be what failed. A block ends by itself.
                self._instrument.release(self._switches)
        self._disconnect()

    def _now_s(self) -> float:
        return time.perf_counter()

    def _sleep_until(self, time_s: float) -> None:
        time.sleep(max(time_s - self._now_s(), 0))

    def _connect(self) -> None:
        zurich = self._plan.zurich
        with self._talking():
            if self._borrowed:
                try:
                    self._daq.sync()
                except RuntimeError:
                    self._daq.connect()
                session = Session.from_existing_connection(self._daq)
            else:
                session = Session(zurich.host, zurich.port)
                self._daq = session.daq_server
            self._instrument = Instrument(session, self._serial, self._plan)

    def _disconnect(self) -> None:
        """Only from the data server. Others may be using the instrument through it."""
        if self._daq is not None and not self._borrowed:
            daq, self._daq = self._daq, None
            with suppress(RuntimeError):
                daq.disconnect()

    def _upload(self, program: Program) -> None:
        settings = self._instrument.settings()
        self._switches = self._switches or self._instrument.switches()
        self._ours = True
        self._instrument.upload(program, settings)
        self._watched_s = self._now_s()

    def _inspect(self, program: Program) -> None:
        """After a hold, put back what others changed. At any other time, a change is a fault."""
        held, self._held = self._held, False
        if self._instrument.program is not program:
            self._upload(program)
        elif held or self._now_s() - self._watched_s > _WATCH_EVERY_S:
            changes = self._instrument.changes()
            if changes and not held:
                raise BackendError(
                    f"{_listed(changes)} changed while the tracker ran, so the last "
                    f"{_WATCH_EVERY_S:g} s may be wrong. Hold the tracker to use its channel"
                )
            if changes:
                self._upload(program)
                self._notes.append(f"Set up anew, since the hold changed {_listed(changes)}.")
            elif held:
                self._instrument.stop()
            self._ours, self._watched_s = True, self._now_s()

    def _play(self, job: Job) -> float:
        """Run a block to its end, and return when its first pulse began."""
        self._instrument.prepare(job.request(), job.shots)
        asked_s = self._now_s()
        self._instrument.start()
        # The program starts somewhere within that round trip, and opens with a rest.
        rest_s = self._plan.rest_samples / self._plan.clock_hz
        first_s = max((asked_s + self._now_s()) / 2 + rest_s, self._free_s)
        self._free_s = first_s + job.shots * self._period_s
        self._sleep_until(self._free_s - rest_s)
        due_s, late_s = self._now_s(), 0.0
        while (waited_s := self._now_s() - due_s) < _PATIENCE_S:
            if self._instrument.finished(job.receipt):
                break
            late_s = waited_s
            self._sleep_until(self._now_s() + _POLL_S)
        if late_s > _LATE_S and waited_s < _PATIENCE_S and not self._warned_late:
            self._warned_late = True
            self._notes.append(
                f"A block came back {seconds(late_s, 2)} late. If that goes on, check the shot "
                "period on a scope: the time stamps within a block take it as given."
            )
        return first_s

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Whatever goes wrong, our sequencer stops, and the vendor's errors become ours."""
        try:
            yield
        except BaseException as error:
            if self._ours:
                with suppress(Exception):
                    self._instrument.stop()
            if isinstance(error, InputError | BackendError) or not isinstance(error, Exception):
                raise
            raise BackendError(f"{self._serial}: {type(error).__name__}: {error}") from error


def _identify(serial: str | None, device: Any) -> tuple[str, Any]:
    """The instrument's serial number, and the connection that comes with `device`."""
    if device is None:
        if serial is None:
            raise InputError(
                'zurich.serial: a real run needs it, as in serial = "dev12345". '
                "With no instrument, use --dry-run."
            )
        return serial, None
    try:
        found, daq = device.serial.lower(), device.session.daq_server
    except AttributeError:
        raise InputError(
            f"device: {type(device).__name__} must be an instrument that zhinst-toolkit or "
            "zhinst-qcodes has opened."
        ) from None
    if serial not in (None, found):
        raise InputError(f"zurich.serial: it says {serial}, but the device given is {found}.")
    return found, daq


def _compare(logged: Ints, read: Bytes) -> None:
    """A feedback bit that is read too early is the last shot's. The result logger shows that."""
    if len(logged) != len(read):
        raise BackendError(
            "the QA channel missed readouts. Check the cable from the marker to its Trig In A"
        )
    if not np.array_equal(logged, read):
        raise BackendError(
            "the outcomes that the sequencer read differ from the QA channel's own. "
            "zurich.readout_time has to cover the integration, its delay and 1 us more"
        )


def _listed(paths: list[str]) -> str:
    return ", ".join(paths[:3]) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")
