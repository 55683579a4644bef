"""The `[qblox]` section."""

import ipaddress
from collections.abc import Iterator
from itertools import combinations, product
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field

from atm_tracker.driver_api import (
    Config,
    Count,
    Flag,
    Frequency,
    Number,
    Problem,
    Section,
    hz,
    quantity,
)

Module = Literal["QCM", "QCM-RF", "QRM", "QRM-RF"]
OUTPUTS: dict[Module, int] = {"QCM": 4, "QCM-RF": 2, "QRM": 2, "QRM-RF": 1}
SEQUENCERS = 6
_FIRST_OWN_ID = 128


def _ip_address(text: str) -> str:
    try:
        return str(ipaddress.IPv4Address(text))
    except ValueError:
        raise ValueError(
            f'{text[:40]!r} must be an IP address, such as "192.168.0.2". '
            "For a name, Qblox's driver would search the network."
        ) from None


Slot = Annotated[Count, Field(ge=1, le=20)]
Level = Annotated[Number, Field(ge=-1, le=1)]
Markers = Annotated[Count, Field(le=15)]


class Place(NamedTuple):
    slot: int
    sequencer: int

    def __str__(self) -> str:
        return f"module{self.slot}.sequencer{self.sequencer}"


class Part(Section):
    """One sequencer, and the sockets that it uses."""

    module: Module
    slot: Slot
    sequencer: Annotated[Count, Field(lt=SEQUENCERS)] = 0
    output: Count = 0

    @property
    def place(self) -> Place:
        return Place(self.slot, self.sequencer)

    @property
    def rf(self) -> bool:
        return self.module.endswith("RF")

    @property
    def outputs(self) -> dict[int, str]:
        """The paths on each output, in the words of `connect_outN`."""
        return {self.output: "I"}

    @property
    def switch(self) -> int:
        """The marker bit that lets an RF module's signal out."""
        if not (self.rf and self.outputs):
            return 0
        return 1 << self.output if self.module == "QCM-RF" else 2


class Mixed(Part):
    """A part whose signal an LO may shift: the module's own, or that of an outside IQ mixer."""

    lo_hz: Frequency | None = None
    markers: Markers = 0

    @property
    def outputs(self) -> dict[int, str]:
        if self.rf:
            return {self.output: "IQ"}
        return {self.output: "I", self.output + 1: "Q"} if self.lo_hz else {self.output: "I"}

    @property
    def oscillator(self) -> str | None:
        """What the names of the module's LO parameters begin with."""
        return {"QCM-RF": f"out{self.output}_lo", "QRM-RF": "out0_in0_lo"}.get(self.module)


class DriveSection(Mixed):
    module: Module = "QCM-RF"
    slot: Slot = 2
    amplitude: Annotated[Number, Field(gt=0, le=1)] = 0.5


class SensorSection(Mixed):
    module: Literal["QRM", "QRM-RF"] = "QRM"
    slot: Slot = 4
    input: Annotated[Count, Field(le=1)] = 0
    frequency_hz: Frequency | None = None
    amplitude: Annotated[Number, Field(ge=0, le=1)] = 0.0
    rotation: Annotated[Number, Field(ge=0, le=360)] = 0.0

    @property
    def outputs(self) -> dict[int, str]:
        return super().outputs if self.amplitude else {}

    @property
    def inputs(self) -> tuple[int, ...]:
        """Those of the paths I and Q."""
        return (0, 1) if self.lo_hz and not self.rf else (self.input,)

    @property
    def nco_hz(self) -> float:
        return (self.frequency_hz or 0.0) - (self.lo_hz or 0.0)


class GateSection(Part):
    module: Literal["QCM", "QRM"] = "QCM"
    initialize: Level = 0.0
    probe: Level = 0.0
    read: Level = 0.0


