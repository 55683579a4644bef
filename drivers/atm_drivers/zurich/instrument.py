"""One channel of one instrument: set it up, upload, start, read and stop."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from zhinst.toolkit import CommandTable, Session, Waveforms

from atm_drivers.zurich.channel import Channel
from atm_drivers.zurich.nodes import Nodes, tries
from atm_drivers.zurich.plan import ZurichLayout
from atm_drivers.zurich.program import Program
from atm_drivers.zurich.result_logger import ResultLogger
from atm_drivers.zurich.settings import (
    QA,
    Settings,
    awg_path,
    oscillator_index,
    output_switches,
    shared_settings,
)
from atm_tracker.driver_api import BackendError, Ints, hz

_USER_REGISTERS = 16
_READ_BACK_PATIENCE_S = 1.0
_FIRMWARE_ERRORS = "raw/error/json/errors"  # LabOne Q reads it, but it is not documented
_STATUS_BITS = {
    0: "running",
    2: "waiting for a trigger",
    3: "not ready",
    4: "waiting for synchronization with other channels",
}


class WrongFrequency(BackendError):
    """The oscillator is not where the program put it."""


class Reading(NamedTuple):
    running: bool
    registers: list[int]
    changed: list[str]
    """The nodes that are no longer as uploaded, if they were inspected."""
    logged: Ints | None
    """The QA channel's own outcomes, in the one reading that brings them."""


