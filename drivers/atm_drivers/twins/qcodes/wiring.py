"""What the twins are wired to: the mixer, the simulated qubit and its sensor."""

import math
import threading
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from atm_drivers.qcodes.config import QcodesSection, TwinSection
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import require_threshold
from atm_drivers.sequencer.clock import Clock
from atm_drivers.twins.qubit import SensedQubit
from atm_sim.config import SensorSection
from atm_tracker.driver_api import (
    BackendError,
    Bools,
    Complexes,
    Config,
    Floats,
    InputError,
    Options,
    SampledPulse,
)

_USUAL_T2_S = 50e-6  # for the leakage, if sim.t2 is not given
_turn_numbers = count(1)


class Drive(NamedTuple):
    """What the AWG's two outputs do to the qubit: `pulse`, at `offset_hz` from the source."""

    pulse: SampledPulse
    offset_hz: float


class TwinWiring:
    """One qubit behind the instruments. They, the qubit and the back end all go by `clock`.

    It takes `qcodes.amplitude` of the AWG's full output to drive at `pulse.rabi`, as it does on a
    calibrated setup.
    """

    def __init__(self, config: Config, options: Options, clock: Clock) -> None:
        self.clock = clock
        section, readout = config.section(QcodesSection), config.section(ReadoutSection)
        self.sensed = SensedQubit(config, options, _ideal_sensor(readout))
        if readout.kind != "bit":
            self.sensed.trust_threshold()
        self.qubit, self.sensor = self.sensed.qubit, self.sensed.sensor
        self.channels, self.flaws = section.channels, section.twin or TwinSection()
        self._peak_hz = config.pulse.probe().peak_hz
        self._full_scale_hz = self._peak_hz / section.amplitude
        self._idle_s = 1 / config.loop.shot_rate_hz - config.pulse.duration_s
        if readout.reference_s and readout.window_s and readout.reference_s > readout.window_s:
            raise InputError("--dry-run: the twin's sensor needs readout.reference before window.")
        self.source_hz: Callable[[], float | None] = lambda: None
        """The frequency that the IQ signals are mixed with, if any gets through."""
        self.on_marker: Callable[[], None] = lambda: None
        self.failure: BackendError | None = None
        self._pulses: list[SampledPulse] = []
        self._lock = threading.Lock()
        self._jitter = np.random.default_rng([self.qubit.seed, 2])
        self.last_turn = 0
        """Highest for the qubit that last took the instruments."""

    def begin_turn(self) -> None:
        self.last_turn = next(_turn_numbers)

    def spend_round_trip(self) -> None:
        """Half of it is fixed and half varies, as on a network, so that shots come unevenly."""
        self.clock.sleep(self.flaws.round_trip_s * (1 + self._jitter.exponential()) / 2)

    def drive(self, samples: Complexes, gate_marker: Bools, sample_rate_hz: float) -> Drive | None:
        """Take the mean frequency out, so that the qubit's response is cheap at any IF."""
        samples = samples * gate_marker if self.flaws.rf_switch else samples
        if not len(live := np.flatnonzero(samples)):
            return None
        samples = samples[live[0] : live[-1] + 1]
        turn_rad = float(np.angle(np.vdot(samples[:-1], samples[1:])))
        slow = samples * np.exp(-1j * turn_rad * np.arange(len(samples)))
        self._pulses.append(pulse := SampledPulse(slow, sample_rate_hz, self._full_scale_hz))
        sideband = -1 if self.qubit.sim.swapped_sideband else 1
        return Drive(pulse, sideband * turn_rad / (2 * np.pi) * sample_rate_hz)

    def compute_responses(self) -> None:
        """Compute the responses now. Inside a query, that would take longer than its time-out."""
        with self._lock:
            while self._pulses:
                larmor_hz = float(self.qubit.larmor_hz(np.array([self.sensed.time_s]))[0])
                self.qubit.flip_probability(self._pulses.pop(), larmor_hz, self.sensed.time_s)

    def play(self, drive: Drive | None, marker: bool) -> None:
        with self._lock:
            self.sensed.time_s, chance = self.clock.now_s(), 0.0
            try:
                if drive and (source_hz := self.source_hz()):
                    carrier_hz = source_hz + drive.offset_hz
                    chance = self.qubit.flip_probability(
                        drive.pulse, carrier_hz, self.sensed.time_s
                    )
                    chance += (1 - 2 * chance) * self._flipped_by_leakage(source_hz)
            except BackendError as error:
                self.failure = error
            self.sensed.shoot(chance)
        if marker:
            self.on_marker()

    def reset_spin(self) -> None:
        """A read that no marker times comes after the spin's reset."""
        with self._lock:
            self.sensed.flipped &= not self.sensed.section.reset

    def measure(self, samples: int, period_s: float) -> Floats:
        """Read the spin, which uses up the last shot."""
        with self._lock:
            self.clock.sleep(samples * period_s)
            return self.sensed.trace(samples, period_s)

    def _flipped_by_leakage(self, source_hz: float) -> float:
        """The Bloch equations' chance of a flip between two shots, for a weak, steady drive."""
        if self.flaws.leakage_db is None or self.flaws.rf_switch:
            return 0.0
        rabi = 2 * math.pi * self._peak_hz * 10 ** (self.flaws.leakage_db / 20)
        detuning = 2 * math.pi * (self.qubit.last_larmor_hz - source_hz)
        t2_s = self.qubit.sim.t2_s or _USUAL_T2_S
        rate_per_s = rabi**2 * t2_s / (1 + (detuning * t2_s) ** 2)
        return -math.expm1(-rate_per_s * self._idle_s) / 2


def _ideal_sensor(readout: ReadoutSection) -> SensorSection:
    """Without `[sim.sensor]`: a noiseless one, with a level on either side of the threshold."""
    middle, reference_s = require_threshold(readout), readout.reference_s
    low, high = (0, 2 * abs(middle)) if reference_s else (middle - 0.5, middle + 0.5)
    lead_s = readout.window_s[0] if readout.window_s and reference_s else 0.0
    fields = {"low_v": low, "high_v": high, "lead_s": lead_s, "reset": readout.reset}
    return SensorSection().model_copy(update=fields)
