"""The twins for several qubits: one of each instrument, wired to each qubit in its turn."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.group import QcodesGroup
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.qcodes.backend import TwinBackend, serve_twin, station_of, with_stand_ins
from atm_drivers.twins.qcodes.scpi import Server
from atm_drivers.twins.qcodes.wiring import TwinWiring
from atm_tracker.driver_api import Config, Options, errors_prefixed


class _ActiveWiring:
    """Stands for the wiring of the qubit that last had its turn."""

    def __init__(self, wirings: list[TwinWiring]) -> None:
        vars(self).update(wirings=wirings)

    def __getattr__(self, name: str) -> Any:
        return getattr(max(self.wirings, key=lambda wiring: wiring.last_turn), name)

    def __setattr__(self, name: str, value: Callable[..., Any]) -> None:
        for wiring in self.wirings:
            setattr(wiring, name, value)


def open_group(qubits: Mapping[str, Config], options: Options) -> QcodesGroup:
    wirings, stations, clock = {}, {}, VirtualClock(options.real_time)
    for name, config in qubits.items():
        with errors_prefixed(name):
            wirings[name], stations[name] = TwinWiring(config, options, clock), station_of(config)
    with ExitStack() as resources:
        servers, redirected = dict[str, Server](), {}
        for instrument, entry in (item for each in stations.values() for item in each.items()):
            if instrument not in servers:
                wired = [wirings[name] for name in qubits if instrument in stations[name]]
                active = cast(TwinWiring, _ActiveWiring(wired))
                servers[instrument], redirected[instrument] = serve_twin(
                    instrument, entry, active, resources
                )
        backends = {}
        for name, config in qubits.items():
            entries = {instrument: redirected[instrument] for instrument in stations[name]}
            with errors_prefixed(name):
                if config.section(QcodesSection).factory:
                    backends[name] = with_stand_ins(config, wirings[name])
                else:
                    backends[name] = TwinBackend._open(config, entries, ExitStack())
            backends[name].attach(wirings[name], servers)
            resources.push(backends[name]._resources.pop_all())
        return QcodesGroup(backends, resources.pop_all())
