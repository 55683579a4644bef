"""Twins of the VISA instruments: SCPI servers on loopback that share one simulated qubit."""

from atm_drivers.twins.qcodes.backend import open_twin
from atm_drivers.twins.qcodes.group import open_group

__all__ = ["open_group", "open_twin"]
