"""The real driver on the twin."""

from collections.abc import Mapping
from typing import Any

from zhinst.toolkit import Session

from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich.backend import ZurichBackend, ZurichGroup, open_each
from atm_drivers.zurich.conflicts import instrument_of
from atm_tracker.driver_api import Config, Options


def open_twin(config: Config, options: Options) -> ZurichBackend:
    return backend_on(config, DataServer(config, options))


def open_group(qubits: Mapping[str, Config], options: Options) -> ZurichGroup:
    clock, instruments = VirtualClock(options.real_time), dict[object, dict[str, Any]]()

    def open_one(config: Config) -> ZurichBackend:
        server = DataServer(config, options, clock, instruments.get(instrument_of(config)))
        instruments[instrument_of(config)] = server.values
        return backend_on(config, server)

    return open_each(qubits, open_one)


def backend_on(config: Config, server: DataServer) -> ZurichBackend:
    device = Session.from_existing_connection(server).connect_device(server.serial)
    return ZurichBackend(config, device=device, clock=server, truth=server.wiring.truth)
