"""What can spoil a calibration: a qubit that leaves, a misfit, and a source that is slow."""

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.lock.search import DWELL

_BINS = 12
_SIGMAS, _LEAST_MISFIT = 5.0, 0.06  # Dephasing alone bends the response by less than that share.


def present(guide_ones: Floats, false_up: float) -> Bools:
    """Whether the qubit was there in each guide dwell, given its share of ones.

    Anywhere in range, either the pulse or its mirror flips the spin. Out of range neither does.
    """
    excess = guide_ones - false_up
    # The upper quartile of averages over 16 dwells is that of a qubit that is there.
    usual = max(float(np.quantile(uniform_filter1d(excess, 16), 0.9)), 0.05)
    width = max(round((6 * 0.5 / (usual / 2)) ** 2 / DWELL), 3)  # six standard deviations
    there = uniform_filter1d(excess, width) > usual * 0.4
    return np.asarray(minimum_filter1d(there, 2 * width + 1), dtype=bool)


def misfit(detuning_hz: Floats, residuals: Floats, contrast: float) -> float:
    """The largest share of the contrast by which the fit misses the shots for sure, or 0."""
    worst = 0.0
    for probe in residuals:
        for part in np.array_split(probe[np.argsort(detuning_hz)], _BINS):
            error = max(part.std(), 0.5 / DWELL**0.5 / 2) / np.sqrt(max(len(part), 1))
            if len(part) > 4 and abs(part.mean()) > _SIGMAS * error:
                worst = max(worst, abs(part.mean()) / contrast)
    return worst if worst > _LEAST_MISFIT else 0.0


def settles_late(first_ones: Floats, after_far: Bools) -> bool:
    """Whether the first two shots of a guide dwell miss the qubit after a long step."""
    late, usual = first_ones[after_far], first_ones[~after_far]
    if min(len(late), len(usual)) < 4:
        return False
    error = np.sqrt(first_ones.var() * (1 / len(late) + 1 / len(usual)))
    return bool(abs(usual.mean() - late.mean()) > 4 * error)