class Instrument:
    def __init__(self, session: Session, serial: str, plan: ZurichLayout) -> None:
        self.nodes = Nodes(session, serial)
        self.channel = Channel(self.nodes, plan)
        self.options = self.channel.options
        self.program: Program | None = None
        """What was last uploaded in full."""
        self._plan, self._zurich = plan, plan.zurich
        self._awg, qa = awg_path(plan.zurich), plan.zurich.readout == "qa"
        self._registers = [f"{self._awg}/userregs/{n}" for n in range(_USER_REGISTERS)]
        self._sequencers = [self._awg, f"{QA}/generator"][: 1 + qa]
        self._logger = ResultLogger(self.nodes) if qa else None
        reads_back = plan.zurich.hdawg and plan.zurich.read_back_frequency
        index = oscillator_index(plan.zurich, self.options)
        self._oscillator = f"oscs/{index}/freqawg" if reads_back else None
        self._uploaded: dict[str, Any] = {}
        self._scalars: list[str] = []  # those of `_uploaded` that are quick to read
        self._last: dict[str, Any] = {}  # from `poll`
        self._start_reply: int | None = None
        self._warnings = [*plan.warnings, *self.channel.version_problems()]

    def take_warnings(self) -> list[str]:
        """Each is given once."""
        warnings, self._warnings = self._warnings, []
        return warnings

    def switches(self) -> Settings:
        """Whether each of our outputs is on."""
        return self.nodes.read(output_switches(self._zurich))

    def settings(self) -> Settings:
        """What to set, or `BackendError` if that would take a change that is not ours to make."""
        return self.channel.settings()

    def upload(self, program: Program, settings: Settings) -> None:
        """Set our channel up, see that it took the values, and upload."""
        self.program = None
        cleared = self.channel.clear_leftovers()  # first: under a pipeliner, `enable` is an error
        self.stop()
        self.channel.apply(settings)
        self._load(self._awg, program.drive.elf)
        self._load_waves(program)
        if program.readout:
            self._load(f"{QA}/generator", program.readout.elf)
        # Only now: a sequencer may not be ready until its placeholders are filled.
        done = [f"{self._awg}/commandtable/status", *(f"{c}/ready" for c in self._sequencers)]
        for path in done:
            self.nodes.wait_for(path, 1)
        vectors = [f"{core}/sequencer/program" for core in self._sequencers]
        vectors.append(f"{self._awg}/commandtable/data")
        watched = [*vectors, *done, f"{self._awg}/elf/checksum", *shared_settings(self._plan)]
        self._uploaded = self.nodes.read([*watched, *cleared, *settings])
        self._scalars = [path for path in self._uploaded if path not in (*vectors, *done)]
        self.program = program

    def adjust(self, path: str, value: float) -> None:
        """Change one of our settings, which then does not count as someone else's change."""
        self.nodes.send({path: value})
        self.channel.flush()
        self._uploaded[path] = self.nodes.get(path)

    def changes(self) -> list[str]:
        """The nodes that are no longer as `upload` left them. It reads the whole program back."""
        return self._changed(self.nodes.read(self._uploaded))

    def prepare(self, registers: Sequence[int], shots: int) -> None:
        """Send the user registers. The QA channel is to log the first `shots` outcomes."""
        self.nodes.send(dict(zip(self._registers, registers, strict=True)))
        if self._logger:
            self._logger.arm(shots)

    def start(self) -> None:
        # A reply of 0 is no fault in itself: a short block may be over by then.
        self._start_reply, self._last = self.nodes.set(f"{self._awg}/enable", 1), {}

    def set_register(self, index: int, value: int) -> None:
        """It returns at once, and the value is there before any later `poll`."""
        self.nodes.send({self._registers[index]: value})

    def poll(self, inspect: bool = False) -> Reading:
        """One round trip, which the running program does not notice."""
        paths = [f"{self._awg}/enable", *self._registers]
        paths += [self._oscillator] if self._oscillator else []
        paths += self._logger.paths() if self._logger else []
        self._last = values = self.nodes.read(paths + (self._scalars if inspect else []))
        return Reading(
            bool(values[paths[0]]),
            [int(values[path]) for path in self._registers],
            self._changed(values) if inspect else [],
            self._logger.take(values) if self._logger else None,
        )

    def logged(self) -> Ints | None:
        """Wait for the QA channel's outcomes, if they were all played and no `poll` had them."""
        return self._logger.wait() if self._logger else None

    def confirm_frequency(self, carrier: int) -> None:
        """After the program's end, see that an HDAWG's oscillator is where the last shot put it."""
        if not self._oscillator:
            return
        wanted_hz, found_hz = self._plan.oscillator_hz(carrier), self._last.get(self._oscillator)
        for _ in tries(_READ_BACK_PATIENCE_S):
            if found_hz is not None and is_near(found_hz, wanted_hz):
                return
            found_hz = self.nodes.get(self._oscillator)
        raise WrongFrequency(
            f"the sequencer set its oscillator to {hz(wanted_hz, 9)}, but {self._oscillator} shows "
            f"{hz(found_hz or 0.0, 9)}, so the recorded carriers would be wrong. If a spectrum "
            "analyser shows that the drive does move, set zurich.read_back_frequency = false"
        )

    def diagnosis(self) -> str:
        """What the instrument can tell of why a program is overdue."""
        status = int(self.nodes.get(f"{self._awg}/sequencer/status"))
        states = [state for bit, state in _STATUS_BITS.items() if status >> bit & 1] or ["idle"]
        text = f"The sequencer is {' and '.join(states)}, and answered {self._start_reply} to start"
        with suppress(RuntimeError, BackendError, ValueError, LookupError, TypeError):
            newest = json.loads(self.nodes.get(_FIRMWARE_ERRORS))["messages"][-1]
            text += f". The instrument's last error: {newest['message']:.300}"
        return text

    def stop(self) -> None:
        for core in self._sequencers:
            self.nodes.set(f"{core}/enable", 0)

    def release(self, switches: Settings) -> None:
        """Stop, and put our outputs' switches back."""
        self.stop()
        for path, value in switches.items():
            self.nodes.set(path, int(value))

    def _changed(self, values: Mapping[str, Any]) -> list[str]:
        return [
            path
            for path, then in self._uploaded.items()
            if path in values and not np.array_equal(values[path], then)
        ]

    def _load(self, core: str, elf: bytes) -> None:
        """The very bytes that were checked. The reset keeps an old "ready" from counting."""
        self.nodes.set(f"{core}/reset", 1)
        self.nodes.wait_for(f"{core}/ready", 0)
        self.nodes.device[f"{core}/elf/data"](elf)

    def _load_waves(self, program: Program) -> None:
        device, channel = self.nodes.device, self._zurich.channel
        awg = device.awgs[channel] if self._zurich.hdawg else device.sgchannels[channel].awg
        waveforms = Waveforms()
        for index, samples in enumerate(program.waves):
            waveforms[index] = samples
        awg.write_to_waveform_memory(waveforms)
        # The table has to carry the version of the firmware's own schema.
        header = CommandTable(awg.commandtable.load_validation_schema()).header.as_dict()
        awg.commandtable.upload_to_device(program.table | {"header": header}, check_upload=False)
        self.channel.flush()


def is_near(found_hz: float, wanted_hz: float) -> bool:
    """For an oscillator's node, whose precision is not published."""
    return abs(found_hz - wanted_hz) <= 1 + 1e-6 * abs(wanted_hz)
