"""Design an ATM pulse from requirements, and see why a pulse works or fails."""

from atm_tracker.design.designer import Design, design_pulse
from atm_tracker.design.diagnostics import (
    adiabatic_parameter,
    bloch_trajectory,
    eigenbranch_character,
    endpoint_limit_hz,
    fall_adiabatic_maximum,
    fall_start_fidelity,
    ideal_fall_response,
)
from atm_tracker.design.infeasible import InfeasibleError
from atm_tracker.design.robustness import DriveSpread, drive_robustness

__all__ = [
    "Design",
    "DriveSpread",
    "InfeasibleError",
    "adiabatic_parameter",
    "bloch_trajectory",
    "design_pulse",
    "drive_robustness",
    "eigenbranch_character",
    "endpoint_limit_hz",
    "fall_adiabatic_maximum",
    "fall_start_fidelity",
    "ideal_fall_response",
]
