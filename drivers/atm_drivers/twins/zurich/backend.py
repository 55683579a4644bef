"""The real driver on the twin."""

from dataclasses import replace

import numpy as np
from zhinst.toolkit import Session

from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich.backend import ZurichBackend
from atm_tracker.backends.seam import Backend, Block, Options
from atm_tracker.base.arrays import Ints
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State


def open_twin(config: Config, options: Options) -> Backend:
    return DryRun(config, DataServer(config, options))


class DryRun(ZurichBackend):
    """Only the clock is the twin's, and each block gains the true Larmor frequencies."""

    def __init__(self, config: Config, server: DataServer) -> None:
        self.server = server
        session = Session.from_existing_connection(server)
        super().__init__(config, device=session.connect_device(server.serial))

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        block, state = super().run(controller, state, shots, watch)
        return replace(block, larmor_hz=np.array(self.server.bench.larmor_hz)), state

    def _now_s(self) -> float:
        return self.server.now_s()

    def _sleep_until(self, time_s: float) -> None:
        self.server.sleep_until(time_s)
