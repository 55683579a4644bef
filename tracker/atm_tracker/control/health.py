"""What counts of check shots say of the readout and of the edge."""

import math
from functools import lru_cache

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
    sparse = far[0].sum() >= max(far.sum() / 5, 4 * _LEAST_CHECKS)
    far_checks, errors = _errors(far[0] if sparse else far[0] + far[1])
    if not errors:
        return None
    (near_checks, near_errors), outer, width_hz = _errors(near), 1 - sum(errors), None
    if near_errors:
        inner = 1 - sum(near_errors)
        error = math.sqrt((1 - inner**2) / near_checks + (1 - outer**2) / far_checks)
        if outer > 6 * error:
            # A share within its own error of 1 would make the edge seem arbitrarily sharp.
            share = min(inner / outer, 1 - max(error / outer, 1 / near_checks))
            shares, far_left = _contrast_left(far_hz / near_hz)
            at = int(np.abs(shares - share).argmin())
            width_hz = float(_WIDTHS[at] * near_hz)
            # So a wide edge costs the far checks too, which is not the readout's fault.
            errors = [max(each - (outer / far_left.item(at) - outer) / 2, 0.0) for each in errors]
    false_up, false_down = errors
    contrast = max(1 - false_up - false_down, 0.0)
    return Health(
        contrast=contrast, false_up=false_up, false_down=false_down, edge_width_hz=width_hz
    )


def _errors(counts: Floats) -> tuple[float, list[float]]:
    """The number of checks, and each kind's share of wrong answers unless they are too few."""
    rows = counts.tolist()
    totals = [right + wrong for right, wrong in rows]
    enough = sum(totals) >= _LEAST_CHECKS and all(totals)
    return sum(totals), [wrong / (right + wrong) for right, wrong in rows] if enough else []


@lru_cache(maxsize=128)
def _contrast_left(far: float) -> tuple[Floats, Floats]:
    """For each width: the near checks' contrast over the far ones', and that over the readout's.

    At a distance d, an edge of width S leaves erf(√π d / S) of the readout's contrast.
    """
    near_left, far_left = (erf(math.sqrt(math.pi) * d / _WIDTHS) for d in (1, far))
    return near_left / far_left, far_left
