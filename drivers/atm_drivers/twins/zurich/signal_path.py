"""From the uploaded samples to the qubit: the modulator, the output stage and the mixer."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.settings import outcome_socket, output_processing
from atm_tracker.driver_api import Complexes, SampledPulse

FROM_TABLE = "from_table/"
"""Before a node's path in `values`: what a command table put in force, unseen in the node."""


@dataclass(frozen=True)
class SignalPath:
    """The qubit gets `i_gain * I + q_gain * Q`, at `origin_hz + sign * oscillator`.

    Magnitude 1 is the configured Rabi frequency: the drive is taken to be calibrated at the
    configured amplitude and range. The mixer's other sideband is taken to be far from the qubit.
    """

    clock_hz: float
    origin_hz: float
    sign: int
    i_gain: complex
    q_gain: complex

    @staticmethod
    def read(zurich: ZurichKeys, values: dict[str, Any]) -> "SignalPath":
        return _hdawg(zurich, values) if zurich.hdawg else _shf(zurich, values)

    def carrier_hz(self, oscillator: float) -> float:
        return self.origin_hz + self.sign * oscillator * self.clock_hz

    def envelope(self, wave: Complexes) -> Complexes:
        return np.asarray(self.i_gain * wave.real + self.q_gain * wave.imag, dtype=np.complex128)


def marker_starts_readout(zurich: ZurichKeys, values: dict[str, Any]) -> bool:
    """By its rise, or by its fall where an SG channel's one marker is the gate marker."""
    if zurich.hdawg:
        return bool(values[f"triggers/out/{2 * zurich.channel}/source"] == 0)
    return bool(values[f"sgchannels/{zurich.channel}/marker/source"] == zurich.gate_marker)


def seen_by_input(zurich: ZurichKeys, values: dict[str, Any], outcome: int) -> int:
    """A TTL outcome's two voltages lie either side of any trigger level within 4.5 V of zero."""
    level_v = values[f"{outcome_socket(zurich)}/level"]
    return outcome if zurich.readout == "qa" or abs(level_v) <= 4.5 else int(level_v < 0)


def _processing_gain(zurich: ZurichKeys, values: dict[str, Any]) -> float:
    """Another program's filters or routes spoil a drive that was calibrated without them."""
    on = any(values.get(path) for path in output_processing(zurich))
    return 0.1 if on and not zurich.keep_output_processing else 1.0


def _shf(zurich: ZurichKeys, values: dict[str, Any]) -> SignalPath:
    def node(path: str) -> Any:
        path = f"sgchannels/{zurich.channel}/{path}"
        return values.get(FROM_TABLE + path, values.get(path))

    rf_center_hz = values[f"synthesizers/{node('synthesizer')}/centerfreq"]
    center_hz = rf_center_hz if node("output/rflfpath") else node("digitalmixer/centerfreq")
    modulated = [
        node(p) for p in ("awg/modulation/enable", "sines/0/oscselect", "sines/0/harmonic")
    ]
    level = node("awg/outputamplitude") * 10 ** ((node("output/range") - zurich.range_dbm) / 20)
    level *= (node("output/on") and modulated == [1, 0, 1]) / zurich.amplitude
    muted = node("output/muting/enable") and node("marker/source") == 1
    level *= 0 if muted else _processing_gain(zurich, values)
    (g00, g01), (g10, g11) = ([node(f"awg/outputs/{m}/gains/{k}") for k in (0, 1)] for m in (0, 1))
    # A plain mixer's lower sideband is the band upside down.
    sign = 1 if zurich.sideband == "upper" else -1
    origin_hz = (zurich.lo_hz or 0.0) + sign * center_hz
    return SignalPath(
        2e9, origin_hz, sign, level * (g00 + g10) / 2, sign * level * 0.5j * (g11 - g01)
    )


def _hdawg(zurich: ZurichKeys, values: dict[str, Any]) -> SignalPath:
    core, outputs = zurich.channel, (2 * zurich.channel, 2 * zurich.channel + 1)
    oscillator = core * (4 if "MF" in values["features/options"].split() else 1)
    wanted = {"system/awg/oscillatorcontrol": 1}
    for n, output in enumerate(outputs):
        sine = {"oscselect": oscillator, "harmonic": 1, "phaseshift": 0 if n else 90}
        wanted |= {f"sines/{output}/{leaf}": value for leaf, value in sine.items()}
        wanted[f"awgs/{core}/outputs/{n}/modulation/mode"] = 6
    modulated = all(values[path] == value for path, value in wanted.items())
    # The mixer has the imbalance that the config corrects.
    ports = (1, 1j * cmath.rect(zurich.iq_gain, math.radians(zurich.iq_phase_deg)))
    levels = [
        values[f"sigouts/{n}/on"] * values[f"sigouts/{n}/range"] / zurich.range_v for n in outputs
    ]
    cosine, sine_part = (
        sum(ports[k] * levels[k] * values[f"awgs/{core}/outputs/{m}/gains/{k}"] for k in (0, 1))
        for m in (0, 1)
    )
    gain = modulated * (cosine - 1j * sine_part) / 2 / zurich.amplitude
    gain *= _processing_gain(zurich, values)
    # This modulator takes I − iQ as the envelope.
    clock_hz = values["system/clocks/sampleclock/freq"]
    return SignalPath(clock_hz, zurich.lo_hz or 0.0, 1, gain, -1j * gain)


def as_probe(
    drive_hz: Complexes, rate_hz: float, known: list[SampledPulse]
) -> tuple[SampledPulse, float]:
    """The samples as a known shape and its shift in frequency. A new shape is added to `known`.

    That saves solving for the response of each of the HDAWG's shifted copies.
    """
    index, peak_hz = np.arange(len(drive_hz)), np.abs(drive_hz).max()
    for shape in known:
        if (len(shape.samples), shape.sample_rate_hz) == (len(drive_hz), rate_hz):
            beat = drive_hz * shape.samples.conj()
            turn = np.angle(np.vdot(beat[:-1], beat[1:]))
            shifted = shape.samples * np.exp(1j * turn * index)
            shifted *= np.exp(1j * np.angle(np.vdot(shifted, drive_hz)))
            if np.abs(shifted - drive_hz).max() <= 5e-3 * peak_hz:
                return shape, float(turn / (2 * np.pi) * rate_hz)
    known.append(SampledPulse(drive_hz, rate_hz, 1.0))
    return known[-1], 0.0
