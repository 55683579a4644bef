"""What zhinst-toolkit needs of `zhinst.core.ziDAQServer`, with one instrument and no socket."""

import json
import re
import time
import zlib
from typing import Any

import numpy as np

from atm_drivers.twins.zurich.bench import Bench, Result
from atm_drivers.twins.zurich.nodes import DOUBLE, VECTOR, node_tree
from atm_drivers.zurich.config import ZurichSection
from atm_drivers.zurich.listing import section
from atm_drivers.zurich.settings import awg_path
from atm_tracker.backends.seam import Options
from atm_tracker.config import Config


class DataServer:
    """Each call that waits for the instrument takes `zurich.twin_round_trip`.

    The clock is virtual, unless the options ask for real time.
    """

    host, port = "twin", 0

    def __init__(self, config: Config, options: Options) -> None:
        zurich = config.section(ZurichSection)
        self.serial, self.nodes = zurich.serial or "dev1234", node_tree(zurich)
        self.values = {path: node.start for path, node in self.nodes.items()}
        self.bench = Bench(config, options, self.values)
        self._awg, self._trip_s = awg_path(zurich), zurich.twin_round_trip_s
        self._origin_s = time.perf_counter() if options.real_time else None
        self._virtual_s = 0.0
        self._started_s: float | None = None
        self._result: Result | None = None

    def now_s(self) -> float:
        return self._virtual_s if self._origin_s is None else time.perf_counter() - self._origin_s

    def sleep_until(self, time_s: float) -> None:
        """The block is worked out during the host's wait for it, so that real time is kept."""
        if self._started_s is not None:
            started_s, self._started_s = self._started_s, None
            self._result = self.bench.play(started_s)
        self._pass(time_s - self.now_s())

    def listNodesJSON(self, path: str, *_: Any, **__: Any) -> str:
        tree = {
            f"/{self.serial}/{name}": {
                "Node": f"/{self.serial}/{name}".upper(),
                "Description": "",
                "Properties": "Read, Write" if node.writable else "Read",
                "Type": node.kind,
                "Unit": "None",
            }
            for name, node in self.nodes.items()
        }
        return json.dumps({k: v for k, v in tree.items() if k.startswith(path.rstrip("*"))})

    def getString(self, path: str) -> Any:
        about = {"/zi/about/dataserver": "ziDataServer", "/zi/devices/connected": self.serial}
        return about[path] if path in about else self.values[self._local(path)]

    getInt = getDouble = getString

    def get(self, paths: str, **_: Any) -> dict[str, Any]:
        self._pass(self._trip_s / 2)
        self._catch_up()
        reply: dict[str, Any] = {}
        for path in paths.split(","):
            name = self._local(path)
            value = self.values[name]
            vector = self.nodes[name].kind == VECTOR
            reply[path] = (
                [{"timestamp": 0, "vector": value}]
                if vector
                else {"timestamp": [0], "value": [value]}
            )
        self._pass(self._trip_s / 2)
        return reply

    def set(self, path: Any, value: Any = None) -> None:
        for name, new in [(path, value)] if isinstance(path, str) else path:
            self._write(name, new)

    setVector = set

    def syncSetInt(self, path: str, value: int) -> int:
        self._pass(self._trip_s / 2)
        self._write(path, value)
        self._pass(self._trip_s / 2)
        return int(self.values[self._local(path)])

    def sync(self) -> None:
        self._pass(self._trip_s)

    def _pass(self, duration_s: float) -> None:
        if self._origin_s is None:
            self._virtual_s += max(duration_s, 0)
        elif duration_s > 0:
            time.sleep(duration_s)

    def _catch_up(self) -> None:
        self.sleep_until(0)
        if self._result and self.now_s() >= self._result.end_s:
            self.values.update(self._result.nodes)
            self._result = None

    def _local(self, path: str) -> str:
        name = path.lower().removeprefix(f"/{self.serial}/")
        if name not in self.nodes:
            raise RuntimeError(f"The path {path} was not found.")
        return name

    def _write(self, path: str, value: Any) -> None:
        if wave := re.fullmatch(rf"/{self.serial}/{self._awg}/waveform/waves/(\d+)", path):
            self.bench.load_wave(int(wave[1]), value)
            return
        name = self._local(path)
        node = self.nodes[name]
        if not node.writable:
            raise RuntimeError(f"The path {path} is read-only.")
        convert = {VECTOR: lambda vector: vector, DOUBLE: float}.get(node.kind, int)
        self.values[name] = convert(value)
        if name.endswith(("/reset", "/elf/data")):
            self._load(name.removesuffix("/reset").removesuffix("/elf/data"), value)
        elif name == f"{self._awg}/commandtable/data":
            self.bench.load_table(value)
            self.values[f"{self._awg}/commandtable/status"] = 1
        elif name == f"{self._awg}/enable":
            self.values[name] = int(bool(value and self.values[f"{self._awg}/ready"]))
            self._started_s, self._result = self.now_s() if self.values[name] else None, None

    def _load(self, core: str, value: Any) -> None:
        """A new program, or a reset. Either one clears the waveforms and the command table."""
        elf = bytes(value) if isinstance(value, bytes | np.ndarray) else b""
        self.values[f"{core}/ready"], self.values[f"{core}/enable"] = int(bool(elf)), 0
        self.values[f"{core}/sequencer/program"] = section(elf, ".c").decode() if elf else ""
        if core == self._awg:
            self._started_s = self._result = None
            self.values[f"{core}/elf/checksum"] = zlib.crc32(elf)
            self.values[f"{core}/commandtable/status"] = 0
            self.values[f"{core}/commandtable/data"] = ""
            self.bench.load_program(elf)
