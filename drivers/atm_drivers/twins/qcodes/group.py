"""The twins for several qubits: one of each instrument, and a bench for each qubit."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, cast

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.group import QcodesGroup
from atm_drivers.twins.qcodes.backend import TwinBackend, serve_twin, station_of, with_stand_ins
from atm_drivers.twins.qcodes.bench import Bench
from atm_drivers.twins.qcodes.scpi import Server
from atm_tracker.backends.seam import Options
from atm_tracker.config import Config
from atm_tracker.config.group import errors_prefixed


class _Switch:
    """One instrument's wiring. It leads to the bench of the qubit that last had its turn."""

    def __init__(self, benches: list[Bench]) -> None:
        vars(self).update(benches=benches)

    def __getattr__(self, name: str) -> Any:
        return getattr(max(self.benches, key=lambda bench: bench.taken_s), name)

    def __setattr__(self, name: str, value: Callable[..., Any]) -> None:
        for bench in self.benches:
            setattr(bench, name, value)


def open_group(qubits: Mapping[str, Config], options: Options) -> QcodesGroup:
    benches, stations = {}, {}
    for name, config in qubits.items():
        with errors_prefixed(name):
            benches[name], stations[name] = Bench(config, options), station_of(config)
    with ExitStack() as resources:
        servers, redirected = dict[str, Server](), {}
        for instrument, entry in (item for each in stations.values() for item in each.items()):
            if instrument not in servers:
                wired = [benches[name] for name in qubits if instrument in stations[name]]
                switch = cast(Bench, _Switch(wired))
                servers[instrument], redirected[instrument] = serve_twin(
                    instrument, entry, switch, resources
                )
        backends = {}
        for name, config in qubits.items():
            entries = {instrument: redirected[instrument] for instrument in stations[name]}
            with errors_prefixed(name):
                if config.section(QcodesSection).factory:
                    backends[name] = with_stand_ins(config, benches[name])
                else:
                    backends[name] = TwinBackend._open(config, entries, ExitStack())
            backends[name].bench, backends[name].servers = benches[name], servers
            resources.push(backends[name]._resources.pop_all())
        origin_s = time.perf_counter()
        for bench in benches.values():
            bench.origin_s = origin_s
        return QcodesGroup(backends, resources.pop_all())
