"""The simulated qubit as a twin meets it: at an instrument's times, and through a sensor."""

import cmath
import math

from atm_sim.config import SensorSection
from atm_sim.qubit import SimulatedQubit
from atm_sim.sensor import SimulatedSensor
from atm_tracker.driver_api import Config, Floats, Options

_UNTESTED = "This dry run cannot tell whether {} is right, as it has no {}."


def nearest_tick_s(qubit: SimulatedQubit, time_s: float) -> float:
    """Between its ticks the noise is interpolated, and so is weaker than it should be."""
    return round(time_s / qubit.tick_s) * qubit.tick_s


class SensedQubit:
    """`usual` is the sensor of a config that has no `[sim.sensor]`.

    Where `[sim]` is silent, a twin may make its sensor fit the config. It then says so.
    """

    def __init__(self, config: Config, options: Options, usual: SensorSection) -> None:
        self.qubit = qubit = SimulatedQubit(config, options.seed, options.duration_s)
        self.section = qubit.sim.sensor or usual
        self.sensor = SimulatedSensor(self.section, qubit.seed, inverted=qubit.sim.inverted_readout)
        self.warnings: list[str] = []
        """What the twin takes on trust."""
        self.time_s = 0.0
        """Of the last shot."""
        self.flipped = False
        """What the sensor will see."""

    def trust_threshold(self) -> None:
        """Call if the levels of `usual` were chosen to suit `readout.threshold`."""
        if self.qubit.sim.sensor is None:
            self.warnings.append(_UNTESTED.format("readout.threshold", "[sim.sensor]"))

    def direction(self, key: str = "", expected_deg: float = 0.0) -> complex:
        """Of the signal, as I + iQ. With no phase in `[sim]`, it is where `key` expects it."""
        phase_deg = self.section.phase_deg
        if phase_deg is None and expected_deg % 360:
            self.warnings.append(_UNTESTED.format(key, "sim.sensor.phase_deg"))
        return cmath.rect(1, math.radians(expected_deg if phase_deg is None else phase_deg))

    def move_to_tick(self, time_s: float) -> float:
        """The time of the next shot: the nearest tick, but never an earlier one than the last."""
        self.time_s = max(nearest_tick_s(self.qubit, time_s), self.time_s)
        return self.time_s

    def shoot(self, flip_probability: float) -> None:
        """Draw the spin after a drive at `time_s`, with the errors of `[sim]`."""
        reads_one = self.qubit.draw() < self.qubit.reads_one(flip_probability, self.time_s)
        # An inverted readout is the sensor's doing here, so it is taken out of the qubit's bit.
        self.flipped = reads_one != self.qubit.sim.inverted_readout

    def trace(self, samples: int, period_s: float) -> Floats:
        """The sensor's voltage. That uses up the last shot."""
        flipped, self.flipped = self.flipped, False
        return self.sensor.trace(flipped, self.time_s, samples, period_s)
