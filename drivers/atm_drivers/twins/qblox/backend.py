"""The real driver on the twin. Only the clock is the twin's, and blocks gain the true frequency."""

from collections.abc import Mapping
from contextlib import ExitStack

from atm_drivers.qblox.backend import QbloxBackend, QbloxGroup, QubitBackend
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_tracker.backends.group import BackendGroup
from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.arrays import Floats
from atm_tracker.config import Config


def open_twin(config: Config, options: Options) -> Backend:
    with ExitStack() as unless_opened:
        twin = ClusterTwin([config], options)
        unless_opened.callback(twin.close)
        backend = DryRun(config, twin)
        unless_opened.pop_all()
    return backend


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    with ExitStack() as unless_opened:
        twin = ClusterTwin(list(qubits.values()), options)
        unless_opened.callback(twin.close)
        group = DryGroup(qubits, twin)
        unless_opened.pop_all()
    return group


class _Truthful(QubitBackend):
    twin: ClusterTwin

    def _larmor_hz(self) -> Floats:
        return self.twin.larmor_hz(self.plan.qblox.sensor.place)


class DryRun(_Truthful, QbloxBackend):
    def __init__(self, config: Config, twin: ClusterTwin) -> None:
        self.twin, self.clock = twin, twin.clock
        super().__init__(config, cluster=twin.cluster)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.twin.close()


class DryGroup(QbloxGroup):
    def __init__(self, qubits: Mapping[str, Config], twin: ClusterTwin) -> None:
        self.twin, self.clock = twin, twin.clock
        super().__init__(qubits, cluster=twin.cluster)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.twin.close()

    def _member(self, name: str) -> Backend:
        member = _Truthful(self.blocks, name)
        member.twin = self.twin
        return member
