"""What the check shots say of the edge.

Far from the estimate, the mean answer is the contrast. Near it, the answer is weaker the more the
edge is widened. Where a check is played does not depend on the noise, so no model of that enters.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from atm_tracker.analysis.results import Estimate
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability
from atm_tracker.record.run import Run

_NEAR = 1.0  # in S: a check is far from here on
_MIN_CHECKS = 40  # at each distance
_PARTS = 8  # of the run, between which the contrast is compared
_MAX_WEIGHT = 4096


@dataclass(frozen=True)
class Checks:
    contrast: Estimate
    ratio: Estimate
    """The mean answer of the near checks, over that of the far ones."""
    near_hz: float
    far_hz: float
    contrast_range: tuple[float, float] | None
    """The lowest and highest in a part of the run, if they differ by more than chance."""


class CheckTally:
    """Sums by distance, probe and side, and for the far checks by part of the run."""

    def __init__(self, ideal_hz: float, shots: int) -> None:
        self._ideal_hz, self._shots, self._done = ideal_hz, shots, 0
        self._sums, self._parts = np.zeros((5, 8)), np.zeros((2, _PARTS))

    def add(self, run: Run, usable: Bools) -> None:
        at = np.flatnonzero(run.check)
        # Checks come densely while the error is large. Each counts for the shots since the last.
        weight = np.minimum(np.diff(at, prepend=-1), _MAX_WEIGHT)
        offset_hz = run.played_hz[at] - run.carrier_hz[at]
        keep = usable[at] & (run.probe[at] <= 1) & (offset_hz != 0)
        at, weight, offset_hz = at[keep], weight[keep], offset_hz[keep]
        answer = np.where((run.outcome[at] == run.probe[at]) == (offset_hz < 0), 1.0, -1.0)
        far = np.abs(offset_hz) > _NEAR * self._ideal_hz
        kind = 4 * far + 2 * run.probe[at] + (offset_hz > 0)
        terms = (None, weight, weight**2, weight * answer, weight * np.abs(offset_hz))
        self._sums += [np.bincount(kind, term, 8) for term in terms]
        part = (self._done + at[far]) * _PARTS // self._shots
        self._parts += [np.bincount(part, term, _PARTS) for term in (None, answer[far])]
        self._done += len(run)

    def result(self) -> Checks | None:
        """None if there are too few."""
        if self._sums[0].reshape(2, 4).sum(axis=1).min() < _MIN_CHECKS:
            return None
        (near, near_hz), (far, far_hz) = map(self._mean, (slice(4), slice(4, 8)))
        contrast = max(far.value, 1e-3)
        ratio = near.value / contrast
        error = math.hypot(near.error, ratio * far.error) / contrast
        return Checks(far, Estimate(ratio, error), near_hz, far_hz, self._range(far.value))

    def _mean(self, kinds: slice) -> tuple[Estimate, float]:
        """Each probe and side counts alike, so that an unbalanced readout cancels."""
        sums = self._sums[:, kinds]
        count, weight, squares, answers, offsets_hz = sums[:, sums[0] > 0]
        mean = answers / weight
        variance = (1 - mean**2 + 2 / count) * squares / weight**2
        found = Estimate(float(mean.mean()), math.sqrt(variance.sum()) / len(mean))
        return found, float(offsets_hz.sum() / weight.sum())

    def _range(self, contrast: float) -> tuple[float, float] | None:
        count, answers = self._parts[:, self._parts[0] >= _MIN_CHECKS]
        if len(count) < 2:
            return None
        mean = answers / count
        error = np.sqrt((1 - min(contrast, 1) ** 2 + 2 / count) / count)
        low, high = (mean + 3.5 * error).argmin(), (mean - 3.5 * error).argmax()
        differ = mean[high] - mean[low] > max(3.5 * (error[low] + error[high]), 0.1 * contrast)
        return (float(mean[low]), float(mean[high])) if differ else None


@lru_cache(maxsize=16)
def edge_family(pulse: Probe, near_hz: float, far_hz: float) -> tuple[Floats, Floats]:
    """For the pulse's edge at each width: the log of its slope over its contrast, and the ratio.

    It is widened by a Gaussian error, and narrowed by scaling, as a weak drive does. The slopes
    rise. A designed pulse overshoots beside its edge, so an error function would not do.
    """
    width_hz = measure_edge(pulse).sensitivity_hz
    detuning_hz = np.linspace(-3, 3, 121) * width_hz
    flipped = flip_probability(pulse, detuning_hz, tolerance=1e-3)
    plateau = float(np.mean((flipped[::-1] - flipped)[-20:]))
    # Further out, the mean sign is taken as flat up to the plateau's end.
    x_hz = np.arange(-1200, 1201) * (detuning_hz[1] - detuning_hz[0])
    mean = np.interp(x_hz, detuning_hz, (flipped[::-1] - flipped) / plateau, -1, 1)
    mean[np.abs(x_hz) > max(2 * far_hz, 3 * width_hz)] = 0
    places_hz = np.array([0.02 * width_hz, near_hz, far_hz])
    blurs_hz = np.geomspace(min(10 * width_hz, far_hz), 0.06 * width_hz, 40)[:, None, None]
    weights = np.exp(-(((x_hz - places_hz[:, None]) / blurs_hz) ** 2) / 2)
    narrowed_hz = np.minimum(places_hz * np.geomspace(1, 3, 12)[:, None], far_hz)
    centre, near, far = np.vstack(
        [weights @ mean / weights.sum(axis=2), np.interp(narrowed_hz, x_hz, mean)]
    ).T
    far[-12:] = far[-13]
    return np.maximum.accumulate(np.log(centre / far / places_hz[0])), near / far