class QbloxSection(Section):
    address: Annotated[str, AfterValidator(_ip_address)] | None = None
    timeout_s: Annotated[float, quantity("time", 0.1, 3600)] = 5.0
    block_s: Annotated[float, quantity("time", 1e-3, 60)] | None = None
    step_s: Annotated[float, quantity("time", 12e-9, 1e-6)] | None = None
    set_lo: Flag = False
    feedback_id: Annotated[Count, Field(ge=16, le=255)] | None = None
    drive: DriveSection = DriveSection()
    sensor: SensorSection = SensorSection()
    gates: Annotated[tuple[GateSection, ...], Field(max_length=8)] = ()
    twin_round_trip_s: Annotated[float, quantity("time", 1e-5, 1)] = 4e-3

    @property
    def parts(self) -> dict[str, Part]:
        """By their keys. The drive is the first, and the sensor the second."""
        gates = {f"qblox.gates.{n}": gate for n, gate in enumerate(self.gates)}
        return {"qblox.drive": self.drive, "qblox.sensor": self.sensor, **gates}

    @property
    def outcome_id(self) -> int:
        """The LINQ id. By default each readout sequencer of a cluster has its own."""
        slot, sequencer = self.sensor.place
        return self.feedback_id or _FIRST_OWN_ID + (slot - 1) * SEQUENCERS + sequencer

    def problems(self, config: Config) -> Iterator[Problem]:
        if config.backend.kind != "qblox":
            return
        for key, part in self.parts.items():
            yield from _socket_problems(key, part)
        yield from _tone_problems(self.sensor)
        for (_, first), (key, second) in combinations(self.parts.items(), 2):
            yield from _clashes(key, first, second, "each needs its own.")
        if (step_hz := config.loop.resolution_hz or 1) % 0.25:
            message = f"{hz(step_hz)} must be a multiple of the NCO's step, 0.25 Hz."
            yield Problem(("loop.resolution",), message)
        if self.step_s and abs(self.step_s / 4e-9 - round(self.step_s / 4e-9)) > 1e-6:
            yield Problem(("qblox.step",), f"{self.step_s * 1e9:g} ns must be a multiple of 4 ns.")

    def conflicts(self, config: Config, other: Config) -> Iterator[Problem]:
        theirs, qubit = other.section(QbloxSection), config.qubit
        for key in ("address", "timeout_s", "twin_round_trip_s"):
            if getattr(self, key) != getattr(theirs, key):
                message = "must be the same, as the qubits share one cluster."
                yield Problem((f"qblox.{key.removesuffix('_s')}",), message)
        if self.outcome_id == theirs.outcome_id and self.sensor.place != theirs.sensor.place:
            yield Problem(("qblox.feedback_id",), f"both have {self.outcome_id}. Leave it out.")
        tones_hz = self.sensor.frequency_hz, theirs.sensor.frequency_hz
        apart = qubit.shares_sensor(other.qubit) or (all(tones_hz) and len(set(tones_hz)) == 2)
        advice = "give them the same qubit.sensor, so that they take turns, or different tones."
        for (key, first), second in product(self.parts.items(), theirs.parts.values()):
            remedy = "each needs its own."
            if first is self.drive and second is theirs.drive:
                turns = "give them the same qubit.line, so that they take turns."
                remedy = "" if qubit.shares_line(other.qubit) else turns
            elif first is self.sensor and second is theirs.sensor:
                remedy = "" if apart else advice
            yield from _clashes(key, first, second, remedy)
        same_input = set(self.sensor.inputs) & set(theirs.sensor.inputs)
        if self.sensor.slot == theirs.sensor.slot and same_input and not apart:
            yield Problem(("qblox.sensor.input",), f"both use in{min(same_input)}: {advice}")


def _socket_problems(key: str, part: Part) -> Iterator[Problem]:
    if part.outputs and max(part.outputs) >= (count := OUTPUTS[part.module]):
        needs = " and ".join(f"out{number}" for number in part.outputs)
        message = f"it needs {needs}, and a {part.module} ends at out{count - 1}."
        yield Problem((f"{key}.output",), message)
    if isinstance(part, Mixed) and part.rf:
        if not (part.lo_hz and 2e9 <= part.lo_hz <= 18e9 and part.lo_hz.is_integer()):
            given = hz(part.lo_hz, None) if part.lo_hz else "none"
            message = f"a {part.module} needs a whole number of Hz from 2 to 18 GHz, not {given}."
            yield Problem((f"{key}.lo",), message)
        if part.markers & 3:
            message = f"{part.markers} must be 0, 4, 8 or 12: the low bits work the RF switches."
            yield Problem((f"{key}.markers",), message)


def _tone_problems(sensor: SensorSection) -> Iterator[Problem]:
    if bool(sensor.frequency_hz) != bool(sensor.amplitude) or (
        sensor.lo_hz and not sensor.frequency_hz
    ):
        message = "a readout tone needs both a frequency and an amplitude."
        yield Problem(("qblox.sensor.frequency", "qblox.sensor.amplitude"), message)
    elif abs(sensor.nco_hz) > 500e6:
        message = f"the NCO would be at {hz(sensor.nco_hz)}. It reaches 500 MHz either side of lo."
        yield Problem(("qblox.sensor.frequency", "qblox.sensor.lo"), message)
    if sensor.input and sensor.lo_hz:
        yield Problem(("qblox.sensor.input",), "1 must be 0 where there is an LO.")


def _clashes(key: str, first: Part, second: Part, remedy: str) -> Iterator[Problem]:
    """`remedy` is for an output that both use, and empty if they may."""
    if first.slot != second.slot:
        return
    shared = first.outputs.keys() & second.outputs.keys()
    if first.module != second.module:
        message = f"slot {first.slot} cannot be both a {first.module} and a {second.module}."
        yield Problem((f"{key}.module",), message)
    elif first.place == second.place:
        yield Problem((f"{key}.sequencer",), f"{first.place} is used twice: each needs its own.")
    elif shared and remedy:
        message = f"out{min(shared)} of slot {first.slot} is used twice: {remedy}"
        yield Problem((f"{key}.output",), message)
    elif shared and getattr(first, "lo_hz", None) != getattr(second, "lo_hz", None):
        yield Problem((f"{key}.lo",), f"out{min(shared)} of slot {first.slot} has only one LO.")
