"""Qblox's `Cluster` on its dummy transport, which here runs the programs. There is no socket.

The dummy keeps settings, registers and bins. We replace some of its handlers, by private names.
"""

import json
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

from qblox_instruments import Cluster, ClusterType

from atm_drivers.qblox.config import SEQUENCERS, Mixed, Place
from atm_drivers.qblox.core import Burst, Core, advance, synchronise
from atm_drivers.qblox.q1asm import Invalid
from atm_drivers.qblox.translation import translate
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.qblox.sequencer import TwinSequencer
from atm_drivers.twins.qblox.spin import Spin
from atm_tracker.driver_api import Config, Options

_NUMBERS = count(1)
# The driver's codes: what it adds to an id, a module's two routers, and where the first sends to.
_ID_BASE, _GATHER, _SCATTER, _OWN_MODULE, _BACKPLANE = 1024, 1, 2, 1, 2


class ClusterTwin:
    """It has the modules that the configs name. Every command takes a whole round trip."""

    def __init__(self, configs: Sequence[Config], options: Options) -> None:
        self.clock = VirtualClock(options.real_time)
        self.spins = [Spin(config, options) for config in configs]
        parts = [part for spin in self.spins for part in spin.qblox.parts.values()]
        kinds = {p.slot: ClusterType[f"CLUSTER_{p.module.replace('-', '_')}"] for p in parts}
        self.cluster = Cluster(f"atm_tracker_twin{next(_NUMBERS)}", dummy_cfg=kinds)
        self.sequencers: dict[Place, TwinSequencer] = {}
        self.routes: dict[tuple[int, int, int], int] = {}
        """Each mask, by slot, router and id. Slot 0 is the backplane."""
        self.commands: deque[str] = deque(maxlen=10_000)
        self._driven = {spin.qblox.drive.place: spin for spin in self.spins}
        self._sensed = {spin.qblox.sensor.place: spin for spin in self.spins}
        self._running: dict[Core, TwinSequencer] = {}
        self._round_trip_s = self.spins[0].qblox.twin_round_trip_s
        for spin in self.spins:  # as the lab would have
            for part in spin.qblox.parts.values():
                if isinstance(part, Mixed) and part.oscillator and not spin.qblox.set_lo:
                    module = self.cluster.modules[part.slot - 1]
                    module.parameters[f"{part.oscillator}_freq"](part.lo_hz)
                    module.parameters[f"{part.oscillator}_en"](True)
        transport = self.cluster._transport
        dummies = {0: transport} | {slot: transport.get_module_transport(slot) for slot in kinds}
        self._loops = {dummy.loop for dummy in dummies.values()}
        for slot, dummy in dummies.items():
            self._attach(slot, dummy)

    def close(self) -> None:
        if Cluster.is_valid(self.cluster):
            self.cluster.close()
        for loop in self._loops:  # The driver leaves them open. One that runs is shared.
            if not loop.is_running():
                loop.close()

    def play(self, core: Core, burst: Burst) -> None:
        if spin := self._driven.get((sequencer := self._running[core]).place):
            spin.drive(sequencer, burst)

    def acquire(self, core: Core) -> tuple[int, int]:
        sequencer, (acquisition, number, start_ns) = self._running[core], core.acquiring
        spin, unit = self._sensed.get(sequencer.place), sequencer.acq["th_acq"]
        length_ns = unit["non_weighed_integration_len"]
        total = length_ns * spin.signal(sequencer, core, length_ns) if spin else 0j
        turned = unit["rotation_matrix_a11"] * total.real + unit["rotation_matrix_a12"] * total.imag
        sequencer.fill(acquisition, number, bit := int(turned >= unit["discr_threshold"]))
        return bit, start_ns + length_ns

    def receivers(self, core: Core) -> list[Core]:
        source, key = self._running[core].place.slot, core.sends
        way = self.routes.get((source, _GATHER, key))
        # Of the backplane's routers it asks only that the source's first one knows the id.
        onward = way == _BACKPLANE and (0, _first_router(source), key) in self.routes
        return [
            other
            for other, sequencer in self._running.items()
            if (onward or (way == _OWN_MODULE and sequencer.place.slot == source))
            and self.routes.get((sequencer.place.slot, _SCATTER, key), 0)
            >> sequencer.place.sequencer
            & 1
        ]

    def _command(self, parse: Callable[[str], Any], text: str) -> Any:
        if "ERRor" not in text:  # The driver asks only its dummy for errors after each command.
            self.commands.append(text)
            self.clock.sleep(self._round_trip_s)
            self._advance()
        return parse(text)

    @property
    def _now_ns(self) -> int:
        return round(self.clock.now_s() * 1e9)

    def _advance(self) -> None:
        if not self._running:
            return
        now_ns, synced = self._now_ns, []
        for core, sequencer in self._running.items():
            if core.waits_for == "sync":
                if sequencer.synced:
                    synced.append(core)
                else:
                    synchronise([core])
        if synced:
            for sequencer in self.sequencers.values():
                sequencer.read_settings()
            if len(synced) >= sum(sequencer.synced for sequencer in self.sequencers.values()):
                synchronise(synced)
        advance(list(self._running), self, now_ns)
        for sequencer in self._running.values():
            sequencer.settle(now_ns)
        self._running = {c: s for c, s in self._running.items() if s.state == "RUNNING"}

    def _attach(self, slot: int, dummy: Any) -> None:
        def route(params: list[str], args: list[str], data: bytes) -> None:
            for entry in json.loads(dummy._decode_bin(data)):
                for key in entry["event_id"]:
                    self.routes[slot, entry["router_id"], key - _ID_BASE] = entry["mask"]

        def forget_routes(*_: Any) -> None:
            self.routes = {
                key: mask for key, mask in self.routes.items() if slot not in (0, key[0])
            }

        def on_sequencer(command: str, params: list[str], args: list[str], data: bytes) -> None:
            sequencer = self.sequencers[Place(slot, int(params[0]))]
            try:
                dummy._data_out = self._do(sequencer, command, data and dummy._decode_bin(data))
            except Invalid as reason:
                dummy._asm_log = str(reason)
                dummy._system_error.append(f"{sequencer.place}: {reason}")

        dummy._cmd_hist = deque(maxlen=1)
        dummy._parse_cmd = partial(self._command, dummy._parse_cmd)
        dummy._cmds |= {"ROUter:CONFiguation": route, "ROUter:CONFiguation:RST": forget_routes}
        if slot:
            for place in (Place(slot, index) for index in range(SEQUENCERS)):
                self.sequencers[place] = TwinSequencer(place, dummy)
            for command in ("PROGram", "ARM", "START", "STOP", "STATE?", "CLR:FLAGS"):
                dummy._cmds[f"SEQuencer#:{command}"] = partial(on_sequencer, command)

    def _do(self, sequencer: TwinSequencer, command: str, data: bytes) -> str:
        if command in ("PROGram", "ARM") and sequencer.state == "RUNNING":
            raise Invalid("it is running")
        if command == "PROGram":
            translate(data.decode())
            sequencer.program = data.decode()
        elif command == "ARM":
            sequencer.state = "ARMED"
        elif command == "START":
            if sequencer.state != "ARMED":
                raise Invalid("it is not armed")
            if spin := self._sensed.get(sequencer.place):
                spin.begin()
            self._running[core := sequencer.start(self, self._now_ns)] = sequencer
            core.resume()
        elif command == "STOP":
            sequencer.stop()
        elif command == "CLR:FLAGS":
            sequencer.clear_flags()
        return sequencer.status()


def _first_router(slot: int) -> int:
    return (1, 3, 5, 6, 7)[(slot - 1) // 4]
