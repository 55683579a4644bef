"""Steps in a series of block means that stand out from its ordinary wander."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from atm_tracker.base.arrays import Floats, Ints

MIN_WINDOWS = 24  # to learn the ordinary wander from
_SIGMAS = 6.5
_PULL = 12  # blocks


class Step(NamedTuple):
    at: int
    """The first block of the window that holds it."""
    size_hz: float
    drift_hz: float
    """What a break within its windows adds to its error."""
    middle_hz: float
    """Halfway between the two levels."""
    trend_hz: float
    """What both sides move by in one window."""


def spread(values: Floats) -> float:
    """The standard deviation about zero, unmoved by outliers."""
    sample = np.abs(values[:: max(len(values) // 4096, 1)])
    return float(np.partition(sample, at := int(0.8 * len(sample)))[at]) / 1.28


class Scale:
    """Compares two windows before with two after, skipping one in which the loop may settle."""

    def __init__(self, level_hz: Floats, time_s: Floats, size: int, least_hz: float) -> None:
        self.size, self._time_s = size, time_s
        self._total = np.append(0, np.cumsum(level_hz))
        self._at = np.arange(2 * size, len(level_hz) - 3 * size + 1, max(size // 2, 1))
        self._means = self._windows(self._total, self._at)
        # The second is blind to a slope and a bend, as of a strong slow tone, but it is noisier.
        plain_hz, blind_hz = (spread(_step(self._means, blind)) for blind in (False, True))
        self._blind = blind_hz < plain_hz
        self.spread_hz = max(min(plain_hz, blind_hz), least_hz / math.sqrt(size))

    def steps(self, signs: Floats, contrast: float) -> Iterator[Step]:
        """Those with the loop settled on both sides. `signs` has each block's sum and count."""
        far_before, before, _, after, far_after = self._means
        step, early, late = _step(self._means, self._blind), before - far_before, far_after - after
        rough = np.maximum(np.abs(early - late), 0 if self._blind else 0.7 * np.abs(early + late))
        clear = (np.abs(step) > _SIGMAS * self.spread_hz) & (rough < 0.4 * np.abs(step))
        clear &= (after - before) * step > step**2 / 2
        if not clear.any():
            return
        # A carrier that has strayed from the qubit is level too, but all its signs point back.
        totals, reach = np.pad(signs.cumsum(axis=1), ((0, 0), (1, 0))), max(2 * self.size, _PULL)
        usual = spread(totals[0, reach:] - totals[0, :-reach])
        for edge, way in ((self._at, -1), (self._at + self.size, 1)):
            total, count = way * (totals[:, edge + way * 2 * self.size] - totals[:, edge])
            clear &= np.abs(total) <= 0.42 * contrast * count + 0.7 * np.sqrt(count)
            # Far out on a poor plateau they do so only weakly, which takes longer to show.
            far = np.clip(edge + way * reach, 0, totals.shape[1] - 1)
            total, count = way * (totals[:, far] - totals[:, edge])
            clear &= -way * np.sign(step) * total <= np.maximum(3.5 * usual, 0.25 * count)
        score = np.where(clear, np.abs(step) - rough / 2, 0)
        apart = 3 if self.size == 1 else 6
        window_s = float(np.median(np.diff(self._time_s[:: self.size])))
        for index in np.flatnonzero(clear & (score == maximum_filter1d(score, 2 * apart + 1))):
            at = int(self._at[index])
            lasted_s = self._time_s[at + 3 * self.size - 1] - self._time_s[at - 2 * self.size]
            allowed_hz, drift_hz = self._drift(lasted_s / window_s - 5 + 1 / self.size)
            if abs(step[index]) > math.hypot(_SIGMAS * self.spread_hz, allowed_hz):
                yield Step(
                    at,
                    float(step[index]),
                    drift_hz,
                    float(before[index] + after[index]) / 2,
                    float(early[index] + late[index]) / 2 * self._blind,
                )

    def step_at(self, block: int) -> float | None:
        """The step in the window around this block. None too near an end."""
        at = block - self.size // 2
        if not self._at[0] <= at <= self._at[-1]:
            return None
        return float(_step(self._windows(self._total, np.array([at])), self._blind)[0])

    def _windows(self, total: Floats, at: Ints) -> Floats:
        ends: Floats = total[at + self.size * np.arange(-2, 4)[:, None]]
        return np.asarray(np.diff(ends, axis=0) / self.size)

    def _drift(self, windows: float) -> tuple[float, float]:
        """The most that the qubit may have drifted over a break this long, and the rms."""
        if windows < 0.05:
            return 0.0, 0.0
        level = np.diff(self._total[:: self.size]) / self.size
        steady_hz = windows * float(np.quantile(np.abs(np.diff(level)), 0.9))
        lag, usual_hz = math.ceil(windows), math.inf
        if lag < len(level) / 4:
            usual_hz = float(np.quantile(np.abs(level[lag:] - level[:-lag]), 0.9))
        return min(1.5 * steady_hz, 3.2 * usual_hz), min(steady_hz, usual_hz) / 1.64


def _step(means: Floats, blind: bool) -> Floats:
    far_before, before, _, after, far_after = means
    return np.asarray(2 * (after - before) - (far_after - far_before) if blind else after - before)
