"""What all the qubits on an OPX share: the machine, the program, its job and the clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.connection import Connection
from atm_drivers.opx.job import vendor_errors
from atm_drivers.opx.lab import Lab
from atm_drivers.opx.plan import OpxLayout
from atm_drivers.opx.program import TrackingProgram
from atm_drivers.opx.tracker import QuaTracker
from atm_drivers.opx.tracking_job import TrackingJob
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError, Config, Controller, FinalError, InputError


class Instrument:
    """Qubits are numbered as in `configs`. `machine` is an open one of the user's."""

    job_shots = 2**28
    """A new job follows after this many, before its item counter or the server's store is full."""

    def __init__(
        self, configs: Sequence[Config], lab: Lab, machine: Any = None, clock: Clock | None = None
    ) -> None:
        self.clock = clock or Clock()
        self.timeout_s = (opx := configs[0].section(OpxSection)).timeout_s
        self.period_s, self._opened_s = 1 / configs[0].loop.shot_rate_hz, self.clock.now_s()
        self.connection = connection = Connection(opx, machine)
        try:
            if connection.borrowed:
                connection.connect()
                lab = replace(lab, config=connection.borrowed_config())
            self.plan = OpxLayout(configs, lab)
            if not connection.borrowed:
                connection.connect()
        except BaseException:
            connection.close()
            raise
        self.pacer = self.plan.pacer()
        self.trackers: dict[int, QuaTracker] = {}
        self.ahead_s = 0.0
        """How far the shots' times have run ahead of the host's clock."""
        self._program: TrackingProgram | None = None
        self._job: TrackingJob | None = None
        self._cancelled: FinalError | None = None
        self._open, self._active = set(range(len(configs))), set[int]()

    def now_s(self) -> float:
        return self.clock.now_s() - self._opened_s

    def load(self, number: int, controller: Controller) -> None:
        """Another rule needs another program, and so a new job for all."""
        plan, loaded = self.plan, self.trackers.get(number)
        if loaded is None or loaded.shot.controller is not controller:
            tracker = QuaTracker(plan.configs[number], plan.lab_config, rule=controller)
            trackers = self.trackers | {number: tracker}
            if len(trackers) == len(plan.configs):
                self._program = plan.program([trackers[each] for each in sorted(trackers)])
            self.end_job()
            self.trackers, self.pacer = trackers, plan.pacer()
        self.connection.open(plan.qua_config, plan.lab_config, plan.drives)

    def ready_job(self, number: int) -> TrackingJob:
        """The job that takes orders. A new one, if the last has ended."""
        if self._cancelled:
            raise self._cancelled
        if self._program is None:
            raise InputError("controller: each qubit's has to be loaded before any can run.")
        if self.connection.machine is None:
            raise BackendError("there is no open machine")
        self._active.add(number)
        if self._job is None or not self._job.alive():
            machine = self.connection.machine
            self._job = TrackingJob(machine, self._program, self.clock, self.timeout_s)
            self._job.wait_for_start()
            self._job.origin_s = self.now_s() + max(self.ahead_s, 0)
        return self._job

    def end_job(self, job: TrackingJob | None = None) -> None:
        """The present job, unless `job` is an older one. Out of reach, it ends by itself."""
        if self._job and job in (None, self._job):
            job, self._job = self._job, None
            with suppress(BackendError), vendor_errors():
                job.end(self.period_s)

    def release(self, number: int) -> None:
        """Once no qubit needs the job, it ends, so that the machine's queue moves on."""
        self._active.discard(number)
        if not self._active:
            self.end_job()

    def reconnect(self) -> None:
        self._cancelled = None
        self.connection.connect()

    def close(self, number: int) -> None:
        if self._open == {number}:
            self.end_job()
            self.connection.close()
        self._open.discard(number)

    @contextmanager
    def vendor_errors(self, job: TrackingJob | None = None) -> Iterator[None]:
        """A fault spoils the job. The other qubits read its last shots, and go on in the next."""
        try:
            with vendor_errors():
                yield
        except BaseException as error:
            if isinstance(error, FinalError) and self._job and job in (None, self._job):
                self._cancelled = error
            self.end_job(job)
            raise
