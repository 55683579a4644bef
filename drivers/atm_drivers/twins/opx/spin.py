"""One simulated qubit on the twin's outputs. It knows only the pulses that were uploaded."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.interpreter import QuaFault
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.twins.qubit import SensedQubit
from atm_sim.config import SensorSection
from atm_tracker.driver_api import Complexes, Config, Options, SampledPulse, relaxation_rates

_MAX_PIECES = 3000
_DEFAULT_SIGNAL_V = 2e-3


class Burst(NamedTuple):
    """A pulse as it leaves the element: `scale` times `samples`, at its LO plus `if_hz`."""

    samples: Complexes
    scale: float
    lo_hz: float
    if_hz: float
    turns: float
    """The IF's phase at `start_s`."""
    start_s: float
    duration_s: float
    probe: bool
    """Whether it is a tracking probe, which recurs so often that its response is tabulated."""


class Spin:
    """A readout ends a shot, and leaves the spin down. `opx.amplitude` drives at `pulse.rabi`."""

    def __init__(self, config: Config, options: Options) -> None:
        self.opx = opx = config.section(OpxSection)
        readout = config.section(ReadoutSection)
        lead_s = readout.window_s[0] if readout.window_s and readout.reference_s else 0.0
        usual = SensorSection().model_copy(update={"high_v": _DEFAULT_SIGNAL_V, "lead_s": lead_s})
        self._sensed = SensedQubit(config, options, usual)
        self.qubit, self._direction = self._sensed.qubit, self._sensed.direction()
        self._rabi_hz = config.pulse.probe().peak_hz / opx.amplitude
        self._sign = 1 if opx.sideband == "upper" else -1
        self._shapes: dict[int, tuple[Complexes, SampledPulse]] = {}
        self.bursts: list[Burst] = []
        """Since the last readout."""

    def read(self, start_s: float, duration_s: float, slices: int) -> Sequence[complex]:
        """The sensor's I + iQ. `qubit.last_larmor_hz` is then this shot's truth."""
        qubit, bursts, self.bursts = self.qubit, self.bursts, []
        if bursts and start_s < bursts[-1].start_s + bursts[-1].duration_s - 2e-9:
            raise QuaFault(f"{self.opx.sensor!r} reads before the drive has ended. Align them")
        time_s = self._sensed.move_to_tick(bursts[0].start_s if bursts else start_s)
        if len(bursts) == 1 and bursts[0].scale == 1 and bursts[0].probe:
            carrier_hz = self._arriving_hz(bursts[0])
            chance = qubit.flip_probability(self._shape(bursts[0]), carrier_hz, time_s)
        else:
            chance = self._evolve(bursts, float(qubit.larmor_hz(np.array([time_s]))[0]))
        self._sensed.shoot(chance)
        return list(map(complex, self._direction * self._sensed.trace(slices, duration_s / slices)))

    def _arriving_hz(self, burst: Burst) -> float:
        return (self.opx.lo_hz or 0.0) + self._sign * (burst.lo_hz + burst.if_hz)

    def _shape(self, burst: Burst) -> SampledPulse:
        if id(burst.samples) not in self._shapes:
            samples = burst.samples if self._sign > 0 else burst.samples.conj()
            shape = SampledPulse(samples, len(samples) / burst.duration_s, self._rabi_hz)
            self._shapes[id(burst.samples)] = burst.samples, shape
        return self._shapes[id(burst.samples)][1]

    def _evolve(self, bursts: list[Burst], larmor_hz: float) -> float:
        """The chance of a flip after a user's own pulses, for a Larmor frequency that stands still.

        The Bloch vector is (`across`, `z`), in the frame of the drive. It relaxes between pulses.
        """
        sim, across, z = self.qubit.sim, 0j, -1.0
        relax, dephase = relaxation_rates(sim.t1_s, sim.t2_s)
        mirrored, previous = (self._sign < 0) != sim.swapped_sideband, None
        for burst in bursts:
            if previous:
                since_s = burst.start_s - previous.start_s
                idle_s = since_s - previous.duration_s
                slip = previous.turns + previous.if_hz * since_s - burst.turns
                turns = (larmor_hz - self._arriving_hz(previous)) * idle_s + self._sign * slip
                across *= cmath.exp(2j * math.pi * turns - dephase * idle_s)
                z = (z + 1) * math.exp(-relax * idle_s) - 1
            pieces = burst.samples[:: math.ceil(len(burst.samples) / _MAX_PIECES)].tolist()
            gain_hz = burst.scale * self._rabi_hz * 10 ** (sim.drive_error_db / 20)
            for sample in pieces:
                drive_hz = gain_hz * (sample.conjugate() if mirrored else sample)
                detuning_hz, piece_s = larmor_hz - self._arriving_hz(burst), burst.duration_s
                across, z = _turned(across, z, drive_hz, detuning_hz, piece_s / len(pieces))
            previous = burst
        return (1 + z) / 2


def _turned(
    across: complex, z: float, drive_hz: complex, detuning_hz: float, duration_s: float
) -> tuple[complex, float]:
    """Rodrigues' rotation about the axis (drive, detuning)."""
    rate_hz = math.hypot(abs(drive_hz), detuning_hz) or 1e-300
    axis, tilt, angle = (
        drive_hz / rate_hz,
        detuning_hz / rate_hz,
        2 * math.pi * rate_hz * duration_s,
    )
    cos, sin, product = math.cos(angle), math.sin(angle), axis.conjugate() * across
    along = (product.real + tilt * z) * (1 - cos)
    return (
        across * cos + 1j * (tilt * across - axis * z) * sin + axis * along,
        z * cos + product.imag * sin + tilt * along,
    )
