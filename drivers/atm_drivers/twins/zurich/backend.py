"""The real driver on the twin."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from zhinst.toolkit import Session

from atm_drivers.sequencer.clock import Clock
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich.backend import ZurichBackend
from atm_drivers.zurich.conflicts import instrument_of
from atm_drivers.zurich.group import ZurichGroup
from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.arrays import Floats
from atm_tracker.config import Config


def open_twin(config: Config, options: Options) -> Backend:
    return DryRun(config, DataServer(config, options))


def open_group(qubits: Mapping[str, Config], options: Options) -> ZurichGroup:
    clock, instruments = VirtualClock(options.real_time), dict[object, dict[str, Any]]()

    def open_one(config: Config) -> DryRun:
        server = DataServer(config, options, clock, instruments.get(instrument_of(config)))
        instruments[instrument_of(config)] = server.values
        return DryRun(config, server)

    return ZurichGroup(qubits, open_one)


class DryRun(ZurichBackend):
    """Only the clock is the twin's, and each block gains the true Larmor frequencies."""

    def __init__(self, config: Config, server: DataServer) -> None:
        self.server, self.timer = server, cast(Clock, server)
        session = Session.from_existing_connection(server)
        super().__init__(config, device=session.connect_device(server.serial))

    def truth_hz(self, shots: int) -> Floats:
        return np.array([self.server.bench.larmor_hz.popleft() for _ in range(shots)])
