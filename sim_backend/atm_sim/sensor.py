"""A charge sensor's trace for one shot: tunnelling, relaxation, noise and drift."""

import math

import numpy as np

from atm_sim.config import SensorSection
from atm_tracker.base.arrays import Floats


class SimulatedSensor:
    """The sensor of `[sim.sensor]`. With `inverted`, its two levels change places."""

    def __init__(self, section: SensorSection, seed: int, *, inverted: bool = False) -> None:
        self._section, self._rng = section, np.random.default_rng([seed, 1])
        self._rest_v, self._up_v = (section.low_v, section.high_v)[:: -1 if inverted else 1]
        self._drift_v = self._time_s = 0.0
        self._left_up = False

    def trace(self, flipped: bool, time_s: float, samples: int, period_s: float) -> Floats:
        """The mean voltage in each of `samples` periods after a shot at `time_s`."""
        section, rng = self._section, self._rng
        self._drift_v += rng.normal(0, section.drift_v * math.sqrt(time_s - self._time_s))
        self._time_s = time_s
        edges_s = np.arange(samples + 1) * period_s - section.lead_s
        start_s, end_s = self._raised_s(flipped != self._left_up)
        self._left_up = not section.reset and end_s > max(edges_s[-1], 0)
        raised = np.diff(np.clip(edges_s, start_s, end_s)) / period_s
        clean_v = self._rest_v + self._drift_v + raised * (self._up_v - self._rest_v)
        return np.asarray(rng.normal(clean_v, section.noise_v))

    def _raised_s(self, up: bool) -> tuple[float, float]:
        """From when to when the sensor is off its resting level, counted from the read's start."""
        section, wait = self._section, self._rng.exponential
        relaxed_s = wait(section.t1_s) if section.t1_s else math.inf
        if up and section.kind == "blockade":
            return 0.0, relaxed_s
        if up and (left_s := wait(section.tunnel_out_s)) < relaxed_s:
            return left_s, left_s + wait(section.tunnel_in_s)
        return 0.0, 0.0
