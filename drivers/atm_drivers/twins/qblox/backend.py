"""The real driver on the twin."""

from collections.abc import Mapping

from atm_drivers.qblox.backend import QbloxBackend, QbloxGroup
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_tracker.driver_api import Config, Options


def open_twin(config: Config, options: Options) -> QbloxBackend:
    return backend_on(config, ClusterTwin([config], options))


def open_group(qubits: Mapping[str, Config], options: Options) -> QbloxGroup:
    return group_on(qubits, ClusterTwin(list(qubits.values()), options))


def backend_on(config: Config, twin: ClusterTwin) -> QbloxBackend:
    """The twin closes with it, or at once if the config is refused."""
    try:
        truth = twin.spins[0].truth
        backend = QbloxBackend(
            config, cluster=twin.cluster, clock=twin.clock, truth=truth, on_close=twin.close
        )
    except BaseException:
        twin.close()
        raise
    backend.warn(*twin.spins[0].warnings)
    return backend


def group_on(qubits: Mapping[str, Config], twin: ClusterTwin) -> QbloxGroup:
    try:
        truths = [spin.truth for spin in twin.spins]
        group = QbloxGroup(
            qubits, cluster=twin.cluster, clock=twin.clock, truths=truths, on_close=twin.close
        )
    except BaseException:
        twin.close()
        raise
    for member, spin in zip(group.members, twin.spins, strict=True):
        member.warn(*spin.warnings)
    return group
