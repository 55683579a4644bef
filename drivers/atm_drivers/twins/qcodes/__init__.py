"""Twins of the VISA instruments: SCPI servers on loopback that share one simulated qubit."""

from atm_drivers.twins.qcodes.backend import open_twin

__all__ = ["open_twin"]
