"""Why the check shots show no lock, as far as they can tell without a scan."""

import math
from typing import NamedTuple

from atm_tracker.base.arrays import Floats
from atm_tracker.lock.evidence import FAR, LEAST_CONTRAST, contrast
from atm_tracker.lock.search import REVERSED

_OFF_THE_EDGE = "the check shots do not find the edge at the carrier"


class Cause(NamedTuple):
    reason: str
    poor_readout: bool = False


def find_cause(counts: Floats, former: float) -> Cause:
    """Why these checks show no lock. `former` is the contrast while there was one, or 0."""
    seen, checks = contrast(counts, 0, 3)
    far, far_checks = contrast(counts, FAR, 3)
    near, near_checks = contrast(counts, 0, FAR)
    if all(contrast(counts, place, place + 1)[0] <= 0 for place in range(3)) and far < -0.5:
        return Cause(REVERSED)
    if not (far_checks and near_checks):
        return Cause(_OFF_THE_EDGE)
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
