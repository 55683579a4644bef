"""What counts of check shots say of the readout and of the edge."""

import math
from statistics import NormalDist

from atm_tracker.base.arrays import Floats
from atm_tracker.base.status import Health

_LEAST_CHECKS = 32  # which give a contrast to about 0.1


def measure_health(near: Floats, far: Floats, near_hz: float) -> Health | None:
    """None if the checks are too few. Counts are by [should flip the spin, was wrong]."""
    by_flip, near_checks = far.sum(axis=1), near.sum()
    if by_flip.sum() < _LEAST_CHECKS or not by_flip.all():
        return None
    false_up, false_down = (far[:, 1] / by_flip).tolist()
    readout, width_hz = 1 - false_up - false_down, None
    if near_checks >= _LEAST_CHECKS and near.sum(axis=1).all():
        # At a distance d, an edge of width S leaves 2 Φ(√(2π) d / S) − 1 of the contrast.
        # That share cannot be told from 0 or from 1 within its own error.
        seen = 1 - (near[:, 1] / near.sum(axis=1)).sum()
        error = math.sqrt((1 - seen**2) / near_checks + (1 - readout**2) / by_flip.sum())
        if min(seen, readout) > 3 * error:
            share = min(seen / readout, 1 - max(error / readout, 1 / near_checks))
            width_hz = math.sqrt(2 * math.pi) * near_hz / NormalDist().inv_cdf((1 + share) / 2)
    return Health(
        contrast=max(readout, 0.0), false_up=false_up, false_down=false_down, edge_width_hz=width_hz
    )
