"""What counts of check shots say: the readout's errors, the edge's width, and why a lock failed."""

import math
from statistics import NormalDist
from typing import NamedTuple

from atm_tracker.base.arrays import Floats
from atm_tracker.base.status import Health
from atm_tracker.lock.evidence import FAR, LEAST_CONTRAST, contrast
from atm_tracker.lock.search import REVERSED

_LEAST_FAR = 32  # checks, which give the contrast to about 0.1
_OFF_THE_EDGE = "the check shots do not find the edge at the carrier"


class Cause(NamedTuple):
    reason: str
    poor_readout: bool = False


def measure_health(counts: Floats, near_hz: float) -> Health | None:
    """None if the checks are too few. `counts` is as in `EVIDENCE`."""
    by_flip = counts[FAR].sum(axis=1)
    if by_flip.sum() < _LEAST_FAR or not by_flip.all():
        return None
    false_up, false_down = (counts[FAR, :, 1] / by_flip).tolist()
    readout, width_hz = 1 - false_up - false_down, None
    near, near_checks = contrast(counts, 0, FAR)
    # An edge of width S answers rightly with a contrast of 2 Φ(√(2π) d / S) − 1 at a distance d.
    # The ratio cannot be told from 0 or from 1 within its own error.
    error = math.sqrt((1 - near**2) / max(near_checks, 1) + (1 - readout**2) / by_flip.sum())
    if near_checks >= _LEAST_FAR and min(near, readout) > 3 * error:
        ratio = min(near / readout, 1 - max(error / readout, 1 / near_checks))
        width_hz = math.sqrt(2 * math.pi) * near_hz / NormalDist().inv_cdf((1 + ratio) / 2)
    return Health(
        contrast=max(readout, 0.0), false_up=false_up, false_down=false_down, edge_width_hz=width_hz
    )


def find_cause(counts: Floats, former: float) -> Cause:
    """Why these checks show no lock. `former` is the contrast while there was one, or 0."""
    seen, checks = contrast(counts, 0, 3)
    far, far_checks = contrast(counts, FAR, 3)
    near, near_checks = contrast(counts, 0, FAR)
    if not (far_checks and near_checks):
        return Cause(_OFF_THE_EDGE)
    if max(near, far) < -0.3 and _both_sides_wrong(counts):
        return Cause(REVERSED)
    flips = counts[:, 1, 0].sum() + counts[:, 0, 1].sum()
    alike = abs(far - near) < 2.5 * math.sqrt(1 / far_checks + 1 / near_checks) + 0.2 * far
    # A qubit out of range, or a stuck readout, leaves hardly any ones or hardly any zeros.
    if not alike or (abs(flips / checks - 0.5) > 0.35 and seen < 2 / math.sqrt(checks)):
        return Cause(_OFF_THE_EDGE)
    now = max(far if far_checks > 400 else seen, 0.0)
    if former:
        return Cause(f"poor readout: its contrast has fallen from {former:.2f} to {now:.2f}", True)
    if now < LEAST_CONTRAST and checks > 400:
        return Cause(poor_readout(now), True)
    return Cause(f"the check shots show a contrast of only about {now:.1f}", True)


def poor_readout(seen: float) -> str:
    return f"poor readout: its contrast is {seen:.2f}, and a lock needs {LEAST_CONTRAST}"


def _both_sides_wrong(counts: Floats) -> bool:
    """A wrong answer is asked again on the same side, so with a wrong sign one side may be all."""
    return all(contrast(counts, side, side + 1)[0] <= 0 for side in range(FAR))
