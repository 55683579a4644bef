"""The designed pulses that are worth a try."""

from functools import lru_cache

from atm_tracker.base.errors import InputError
from atm_tracker.design.designer import pulse_section
from atm_tracker.design.request import Request
from atm_tracker.design.solve import solve

DRIVE_TOLERANCE_DB = 2.0
"""It costs about 4 % in error, and a Rabi frequency is seldom known better."""
_CYCLES, _MOST_CYCLES = 25, 200  # range × duration. S is about 1 / duration.


def wanted_range_hz(duration_s: float, rabi_hz: float, jump_hz: float) -> float:
    """As much as hardly blunts the edge, or more so that a jump needs no search.

    By Landau and Zener's limit, the sweep takes about range / rabi² of the pulse.
    """
    sweepable_hz = max(rabi_hz**2 * duration_s / 4, 0.75 * rabi_hz)
    cheap_hz = min(_CYCLES / duration_s, max(sweepable_hz / 5, 0.75 * rabi_hz))
    return min(max(cheap_hz, 1.3 * jump_hz), sweepable_hz, _MOST_CYCLES / duration_s, 1e8)


@lru_cache(maxsize=128)
def sharpest(
    duration_s: float,
    rabi_hz: float,
    range_hz: float,
    t1_s: float | None,
    t2_s: float | None,
    drive_tolerance_db: float = DRIVE_TOLERANCE_DB,
) -> dict[str, str] | None:
    """The `[pulse]` table of the sharpest pulse that peaks at `rabi_hz`, if one is found.

    It gives up range if it has to. A tracker needs no flat plateau, so the ripple is generous.
    """
    ripple = 0.1 if t2_s is None or t2_s > 3 * duration_s else 0.2 if t2_s > duration_s else 0.3
    for share in (1, 0.4):
        try:
            request = Request(
                range_hz=share * range_hz,
                sensitivity_hz=None,
                max_rabi_hz=rabi_hz,
                max_duration_s=duration_s,
                ripple_tolerance=ripple,
                t1_s=t1_s,
                t2_s=t2_s,
                drive_tolerance_db=drive_tolerance_db,
                full_rabi=True,
                max_span_hz=1.6 * share * range_hz,  # Beyond the range, anything goes.
            )
        except InputError:  # beyond what can be designed
            return None
        if pulse := solve(request):
            return pulse_section(pulse)
    return None
