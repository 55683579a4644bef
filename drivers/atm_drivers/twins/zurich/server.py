"""What zhinst-toolkit needs of `zhinst.core.ziDAQServer`, with one instrument and no socket."""

import json
import math
from collections import deque
from typing import Any

import zhinst.core

from atm_drivers.sequencer.clock import Clock
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.zurich.firmware import Firmware
from atm_drivers.twins.zurich.nodes import STRING, VECTOR, Node
from atm_drivers.zurich.keys import ZurichKeys
from atm_tracker.driver_api import Config, Options


class DataServer(Clock):
    """Each call that waits for the instrument takes `round_trip_s`.

    It runs one channel. Those of several qubits share a `clock`, and on one instrument `values`.
    It is its driver's clock too, as the shots are worked out while the host waits.
    """

    host, port = "twin", 0

    def __init__(
        self,
        config: Config,
        options: Options,
        clock: VirtualClock | None = None,
        values: dict[str, Any] | None = None,
    ) -> None:
        zurich = config.section(ZurichKeys)
        self.serial, self.firmware = zurich.serial or "dev1234", Firmware(config, options, values)
        self.nodes, self.values = self.firmware.nodes, self.firmware.values
        self.wiring = self.firmware.wiring
        self.round_trip_s = zurich.twin_round_trip_s
        self.read_skew_s = 0.0
        """The time from one node of a `get` to the next."""
        self.labone = zhinst.core.__version__
        self.status_flags = 0
        """As in /zi/devices. Bits 4 to 7 tell of firmware that does not match LabOne."""
        self._clock = clock or VirtualClock(options.real_time)
        self._stalls: list[tuple[float, float]] = []
        self._under_way: deque[tuple[str, Any, float]] = deque()  # writes, and when each arrives
        self._connected = True

    def now_s(self) -> float:
        return self._clock.now_s()

    def sleep(self, duration_s: float) -> None:
        self.sleep_until(self.now_s() + duration_s)

    def sleep_until(self, time_s: float) -> None:
        """The shots are worked out during the host's wait for them, so that real time is kept."""
        time_s = max(time_s, self.now_s())
        self._deliver(time_s)
        self.firmware.playback.advance(time_s)
        self._clock.sleep(time_s - self.now_s())

    def stall(self, at_s: float, duration_s: float) -> None:
        """The first exchange after `at_s` hangs this long, while the instrument plays on."""
        self._stalls = sorted([*self._stalls, (at_s, duration_s)])

    def connect(self) -> None:
        self._connected = True

    def disconnect(self) -> None:
        """Every call fails until `connect`. The instrument does not notice."""
        self._connected = False

    def listNodesJSON(self, path: str, *_: Any, **__: Any) -> str:
        nodes = {f"/{self.serial}/{name}": node for name, node in self.nodes.items()}
        nodes["/zi/about/fullversion"] = Node(STRING, False)
        tree = {
            name: {
                "Node": name.upper(),
                "Description": "",
                "Properties": "Read, Write" if node.writable else "Read",
                "Type": node.kind,
                "Unit": "None",
            }
            for name, node in nodes.items()
            if name.startswith(path.rstrip("*"))
        }
        return json.dumps(tree)

    def getString(self, path: str) -> Any:
        """From the data server's own copy, which takes no trip to the instrument."""
        self._reach()
        device = {"INTERFACE": "1GbE", "STATUSFLAGS": self.status_flags}
        year, month = self.labone.split(".")[:2]
        about = {
            "/zi/about/dataserver": "ziDataServer",
            "/zi/about/version": f"{year}.{month:0>2}",
            "/zi/about/fullversion": self.labone,
            "/zi/devices": json.dumps({self.serial.upper(): device}),
            "/zi/devices/connected": self.serial,
        }
        return about[path.lower()] if path.lower() in about else self._read(path)

    getInt = getDouble = getString

    def get(self, paths: str, **_: Any) -> dict[str, Any]:
        self._reach(self.round_trip_s / 2)
        reply: dict[str, Any] = {}
        for path in paths.split(","):
            value = self._read(path)
            vector = self.nodes[self._local(path)].kind == VECTOR
            reply[path] = (
                [{"timestamp": 0, "vector": value}]
                if vector
                else {"timestamp": [0], "value": [value]}
            )
            self._clock.sleep(self.read_skew_s)
        self._clock.sleep(self.round_trip_s / 2)
        return reply

    def set(self, path: Any, value: Any = None) -> None:
        self._reach()
        for name, new in [(path, value)] if isinstance(path, str) else path:
            self._write(name, new)

    setVector = set

    def syncSetInt(self, path: str, value: int) -> int:
        self._reach(self.round_trip_s / 2)
        self._write(path, value)
        reply = int(self.values[self._local(path)])
        self._clock.sleep(self.round_trip_s / 2)
        return reply

    def sync(self) -> None:
        """It waits for every instrument on the server, and the twin's lab has a busy one."""
        raise RuntimeError("Timeout during sync of device")

    def _reach(self, after_s: float = 0) -> None:
        if not self._connected:
            raise RuntimeError("Connection invalid")
        if self._stalls and self.now_s() >= self._stalls[0][0]:
            after_s += self._stalls.pop(0)[1]
        self._clock.sleep(after_s)

    def _local(self, path: str) -> str:
        return path.lower().removeprefix(f"/{self.serial}/")

    def _read(self, path: str) -> Any:
        self._deliver(self.now_s())
        return self.firmware.read(self._local(path), self.now_s())

    def _write(self, path: str, value: Any) -> None:
        """Only a running program can tell that a write takes half a round trip to arrive."""
        name = self._local(path)
        if self.firmware.is_live(name):
            self._under_way.append((name, value, self.now_s() + self.round_trip_s / 2))
        else:
            self._deliver(math.inf)
            self.firmware.write(name, value, self.now_s())

    def _deliver(self, until_s: float) -> None:
        while self._under_way and self._under_way[0][2] <= until_s:
            self.firmware.write(*self._under_way.popleft())
