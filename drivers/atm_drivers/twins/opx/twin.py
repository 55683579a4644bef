"""The twin as a whole: a gateway on loopback, with simulated qubits behind it."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import grpc
import numpy as np

from atm_drivers.opx.config import Generation, OpxSection
from atm_drivers.opx.connection import connect
from atm_drivers.twins.opx.cluster import Cluster
from atm_drivers.twins.opx.qop2 import Qop2
from atm_drivers.twins.opx.qop3 import Qop3
from atm_drivers.twins.opx.spin import Spin
from atm_tracker.driver_api import (
    Config,
    ConfigSource,
    Floats,
    InputError,
    Options,
    choose_seed,
    load_config,
)

_HOST = "127.0.0.1"


class OpxTwin:
    """An OPX for your own QUA, with the `[sim]` qubit of each config. Use it in a `with` block.

    Its clock is virtual, and moves on whenever the SDK asks it something.
    """

    def __init__(
        self,
        *configs: ConfigSource,
        seed: int | None = None,
        generation: Generation | None = None,
        real_time: bool = False,
        duration_s: float | None = None,
    ) -> None:
        given = map(load_config, configs or (None,))
        loaded = [one for config in given for one in config.each().values()]
        generation = generation or loaded[0].section(OpxSection).twin or "OPX+"
        if generation not in ("OPX+", "OPX1000"):
            raise InputError(f'generation: {generation!r} must be "OPX+" or "OPX1000".')
        options, qop3 = Options(choose_seed(seed), duration_s=duration_s), generation == "OPX1000"
        spins = [Spin(config, options) for config in loaded]
        self.cluster = Cluster(spins, qop3=qop3, real_time=real_time)
        self.gateway = (Qop3 if qop3 else Qop2)(self.cluster)
        _bypass_proxy()
        self._threads = ThreadPoolExecutor(4, "opx-twin")
        self._server = grpc.server(self._threads, handlers=[self.gateway])
        self.port: int = self._server.add_insecure_port(f"{_HOST}:0")
        self._server.start()
        self._section, self._managers = self.aimed(loaded[0]).section(OpxSection), list[Any]()

    def aimed(self, config: ConfigSource) -> Config:
        """A copy of `config` whose back end connects to this twin, and to nothing else."""
        address = {"host": _HOST, "port": self.port, "follow_redirects": False}
        keys = address | {"cluster": None, "machine": None}
        return load_config(config).replace({f"opx.{key}": value for key, value in keys.items()})

    def connect(self) -> Any:
        """A real `QuantumMachinesManager`."""
        self._managers.append(connect(self._section))
        return self._managers[-1]

    def wait(self, duration_s: float) -> None:
        """Let virtual time pass."""
        with self.gateway.lock:
            self.cluster.advance(duration_s)

    def larmor_hz(self, job_id: str, element: str, shots: slice = slice(None)) -> Floats:
        """The truth in a job's tracking shots."""
        with self.gateway.lock:
            return np.array(self.cluster.job(job_id).cables.larmor_hz[element][shots])

    def close(self) -> None:
        for manager in self._managers:
            manager.close()
        self._server.stop(0).wait(10)
        self._threads.shutdown(wait=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _bypass_proxy() -> None:
    """gRPC would send even a call to loopback through a proxy that the environment names."""
    exempt = os.environ.get("no_grpc_proxy", os.environ.get("no_proxy", ""))  # noqa: SIM112
    if _HOST not in exempt.split(","):
        os.environ["no_grpc_proxy"] = f"{exempt},{_HOST}".lstrip(",")  # noqa: SIM112
