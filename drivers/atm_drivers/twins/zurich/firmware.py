"""What the twin's instrument does when one of its nodes is read or written."""

import io
import json
import re
import zlib
from typing import Any

import numpy as np
from elftools.elf.elffile import ELFFile

from atm_drivers.twins.zurich.nodes import DOUBLE, FIRMWARE_ERRORS, VECTOR, node_tree
from atm_drivers.twins.zurich.playback import Playback
from atm_drivers.twins.zurich.signal_path import FROM_TABLE
from atm_drivers.twins.zurich.wiring import TwinWiring
from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.listing import section
from atm_drivers.zurich.settings import QA, awg_path
from atm_tracker.driver_api import Config, Options

_LOGGER, _GENERATOR = f"{QA}/readout/result", f"{QA}/generator"
_RUNNING, _NOT_READY, _SYNCHRONIZING = 1, 8, 16


class Firmware:
    """Where the vendor's sources leave a behaviour open, it takes the less convenient one."""

    def __init__(self, config: Config, options: Options, values: dict[str, Any] | None) -> None:
        zurich = config.section(ZurichKeys)
        self.nodes, self._awg = node_tree(zurich), awg_path(zurich)
        self.values = values or {path: node.start for path, node in self.nodes.items()}
        self.wiring = TwinWiring(config, options, self.values)
        self.playback = Playback(self.wiring, self.values, self._awg)
        self.logger_lag_reads = 1
        """How many more reads the result logger still looks busy after its last readout."""
        self._logger_late = 0
        self._unfilled: set[int] = set()  # the program's placeholders

    def read(self, name: str, time_s: float) -> Any:
        self.playback.advance(time_s)
        value = self.values[self._known(name)]
        if name.endswith("/sequencer/status"):
            return self._status(name.removesuffix("/sequencer/status"))
        if self._logger_late and name == f"{_LOGGER}/enable" and not value:
            self._logger_late -= 1
            return 1
        return [] if self._logger_late and name == f"{_LOGGER}/data/0/wave" else value

    def write(self, name: str, value: Any, time_s: float) -> None:
        self.playback.advance(time_s)
        if wave := re.fullmatch(rf"{self._awg}/waveform/waves/(\d+)", name):
            self._fill(int(wave[1]), value)
            return
        node = self.nodes[self._known(name)]
        if not node.writable:
            raise RuntimeError(f"The path {name} is read-only.")
        convert = {VECTOR: lambda vector: vector, DOUBLE: float}.get(node.kind, int)
        before, self.values[name] = self.values[name], convert(value)
        if name.endswith(("/reset", "/elf/data")):
            self._load(name.removesuffix("/reset").removesuffix("/elf/data"), value)
        elif name == f"{self._awg}/commandtable/data":
            self.wiring.load_table(value)
            self.values[f"{self._awg}/commandtable/status"] = 1
        elif name in (f"{self._awg}/enable", f"{_GENERATOR}/enable"):
            self._enable(name.removesuffix("/enable"), bool(value), time_s)
        elif name == f"{_LOGGER}/enable":
            self._logger_late = self.logger_lag_reads if value else 0
        elif name == f"{_LOGGER}/error/clear":
            self.values[f"{_LOGGER}/error/count"] = 0
        for core in (self._awg, _GENERATOR):
            if name == _mode(core, "pipeliner/mode") and before != value:
                self._load(core, None)

    def is_live(self, name: str) -> bool:
        """Whether this is a user register of a running program."""
        return "/userregs/" in name and bool(self.values[f"{self._awg}/enable"])

    def _known(self, name: str) -> str:
        if name not in self.nodes:
            raise RuntimeError(f"The path {name} was not found.")
        return name

    def _load(self, core: str, value: Any) -> None:
        """A new program, or a reset. Either one clears the waveforms and the command table."""
        staged = self.values[_mode(core, "pipeliner/mode")]
        elf = bytes(value) if isinstance(value, bytes | np.ndarray) and not staged else b""
        self.values[f"{core}/ready"], self.values[f"{core}/enable"] = int(bool(elf)), 0
        self.values[f"{core}/sequencer/program"] = section(elf, ".c").decode() if elf else ""
        if core == self._awg:
            self.playback.stop()
            self.values[f"{core}/elf/checksum"] = zlib.crc32(elf)
            self.values[f"{core}/commandtable/status"] = 0
            self.values[f"{core}/commandtable/data"] = ""
            self.wiring.load_program(elf)
            self._unfilled = _placeholders(elf) if elf else set()
            self.values[f"{core}/ready"] &= not self._unfilled

    def _fill(self, index: int, samples: Any) -> None:
        if self.values[f"{self._awg}/sequencer/program"]:
            self.wiring.load_wave(index, samples)
            self._unfilled.discard(index)
            self.values[f"{self._awg}/ready"] = int(not self._unfilled)

    def _enable(self, core: str, on: bool, time_s: float) -> None:
        if self.values[_mode(core, "pipeliner/mode")]:
            error = {"message": "The sequencer cannot be switched while its pipeliner is on."}
            self.values[FIRMWARE_ERRORS], on = json.dumps({"messages": [error]}), False
        self.values[f"{core}/enable"] = int(on and self.values[f"{core}/ready"])
        if core == self._awg and self._status(core) == _RUNNING:
            self._apply_table()
            self.playback.start(time_s)
        elif core == self._awg:
            self.playback.stop()

    def _status(self, core: str) -> int:
        if not self.values[f"{core}/ready"]:
            return _NOT_READY
        if not self.values[f"{core}/enable"]:
            return 0
        # The other sequencers never run, so one that waits for them waits for ever.
        own = _mode(core, "synchronization/enable")
        taking_part = [n for n, on in self.values.items() if "synchronization" in n and on]
        return _SYNCHRONIZING if own in taking_part and len(taking_part) > 1 else _RUNNING

    def _apply_table(self) -> None:
        """What an SG channel's table sets stays in force, and does not show in the nodes."""
        entry = json.loads(self.values[f"{self._awg}/commandtable/data"] or "{}").get("table", [{}])
        channel = FROM_TABLE + self._awg.removesuffix("/awg")
        for key, field in entry[0].items():
            if key == "oscillatorSelect":
                self.values[f"{channel}/sines/0/oscselect"] = field["value"]
            elif gain := re.fullmatch(r"amplitude(\d)(\d)", key):
                self.values[f"{channel}/awg/outputs/{gain[1]}/gains/{gain[2]}"] = field["value"]


def _placeholders(elf: bytes) -> set[int]:
    """The waveforms whose samples are not in the program."""
    sections = ELFFile(io.BytesIO(elf)).iter_sections("SHT_NOBITS")
    empty = {each.name.removeprefix(".wf_") for each in sections}
    declared = json.loads(section(elf, ".waveforms"))["waveforms"]
    return {index for index, wave in enumerate(declared) if wave["name"] in empty}


def _mode(core: str, leaf: str) -> str:
    """A node of the channel that a sequencer belongs to."""
    return f"{core.removesuffix('/awg').removesuffix('/generator')}/{leaf}"
