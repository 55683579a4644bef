"""What the figures have in common."""

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.pulses.atm import AtmPulse

DETUNING_MHZ = "detuning Δ (MHz)"
DETUNING_KHZ = "detuning Δ (kHz)"
FLIP = "flip probability"
TIME = "time (µs)"


def segments(pulse: AtmPulse, points: int = 400) -> list[tuple[str, str, Floats]]:
    """The name, the colour and evenly spaced times of the rise, the chirp and the fall."""
    joints = pulse.joints_s
    colours = {"rise": "goldenrod", "chirp": "tab:red", "fall": "tab:blue"}
    return [
        (name, colour, np.linspace(joints[index], joints[index + 1], points))
        for index, (name, colour) in enumerate(colours.items())
    ]
