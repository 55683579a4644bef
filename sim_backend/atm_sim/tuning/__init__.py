"""From a device's figures, or from its outcomes, to the tracker that suits it."""

from atm_sim.compare.schedule import Schedule
from atm_sim.tuning.device import Device
from atm_sim.tuning.planner import plan
from atm_sim.tuning.results import Plan, Tuning
from atm_sim.tuning.tuner import tune

__all__ = ["Device", "Plan", "Schedule", "Tuning", "plan", "tune"]
