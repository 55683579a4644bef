"""A simulated qubit and its sensor, cabled as `[qblox]` says. It knows only what is played."""

import math
from collections import deque
from functools import lru_cache

import numpy as np

from atm_drivers.qblox.config import Mixed, QbloxSection
from atm_drivers.qblox.core import Burst, Core
from atm_drivers.qblox.q1asm import FULL_SCALE
from atm_drivers.qblox.staircase import Staircase
from atm_drivers.qblox.translation import Steps
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.twins.qblox.sequencer import TwinSequencer
from atm_drivers.twins.qubit import SensedQubit
from atm_sim.config import SensorSection
from atm_tracker.driver_api import Config, Floats, Options, Probe

_RESONATOR_HZ = 1e6


class Spin:
    """`qblox.drive.amplitude` drives it at `pulse.rabi`, and a readout leaves it down."""

    def __init__(self, config: Config, options: Options) -> None:
        self.qblox, readout = config.section(QbloxSection), config.section(ReadoutSection)
        usual = SensorSection().model_copy(update={"high_v": 2 * (readout.threshold or 0.05)})
        self._sensed = SensedQubit(config, options, usual)
        self._sensed.trust_threshold()
        rotation_deg = self.qblox.sensor.rotation
        self._direction = self._sensed.direction("qblox.sensor.rotation", -rotation_deg)
        self.qubit, self.warnings = self._sensed.qubit, self._sensed.warnings
        self._ideal, self._samples = config.pulse.probe(), readout.samples
        self._sample_ns = (readout.sample_period_s or 1) * 1e9
        self._window_ns = [round(edge_s * 1e9) for edge_s in readout.window_s or (0, 0)]
        self._shapes: dict[tuple[Steps, complex, bool], Probe] = {}
        self._pulses: deque[tuple[Burst, Probe, float]] = deque()
        self._trace: list[float] = []
        self._read_from_ns = -math.inf
        self.larmor_hz: list[float] = []
        """At each shot since `begin`."""

    def begin(self) -> None:
        self._pulses.clear()
        self.larmor_hz = []

    def truth(self, job: str, shots: slice) -> Floats:
        return np.array(self.larmor_hz[shots])

    def drive(self, sequencer: TwinSequencer, burst: Burst) -> None:
        if arriving := _arriving(self.qblox.drive, sequencer, burst.nco_hz, burst.markers):
            carrier_hz, mirrored = arriving
            key = (burst.steps, complex(*sequencer.awg["offs_path"]) * FULL_SCALE, mirrored)
            if key not in self._shapes:
                levels = burst.steps.levels + key[1]
                # A pulse and its mirror share one table of the response.
                upper = next((level.imag > 0 for level in levels if level.imag), True)
                data = (levels if upper else levels.conj()) + 0j  # That rids it of -0.0.
                scale = self._ideal.peak_hz / (self.qblox.drive.amplitude * FULL_SCALE)
                shape = _shape(data.tobytes(), burst.steps.step_ns, scale, self._ideal)
                self._shapes[key] = shape.mirror() if upper == mirrored else shape
            self._pulses.append((burst, self._shapes[key], carrier_hz))

    def signal(self, sequencer: TwinSequencer, core: Core, length_ns: int) -> complex:
        """The mean of I + iQ in the integration that `core` starts."""
        start_ns, sensor = core.acquiring[2], self.qblox.sensor
        if start_ns >= self._read_from_ns + self._window_ns[1]:
            self._shoot(start_ns)
        first = round((start_ns - self._read_from_ns) / self._sample_ns)
        seen = self._trace[first : first + max(round(length_ns / self._sample_ns), 1)]
        adcs = (0, 1) if sensor.rf else sensor.inputs
        gain = float(all(adc in path for adc, path in zip(adcs, sequencer.adcs, strict=False)))
        gain *= sequencer.acq["demod"]["en"] == bool(sensor.frequency_hz)
        if sensor.frequency_hz:
            tone = _arriving(sensor, sequencer, core.nco_hz, core.markers)
            gain *= bool(tone and abs(tone[0] - sensor.frequency_hz) < _RESONATOR_HZ)
            gain *= core.offset.real / (sensor.amplitude * FULL_SCALE)
        return complex(self._direction * gain * sum(seen) / max(len(seen), 1))

    def _shoot(self, start_ns: int) -> None:
        """Only the last pulse that is over counts."""
        qubit, pulse = self.qubit, None
        while self._pulses and self._pulses[0][0].end_ns <= start_ns:
            pulse = self._pulses.popleft()
        self._read_from_ns = pulse[0].end_ns if pulse else start_ns - self._window_ns[0]
        time_s = self._sensed.move_to_tick((pulse[0].start_ns if pulse else start_ns) * 1e-9)
        chance = qubit.flip_probability(pulse[1], pulse[2], time_s) if pulse else 0.0
        truth_hz = qubit.last_larmor_hz if pulse else qubit.larmor_hz(np.array([time_s]))[0]
        self.larmor_hz.append(truth_hz)
        self._sensed.shoot(chance)
        self._trace = self._sensed.trace(self._samples, self._sample_ns * 1e-9).tolist()


@lru_cache(maxsize=8)
def _shape(levels: bytes, step_ns: int, hz_per_level: float, ideal: Probe) -> Probe:
    return Staircase(np.frombuffer(levels, dtype=complex), step_ns, hz_per_level, ideal)


def _arriving(
    part: Mixed, sequencer: TwinSequencer, nco_hz: float, markers: int
) -> tuple[float, bool] | None:
    """The frequency at the end of `part`'s cable, and whether it is mirrored. None for nothing."""
    (first, second), override = sequencer.dacs, sequencer.awg["marker_ovr"]
    nco_hz *= sequencer.awg["mixer"]["en"]
    lo_hz, dac = part.lo_hz, part.output
    if part.rf:
        markers, qrm = override["val"] if override["en"] else markers, part.module == "QRM-RF"
        lo_hz, dac = sequencer.lo_hz(1 if qrm else part.output), 2 * part.output
        if lo_hz is None or not markers >> (1 if qrm else part.output) & 1:
            return None
    if lo_hz is None:
        return (abs(nco_hz), nco_hz < 0) if dac in first else None
    if dac in first and dac + 1 in second:
        return lo_hz + nco_hz, False
    return (lo_hz - nco_hz, True) if dac in second and dac + 1 in first else None
