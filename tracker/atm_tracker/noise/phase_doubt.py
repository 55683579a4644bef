"""Two ways in which the filter is too sure of a tone, when turns are shorter than its cycle.

Turns that all meet a tone at one phase cannot tell it from drift, so the filter may follow the
mirror image of a tone that wanders. And where the phase is lost again and again, a Gaussian filter
lets the amplitude shrink, which the real tone does not.
"""

import math

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.noise import layout as f
from atm_tracker.noise.forecast import ANGULAR, COSINE, PER_TONE, SINE
from atm_tracker.noise.layout import Filter

SHOTS = 64
"""Between two reviews, and the least that one looks back over."""
_WANDERING = (1e-10, 1e-4)  # its wander and its slip, which the filter reaches only on evidence
_IN_STEP = 0.6  # of phases that all agree. Turns of a quarter cycle have that much
_TURNS = 8  # that a review looks back over, as two or three may agree by chance
_WELL_KNOWN = 30  # a tone's power over its variance


class PhaseDoubt:
    """It serves one list of tones."""

    def __init__(self) -> None:
        self._last_known: dict[int, tuple[float, float]] = {}  # each tone's rate and power
        self.amplitudes_hz: dict[int, float] = {}
        """By a tone's first state: how much more of it is unknown than the filter thinks."""
        self.in_step_hz = 0.0
        """The frequency of a tone that matters, if the last turns all met it at one phase."""

    def review(self, state: Filter, time_s: Floats) -> None:
        """`time_s` are those of the last shots."""
        self.amplitudes_hz, self.in_step_hz = {}, 0.0
        for at in range(f.TERMS, state.mean.shape[1], PER_TONE):
            power, variance = power_of(state, at)
            now = abs(state.mean.item(0, at + ANGULAR)), power + variance
            angular, known = self._last_known.get(at, now)
            in_step = keeps_time(time_s, angular)
            if not in_step and _WELL_KNOWN * variance < max(known, power):
                self._last_known[at] = angular, known = now
            if in_step and at in self._last_known and known > state.learned[f.USED, f.BLUR] ** 2:
                self.in_step_hz = angular / (2 * math.pi)
            if (state.strengths[0, f.TERMS :] > _WANDERING).any():
                missing = 0.6 * known if in_step else max(known - power - variance, 0.0) / 2
                self.amplitudes_hz[at] = math.sqrt(missing)


def power_of(state: Filter, at: int) -> tuple[float, float]:
    """The squared amplitude of the tone whose states start at `at`, and its phasor's variance."""
    mean, covariance, c, s = state.mean.item, state.covariance.item, at + COSINE, at + SINE
    return mean(0, c) ** 2 + mean(0, s) ** 2, covariance(0, c, c) + covariance(0, s, s)


def keeps_time(time_s: Floats, angular: float, least_shots: int = SHOTS) -> bool:
    """Whether shots meet a tone at one phase, or half a cycle from it, over three cycles."""
    first = int(time_s.searchsorted(time_s[-1] - 6 * math.pi / angular)) - 1
    waits_s = np.diff(time_s[-_TURNS * SHOTS :])
    ends = np.flatnonzero(waits_s > 3 * waits_s.min()) - len(waits_s)  # of turns, from the last
    shots = max(least_shots, -ends[-_TURNS:][0]) if len(ends) else least_shots
    recent_s = time_s[min(first, len(time_s) - shots) :]
    return first >= 0 and abs(np.exp(2j * angular * recent_s).sum()) > _IN_STEP * len(recent_s)
