"""The parameters that each of our sequencers needs. Mixer corrections and delays stay the lab's."""

from typing import Any

from atm_drivers.qblox.config import OUTPUTS, GateSection, Part, SensorSection
from atm_drivers.qblox.plan import QbloxLayout


def settings(plan: QbloxLayout, part: Part) -> dict[str, Any]:
    """By their names in the driver, in the order in which they can be set."""
    wanted: dict[str, Any] = {} if part.rf else {"real_mode_en": False}
    # A new sequencer is connected to all of its module's outputs.
    wanted |= {f"connect_out{n}": part.outputs.get(n, "off") for n in range(OUTPUTS[part.module])}
    for path in (0, 1):
        wanted |= {f"offset_awg_path{path}": 0.0, f"cont_mode_en_awg_path{path}": False}
    wanted |= {"marker_ovr_en": False, "mod_en_awg": not isinstance(part, GateSection)}
    if not isinstance(part, SensorSection):
        return wanted
    if part.rf:
        wanted["connect_acq"] = "in0"
    else:
        inputs = [*(f"in{number}" for number in part.inputs), "off"]
        wanted |= {"connect_acq_I": inputs[0], "connect_acq_Q": inputs[1]}
    return wanted | {
        "nco_freq": part.nco_hz,
        "demod_en_acq": bool(part.frequency_hz),
        "integration_length_acq": plan.window_ns,
        "thresholded_acq_rotation": float(part.rotation),
        "thresholded_acq_threshold": float(plan.threshold * plan.window_ns),  # It is on the sum.
        "thresholded_acq_marker_en": False,
        "thresholded_acq_trigger_en": False,
    }
