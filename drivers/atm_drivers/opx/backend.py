"""The back end: one long job that tracks with no pause, replayed and checked on the host."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.connection import Connection
from atm_drivers.opx.drive import plan_drive
from atm_drivers.opx.job import talking
from atm_drivers.opx.lab import Lab, load_lab
from atm_drivers.opx.program import Order, TrackingProgram
from atm_drivers.opx.readout import with_built_in_steps
from atm_drivers.opx.shots import ShotReader
from atm_drivers.opx.timing import Pacer, Timeline
from atm_drivers.opx.tracker import QuaTracker
from atm_drivers.opx.tracking_job import Clock, TrackingJob
from atm_drivers.sequencer.run_ahead import RunAheadBackend
from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import seconds
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController

_LEAD_S = 2.0  # how far the job may play beyond what the host has read
_POLL_S = 0.05


def open_backend(config: Config, options: Options) -> Backend:
    return OpxBackend(config)


class OpxBackend(RunAheadBackend):
    """Tracks on the instrument of `[opx]`. Pass it to `Tracker` with the same config.

    `machine` is an open quantum machine that has the probes. It is never closed. `qua_config` and
    the functions take the place of those in `opx.file`.
    """

    evenly_spaced, keeps_rate = False, True
    job_shots = 2**28
    """A new job follows after this many, before its item counter or the server's store is full."""
    clock = Clock()
    _reader: ShotReader

    def __init__(
        self,
        config: ConfigSource,
        *,
        machine: Any = None,
        qua_config: dict[str, Any] | None = None,
        initialize: Callable[[], object] | None = None,
        during_probe: Callable[[int], object] | None = None,
        read: Callable[[], Any] | None = None,
        finish: Callable[[], object] | None = None,
    ) -> None:
        self._config = config = load_config(config)
        self._opx, self._period_s = config.section(OpxSection), 1 / config.loop.shot_rate_hz
        self._lead = round(_LEAD_S / self._period_s) + 2
        self._opened_s, self._timeline = self.clock.now_s(), Timeline()
        self._job: TrackingJob | None = None
        self._tracker: QuaTracker | None = None
        self._limit = 0
        given = vars(Lab(qua_config, initialize, during_probe, read, finish))
        lab = replace(load_lab(config), **{k: v for k, v in given.items() if v is not None})
        self.connection = connection = Connection(self._opx, machine)
        try:
            if connection.borrowed:
                connection.connect()
                lab = replace(lab, config=connection.borrowed_config())
            self._drive = plan_drive(config, lab.require_config())
            self._lab, cycles = with_built_in_steps(config, lab)
            self._known_cycles = cycles + self._drive.cycles
            self.pacer = Pacer(config.loop.shot_rate_hz, self._known_cycles)
            if not connection.borrowed:
                connection.connect()
        except BaseException:
            connection.close()
            raise
        self.grid = self._drive.grid

    @property
    def tracker(self) -> QuaTracker:
        """Of the loaded controller."""
        if self._tracker is None:
            raise InputError("controller: it has to be loaded before it can run.")
        return self._tracker

    def load(self, controller: Controller) -> None:
        qua_config = self._lab.require_config()
        if self._tracker is None or self._tracker.shot.controller is not controller:
            tracker = QuaTracker(self._config, qua_config, rule=controller)
            program = TrackingProgram([[(tracker, self._lab)]])
            self.pause()
            self._tracker, self._program = tracker, program
            self.pacer = Pacer(self._config.loop.shot_rate_hz, self._known_cycles)
        self.connection.open(qua_config, self._drive)
        self._notes = tuple(dict.fromkeys([*self._notes, *self.connection.notes]))

    def pause(self) -> None:
        """End the job, so that the machine's queue moves on."""
        try:
            self.drain()
        finally:
            self._end_job()

    def reconnect(self) -> None:
        self._forget()
        self._end_job()
        self.connection.connect()

    def close(self) -> None:
        with suppress(BackendError, InputError):
            self.pause()
        self.connection.close()

    def _first_shot_s(self) -> float:
        with self._talking():
            self._ready_job()
        return self._now_s() + self._timeline.lag_s

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        values = self.tracker.shot.values(controller, state)
        with self._talking():
            before, began_s = self._job, self._now_s()
            job = self._ready_job()
            self._timeline.asked(began_s if job is before else self._now_s())
            self.pacer.restart()
            self._order(job, shots, values)
            self._heard_s = self._now_s()

    def _fetch(self, shots: int) -> bool:
        job, reader = self._job, self._reader
        assert job
        with self._talking():
            allowed = self._limit - reader.count
            if allowed < min(shots, self._lead // 2, self.job_shots - reader.count) and job.alive():
                self._order(job, shots)
            self.clock.sleep(min((self._limit - reader.count) * self._period_s, _POLL_S))
            alive, rest = job.alive(), self.pacer.rest
            if self._read(job):
                if self.pacer.rest != rest and reader.count < self._limit and alive:
                    job.order(Order(0, self._limit, self.pacer.rest))
            elif not alive and reader.complete():
                if not reader.count:
                    raise BackendError("the job ended by itself, and had taken no order")
                self._end_job()
                return False
            elif self._now_s() - self._heard_s > self._opx.timeout_s + self._period_s:
                reader.check()
                raise BackendError(f"no shot has come for {seconds(self._opx.timeout_s)}")
        return reader.count < self._limit

    def _stop(self) -> None:
        job, reader = self._job, self._reader
        assert job
        with self._talking():
            done = job.ask(Order(0, 0, self.pacer.rest)) if job.alive() else None

            def all_read() -> bool:
                self._read(job)
                return reader.complete() if done is None else reader.count >= done

            job.wait_for(all_read, "did not send its last shots")
        self._limit = reader.count

    def _order(self, job: TrackingJob, shots: int, values: Any = ()) -> None:
        self._limit = min(self._reader.count + min(shots, self._lead), self.job_shots)
        job.order(Order(0, self._limit, self.pacer.rest, values))

    def _read(self, job: TrackingJob) -> bool:
        first, new = self._reader.count, self._reader.read()
        if len(new.outcome):
            truth = self._larmor_hz(job.job.id, first, len(new.outcome))
            time_s = self._timeline.times_s(new.cycle)
            self._arrived(new.outcome, time_s, played=new.played, larmor_hz=truth)
            self.pacer.measure(new.cycle)
            self._heard_s = self._now_s()
        return bool(len(new.outcome))

    def _larmor_hz(self, job_id: str, first: int, shots: int) -> Floats | None:
        """Only a twin knows."""
        return None

    def _ready_job(self) -> TrackingJob:
        """The job that waits for an order. A new one, if the last has ended or is used up."""
        if self._job and self._reader.count >= self.job_shots:
            self._notes += ("The shots paused for a new job, as the last was full.",)
            self._end_job()
        if self._job and not self._job.alive():
            self._end_job()
        if self._job is None:
            if self.connection.machine is None:
                raise BackendError("there is no open machine")
            machine, timeout_s = self.connection.machine, self._opx.timeout_s
            self._job = TrackingJob(machine, self._program, self.clock, timeout_s)
            self._reader, self._limit = ShotReader(self._job.job, self._drive.element), 0
            self._job.wait_for_start()
            self._timeline.new_job()
        return self._job

    def _end_job(self) -> None:
        """If the connection is what failed, the job ends by itself."""
        job, self._job = self._job, None
        if job:
            with suppress(BackendError), talking():
                job.end(self._period_s if self._reader.count < self._limit else 0)

    def _now_s(self) -> float:
        return self.clock.now_s() - self._opened_s

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            with talking():
                yield
        except BaseException:
            self._end_job()
            raise
