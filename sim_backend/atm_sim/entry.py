"""The simulator's entry point, and the `open_group` that is found beside it."""

from atm_sim.backend import open_backend
from atm_sim.group import SimulatedGroup as open_group

__all__ = ["open_backend", "open_group"]
