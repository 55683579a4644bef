"""A Cluster with no hardware: Qblox's own driver in front of our interpreter and the simulator."""

from atm_drivers.twins.qblox.backend import open_group, open_twin

__all__ = ["open_group", "open_twin"]
