"""What counts of check shots say of the readout and of the edge."""

import math

import numpy as np
from scipy.special import erf

from atm_tracker.base.arrays import Floats
from atm_tracker.base.status import Health

DENSE = 2
"""A check that comes within this many shots of the last is a crowded one."""
_LEAST_CHECKS = 32  # which give a contrast to about 0.1
_WIDTHS = np.geomspace(0.5, 8, 200)  # in distances of the near checks


def measure_health(near: Floats, far: Floats, near_hz: float, far_hz: float) -> Health | None:
    """None if the checks are too few.

    Counts are by [should flip the spin, was wrong], and `far` by [crowded] before those.
    """
    # Checks crowd into the moments of a large error, so they count only where nearly all do.
    far = far[0] if far[0].sum() >= max(far.sum() / 5, 4 * _LEAST_CHECKS) else far.sum(axis=0)
    if far.sum() < _LEAST_CHECKS or not far.sum(axis=1).all():
        return None
    errors, width_hz = far[:, 1] / far.sum(axis=1), None
    outer = 1 - errors.sum()
    if near.sum() >= _LEAST_CHECKS and near.sum(axis=1).all():
        inner = 1 - (near[:, 1] / near.sum(axis=1)).sum()
        error = math.sqrt((1 - inner**2) / near.sum() + (1 - outer**2) / far.sum())
        if outer > 6 * error:
            # At a distance d, an edge of width S leaves erf(√π d / S) of the readout's contrast.
            # A share within its own error of 1 would make the edge seem arbitrarily sharp.
            share = min(inner / outer, 1 - max(error / outer, 1 / near.sum()))
            left = [erf(math.sqrt(math.pi) * d / near_hz / _WIDTHS) for d in (near_hz, far_hz)]
            at = int(np.abs(left[0] / left[1] - share).argmin())
            width_hz = float(_WIDTHS[at] * near_hz)
            # So a wide edge costs the far checks too, which is not the readout's fault.
            errors = np.maximum(errors - (outer / left[1][at] - outer) / 2, 0)
    false_up, false_down = errors.tolist()
    contrast = max(1 - false_up - false_down, 0.0)
    return Health(
        contrast=contrast, false_up=false_up, false_down=false_down, edge_width_hz=width_hz
    )
