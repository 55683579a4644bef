"""What the check shots say of the edge.

They are played at two distances from the estimate. The wider the edge, the weaker the near answer
is beside the far one, and the far one then gives the contrast. No model of the noise enters.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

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
    far: Estimate
    """The mean answer of the far checks: 1 if all are right, and 0 if half are."""
    ratio: Estimate
    """That of the near checks, over this."""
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


class EdgeFamily(NamedTuple):
    """The pulse's edge at each width, the widest first."""

    log_slope: Floats
    """Over the far checks' mean answer."""
    ratio: Floats
    far: Floats
    """That answer, as a share of the contrast."""


@lru_cache(maxsize=16)
def edge_family(pulse: Probe, near_hz: float, far_hz: float) -> EdgeFamily:
    """It is widened by a Gaussian error, and narrowed by scaling, as a weak drive does.

    A designed pulse overshoots beside its edge, so an error function would not do.
    """
    edge = measure_edge(pulse)
    detuning_hz = np.linspace(-3, 3, 121) * edge.sensitivity_hz
    flipped = flip_probability(pulse, detuning_hz, tolerance=1e-3)
    mean = flipped[::-1] - flipped
    plateau = np.median(
        mean[80:][detuning_hz[80:] <= max(0.7 * abs(edge.far_edge_hz), detuning_hz[81])]
    )
    # Further out, the mean sign is taken as flat up to the plateau's end.
    x_hz = np.arange(-600, 601) * (detuning_hz[1] - detuning_hz[0])
    mean = np.interp(x_hz, detuning_hz, mean / plateau, -1, 1)
    mean[np.abs(x_hz) > max(abs(edge.far_edge_hz), detuning_hz[-1])] = 0
    places_hz = np.array([0.02 * edge.sensitivity_hz, near_hz, far_hz])
    blurs_hz = np.geomspace(3, 0.06, 40)[:, None, None] * edge.sensitivity_hz
    weights = np.exp(-(((x_hz - places_hz[:, None]) / blurs_hz) ** 2) / 2)
    narrowed_hz = np.minimum(places_hz * np.geomspace(1, 3, 12)[:, None], far_hz)
    centre, near, far = np.vstack(
        [weights @ mean / weights.sum(axis=2), np.interp(narrowed_hz, x_hz, mean)]
    ).T
    return EdgeFamily(np.maximum.accumulate(np.log(centre / far / places_hz[0])), near / far, far)
