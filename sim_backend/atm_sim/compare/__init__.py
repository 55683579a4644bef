"""Controllers side by side on identical noise, beside the published methods."""

from atm_sim.compare.results import Comparison
from atm_sim.compare.schedule import Schedule
from atm_sim.compare.study import compare_controllers

__all__ = ["Comparison", "Schedule", "compare_controllers"]
