"""The nodes that the driver sets. All belong to its own channel, or to the outcome's input."""

import math

from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.plan import ZurichLayout

Settings = dict[str, float]
QA = "qachannels/0"
LOWEST_RF_HZ = 1e9  # a centre below this takes the low-frequency path
SHF_GAINS = {
    (0, 0): 1,
    (0, 1): -1,
    (1, 0): 1,
    (1, 1): 1,
}  # a positive frequency is above the centre


def awg_path(zurich: ZurichKeys) -> str:
    return f"awgs/{zurich.channel}" if zurich.hdawg else f"sgchannels/{zurich.channel}/awg"


def output_switches(zurich: ZurichKeys) -> list[str]:
    if zurich.hdawg:
        return [f"sigouts/{2 * zurich.channel + n}/on" for n in (0, 1)]
    return [f"sgchannels/{zurich.channel}/output/on"]


def outcome_socket(zurich: ZurichKeys) -> str:
    """The trigger input that we set: the outcome's, or the one that starts a QA readout."""
    if zurich.readout == "qa":
        return f"{QA}/triggers/0"
    index = zurich.outcome_input
    return f"triggers/in/{index}" if zurich.hdawg else f"sgchannels/{index}/trigger"


def oscillator_index(zurich: ZurichKeys, options: str) -> int:
    """The one that our channel uses. An HDAWG counts across its cores, in SeqC as in the nodes."""
    return zurich.channel * (4 if "MF" in options.split() else 1) if zurich.hdawg else 0


def leftovers(zurich: ZurichKeys) -> list[str]:
    """Modes that LabOne Q leaves on, and that have to be off. Not every model has each.

    A pipeliner diverts the upload, and synchronization makes our sequencer wait for others.
    Muting acts while the marker is high, which is during the probe if that is the gate marker.
    """
    own = awg_path(zurich).removesuffix("/awg")
    paths = [
        f"{channel}/{mode}"
        for channel in ([own, QA] if zurich.readout == "qa" else [own])
        for mode in ("pipeliner/mode", "synchronization/enable")
    ]
    muted = zurich.gate_marker and not zurich.hdawg
    return [*paths, f"{own}/output/muting/enable"] if muted else paths


def output_processing(zurich: ZurichKeys) -> list[str]:
    """The switches of the PC and RTR options, which filter the drive or add other signals to it."""
    if zurich.hdawg:
        return [f"sigouts/{2 * zurich.channel + n}/precompensation/enable" for n in (0, 1)]
    return [f"sgchannels/{zurich.channel}/outputrouter/enable"]


def shared_settings(plan: ZurichLayout) -> Settings:
    """What the driver needs beyond its own channel. It checks these, and never sets them."""
    if not plan.zurich.hdawg:
        return {f"{QA}/readout/multistate/enable": 0} if plan.zurich.readout == "qa" else {}
    return {
        "system/clocks/sampleclock/freq": plan.clock_hz,
        "system/awg/channelgrouping": 0,
        "system/awg/oscillatorcontrol": 1,
    }


def channel_settings(plan: ZurichLayout, options: str) -> Settings:
    """In the order in which they are set. The outputs come on last."""
    zurich, awg = plan.zurich, awg_path(plan.zurich)
    settings: Settings = {f"{awg}/single": 1, f"{awg}/time": 0}
    settings |= {f"{awg}/outputs/{n}/hold": 0 for n in (0, 1)}
    settings |= _hdawg(zurich, options) if zurich.hdawg else _shf(plan)
    return settings | _readout(zurich) | dict.fromkeys(output_switches(zurich), 1)


def mixer_correction(zurich: ZurichKeys) -> list[list[float]]:
    """The matrix on (I, Q) for a mixer that makes I + i gain exp(i phase) Q. It peaks at 1."""
    phase = math.radians(zurich.iq_phase_deg)
    matrix = [[1.0, math.tan(phase)], [0.0, 1 / (zurich.iq_gain * math.cos(phase))]]
    peak = max(math.hypot(*row) for row in matrix)
    return [[entry / peak for entry in row] for row in matrix]


def _shf(plan: ZurichLayout) -> Settings:
    zurich, rf = plan.zurich, plan.center_hz >= LOWEST_RF_HZ
    own: Settings = {
        "output/rflfpath": int(rf),
        "output/range": zurich.range_dbm,
        "marker/source": int(zurich.gate_marker),  # which AWG trigger it carries
        "sines/0/oscselect": 0,
        "sines/0/harmonic": 1,
        "sines/0/i/enable": 0,
        "sines/0/q/enable": 0,
        "awg/modulation/enable": 1,
        "awg/outputamplitude": 1,
        **{f"awg/outputs/{m}/gains/{k}": gain for (m, k), gain in SHF_GAINS.items()},
    } | ({} if rf else {"digitalmixer/centerfreq": plan.center_hz})
    return {f"sgchannels/{zurich.channel}/{path}": value for path, value in own.items()}


def _hdawg(zurich: ZurichKeys, options: str) -> Settings:
    core, matrix = zurich.channel, mixer_correction(zurich)
    settings: Settings = {f"triggers/out/{2 * core}/source": 0}
    if zurich.gate_marker:
        settings[f"triggers/out/{2 * core + 1}/source"] = 1
    for n in (0, 1):
        sine, output = f"sines/{2 * core + n}", f"awgs/{core}/outputs/{n}"
        settings |= {
            f"sigouts/{2 * core + n}/direct": 0,
            f"sigouts/{2 * core + n}/range": zurich.range_v,
            f"{sine}/oscselect": oscillator_index(zurich, options),
            f"{sine}/harmonic": 1,
            f"{sine}/phaseshift": 0 if n else 90,
            f"{sine}/enables/0": 0,
            f"{sine}/enables/1": 0,
            f"{output}/modulation/mode": 6,
            f"{output}/gains/0": matrix[0][n],
            f"{output}/gains/1": matrix[1][n],
        }
    return settings


def _readout(zurich: ZurichKeys) -> Settings:
    settings: Settings
    if zurich.readout == "qa":
        settings = {
            f"{QA}/mode": 1,
            f"{QA}/generator/single": 1,
            f"{QA}/generator/auxtriggers/0/channel": 0,
            f"{QA}/readout/result/source": 3,
            f"{QA}/readout/result/averages": 1,
        }
    else:
        index, trigger = zurich.outcome_input, f"{awg_path(zurich)}/auxtriggers/1"
        settings = {f"{trigger}/channel": index, f"{trigger}/slope": 0}
    socket = outcome_socket(zurich)
    settings[f"{socket}/imp50"] = int(zurich.trigger_50_ohm)
    return settings | {f"{socket}/level": zurich.trigger_level_v}
