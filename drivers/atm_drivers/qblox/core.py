"""Sequencers as they run: a classical processor that feeds a queue of real-time instructions."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple, Protocol

from atm_drivers.qblox.q1asm import LINQ_NS, MAX_NCO_HZ, QUEUE, UNITS_PER_HZ
from atm_drivers.qblox.translation import Steps, translate

UNDERFLOW = "SEQUENCE_PROCESSOR_RT_EXEC_COMMAND_UNDERFLOW"
_ILLEGAL, _OVERFLOW = (
    "SEQUENCE_PROCESSOR_Q1_ILLEGAL_INSTRUCTION",
    "SEQUENCE_PROCESSOR_DATA_OVERFLOW",
)
_HEAD_START_NS = 40
_VALID = 2


class Fault(Exception):
    def __init__(self, flag: str, reason: str) -> None:
        super().__init__(reason)
        self.flag = flag
        """The status flag of a real sequencer."""


class Burst(NamedTuple):
    steps: Steps
    start_ns: int
    nco_hz: float
    markers: int

    @property
    def end_ns(self) -> int:
        return self.start_ns + len(self.steps.levels) * self.steps.step_ns


class Wiring(Protocol):
    """What lies outside the sequencers."""

    def play(self, core: "Core", burst: Burst) -> None: ...

    def acquire(self, core: "Core") -> tuple[int, int]:
        """The bit of `core.acquiring`, and when its integration ends."""

    def receivers(self, core: "Core") -> Iterable["Core"]:
        """Those that the id `core.sends` is routed to."""


class Core:
    """One run of a program. It goes as far as it can, which may be well ahead of the others."""

    def __init__(
        self, text: str, registers: list[int], wiring: Wiring, start_ns: int = 0, nco_hz: float = 0
    ) -> None:
        self.registers, self._wiring = registers, wiring
        self.time_ns = start_ns - _HEAD_START_NS
        """The classical processor's."""
        self.end_ns = start_ns
        """When the queue runs dry."""
        self.offset = self.next_offset = self.strongest = 0j
        self.markers = self.next_markers = self.sends = 0
        self.nco_hz = self._next_nco_hz = nco_hz
        self.acquiring = (0, 0, 0)
        """The acquisition, the bin and the start."""
        self.fault: Fault | None = None
        self.waits_for: str | None = "start"
        self._queued: deque[int] = deque(maxlen=QUEUE)
        self._popped: deque[int] = deque(maxlen=QUEUE)
        self._inbox: deque[tuple[int, int, int]] = deque()
        self._run = translate(text)(self, registers)

    def resume(self) -> None:
        try:
            self.waits_for = next(self._run, None)
        except Fault as fault:
            self.fail(fault)

    def fail(self, fault: Fault) -> None:
        self.fault, self.waits_for = fault, None

    def receive(self, time_ns: int, key: int, value: int) -> None:
        late = sum(popped > time_ns for popped in self._popped) if self.time_ns > time_ns else 0
        if self.waits_for and len(self._inbox) + late >= QUEUE:
            self.fail(Fault(_OVERFLOW, f"more than {QUEUE} outcomes wait to be read"))
        elif self.waits_for:
            self._inbox.append((time_ns, key, value))
            if self.waits_for == "pop":
                self.resume()

    # The translated program calls the rest.

    def queue(self, duration_ns: int) -> int:
        """Returns when the instruction starts."""
        if self.time_ns > (start_ns := self.end_ns):
            reason = f"the real-time queue runs dry for {self.time_ns - start_ns} ns"
            raise Fault(UNDERFLOW, reason)
        if len(self._queued) == QUEUE and self._queued[0] > self.time_ns:
            self.time_ns = self._queued[0]
        self._queued.append(start_ns)
        self.end_ns += duration_ns
        return start_ns

    def repeat(self, count: int, duration_ns: int, cost_ns: int) -> None:
        """Once the queue holds only these, and they take longer to play than to queue, skip on."""
        single = count if cost_ns > duration_ns else min(count, QUEUE + 1)
        for _ in range(single):
            self.time_ns += cost_ns
            self.queue(duration_ns)
        if more := count - single:
            self.end_ns += more * duration_ns
            oldest_ns = self.end_ns - QUEUE * duration_ns
            self._queued.extend(range(oldest_ns, self.end_ns, duration_ns))
            self.time_ns = max(self.time_ns + more * cost_ns, oldest_ns - duration_ns)

    def update(self, duration_ns: int) -> int:
        start_ns = self.queue(duration_ns)
        self._apply(self.next_offset)
        return start_ns

    def play(self, steps: Steps) -> None:
        start_ns = self.end_ns
        self.repeat(len(steps.levels), steps.step_ns, steps.cost_ns)
        self._apply(steps.levels[len(steps.levels) // 2])
        self.offset = self.next_offset = steps.levels[-1]
        self._wiring.play(self, Burst(steps, start_ns, self.nco_hz, self.markers))

    def set_frequency(self, units: int) -> None:
        if abs(units) > MAX_NCO_HZ * UNITS_PER_HZ:
            raise Fault(_ILLEGAL, f"the NCO cannot play {units / UNITS_PER_HZ:.0f} Hz")
        self._next_nco_hz = units / UNITS_PER_HZ

    def shift(self, count: int) -> int:
        if not 0 <= count < 32:
            raise Fault(_ILLEGAL, f"a shift by {count} is not defined")
        return count

    def pop(self, key: int) -> Generator[str, None, int]:
        """Entries of other ids are thrown away."""
        while True:
            while not self._inbox:
                yield "pop"
            time_ns, found, value = self._inbox.popleft()
            self.time_ns = max(self.time_ns, time_ns)
            self._popped.append(self.time_ns)
            if found == key:
                return value

    def run_out(self) -> None:
        raise Fault(_ILLEGAL, "the program has no stop")

    def _apply(self, offset: complex) -> None:
        self.offset, self.markers, self.nco_hz = offset, self.next_markers, self._next_nco_hz
        if abs(offset) > abs(self.strongest):
            self.strongest = offset


def synchronise(cores: Sequence[Core]) -> None:
    """Let all of them go on from `wait_sync` at once."""
    end_ns = max(core.end_ns for core in cores)
    for core in cores:
        core.time_ns = core.end_ns = end_ns
        core.resume()


def advance(cores: Sequence[Core], wiring: Wiring, until_ns: float = math.inf) -> None:
    """Take the acquisitions that start by `until_ns` in their order, and deliver the bits."""
    while reading := [core for core in cores if core.waits_for == "acquire"]:
        reader = min(reading, key=lambda core: core.acquiring[2])
        if reader.acquiring[2] > until_ns:
            break
        bit, end_ns = wiring.acquire(reader)
        for receiver in wiring.receivers(reader):
            receiver.receive(end_ns + LINQ_NS, reader.sends, bit | _VALID)
        reader.resume()
    for core in cores:
        if core.waits_for == "pop" and core.end_ns < until_ns:
            core.fail(Fault(UNDERFLOW, "the real-time queue runs dry, as no outcome arrives"))
