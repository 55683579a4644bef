"""What is behind the gateway: machines, their queues and jobs, and a virtual clock."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from atm_drivers.opx.drive import CYCLE_S
from atm_drivers.opx.interpreter import Processor, QuaFault
from atm_drivers.opx.job import Status
from atm_drivers.twins.opx.results import Result
from atm_drivers.twins.opx.spin import Spin
from atm_drivers.twins.opx.wiring import Cables, devices
from atm_tracker.driver_api import BackendError

_COMPILE_S = 0.2
_USER_CALL_S = 0.05  # Nothing steers a user's job, so it may as well get on quickly.
_KEPT_JOBS = 16
_PORTS = ("analogOutputs", "analogInputs", "digitalOutputs")


class Refusal(Exception):
    """The gateway turns a request down."""


@dataclass
class Machine:
    id: str
    config: Any
    keeps_offsets: bool
    io: list[int] = field(default_factory=lambda: [0, 0])


class SimulatedJob:
    def __init__(self, name: str, machine: Machine, program: Any, cables: Cables, io: Any) -> None:
        self.id, self.machine, self.cables, self.io = name, machine, cables, io
        self.processor = Processor(program, machine.config, cables, io)
        results = (Result(model, self.processor.kinds) for model in program.resultAnalysis.model)
        self.results = {result.name: result for result in results}
        self.steered = any(variable.isInputStream for variable in program.script.variables)
        self.status: Status = "queued"
        self.errors: list[str] = []
        self.lost_data = False
        self.arrived: dict[str, int] = {}
        """How many items of each stream have reached the server."""
        self.on_the_way: deque[tuple[float, dict[str, int]]] = deque()

    @property
    def active(self) -> bool:
        return self.status in ("queued", "running")

    def run(self, until_s: float, lag_s: float) -> None:
        try:
            self.processor.run((until_s - self.cables.start_s) / CYCLE_S)
        except (QuaFault, BackendError) as fault:
            self.status, self.errors = "failed", [str(fault)]
        end = self.processor.end
        if end is not None and self.cables.start_s + end * CYCLE_S <= until_s:
            self.status = "done"
        counts = {tag: len(items) for tag, items in self.processor.saved.items()}
        self.on_the_way.append((until_s + lag_s, counts))

    def count(self, name: str) -> int:
        return self.results[name].count(self.arrived.get(self.results[name].tag, 0))


class Cluster:
    """Time passes only by `advance`. The public attributes can be set to make it unkind."""

    def __init__(self, spins: Sequence[Spin], *, qop3: bool, real_time: bool) -> None:
        self.spins, self.qop3 = spins, qop3
        self.machines: dict[str, Machine] = {}
        self.jobs: dict[str, SimulatedJob] = {}
        self.now_s = 0.0
        self.round_trip_s = spins[0].opx.twin_round_trip_s
        self.lag_s = 0.005
        """From a save to when it can be fetched."""
        self.offsets_reset: list[str] = []
        """The machines whose closing has reset their DC offsets."""
        self._origin_s = time.perf_counter() if real_time else None
        self._made = 0

    def take_call(self) -> None:
        running = [job for job in self.jobs.values() if job.status == "running"]
        if self._origin_s is not None:
            # If the interpreter is slower than real time, it must not fall ever further behind.
            behind_s = max(time.perf_counter() - self._origin_s - self.now_s, 0)
            self.advance(min(behind_s, _USER_CALL_S) if running else behind_s)
        elif running and not any(job.steered for job in running):
            self.advance(max(self.round_trip_s, _USER_CALL_S))
        else:
            self.advance(self.round_trip_s)

    def advance(self, duration_s: float) -> None:
        self._start_jobs()
        self.now_s += duration_s
        for job in self.jobs.values():
            if job.status == "running":
                job.run(self.now_s, self.lag_s)
            while job.on_the_way and job.on_the_way[0][0] <= self.now_s:
                job.arrived = job.on_the_way.popleft()[1]
        if self._origin_s is not None:
            time.sleep(max(self._origin_s + self.now_s - time.perf_counter(), 0))

    def open(self, config: Any, *, close_others: bool, keep_offsets: bool = False) -> str:
        wanted = dict(_ports(config))
        for other in list(self.machines.values()):
            if any(
                p in wanted and not (shared and wanted[p]) for p, shared in _ports(other.config)
            ):
                if not close_others:
                    raise Refusal(f"A port is in use by the machine {other.id}.")
                self.close(other.id)
        machine = Machine(self._name("qm"), config, keep_offsets)
        self.machines[machine.id] = machine
        return machine.id

    def close(self, name: str) -> None:
        for job in self.jobs_of(name):
            self.cancel(job.id)
        if not self.machines.pop(self.machine(name).id).keeps_offsets:
            self.offsets_reset.append(name)

    def add(self, name: str, program: Any) -> str:
        machine = self.machine(name)
        cables, io = Cables(machine.config, self.spins), [0, 0] if self.qop3 else machine.io
        try:
            job = SimulatedJob(self._name("job"), machine, program, cables, io)
        except QuaFault as fault:
            raise Refusal(str(fault)) from None
        self.advance(_COMPILE_S)
        for old in [old for old in self.jobs.values() if not old.active][:-_KEPT_JOBS]:
            del self.jobs[old.id]
        self.jobs[job.id] = job
        return job.id

    def cancel(self, name: str) -> None:
        if (job := self.job(name)).active:
            job.status = "cancelled"

    def machine(self, name: str) -> Machine:
        if name not in self.machines:
            raise Refusal(f"The machine {name} is not open.")
        return self.machines[name]

    def job(self, name: str) -> SimulatedJob:
        if name not in self.jobs:
            raise Refusal(f"There is no job {name}.")
        return self.jobs[name]

    def jobs_of(self, machine: str, status: Status | None = None) -> list[SimulatedJob]:
        jobs = (job for job in self.jobs.values() if job.machine.id == machine)
        return [job for job in jobs if status in (None, job.status)]

    def _start_jobs(self) -> None:
        for name in self.machines:
            if (queue := self.jobs_of(name, "queued")) and not self.jobs_of(name, "running"):
                queue[0].status, queue[0].cables.start_s = "running", self.now_s
                for spin in self.spins:
                    spin.bursts.clear()

    def _name(self, kind: str) -> str:
        self._made += 1
        return f"{kind}-{self._made}"


def _ports(config: Any) -> Iterator[tuple[tuple[Any, ...], bool]]:
    """Each port's address, and whether it may be shared."""
    for name, device in devices(config).items():
        for slot, fem in device.fems.items():
            for _, module in fem.ListFields():
                for kind in _PORTS:
                    for number, port in getattr(module, kind).items():
                        yield (name, slot, kind, number), port.shareable
