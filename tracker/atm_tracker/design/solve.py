"""Find the best pulse for a request, and check its rounded form on the exact response."""

import math
from dataclasses import asdict, replace
from decimal import ROUND_FLOOR, Context

import numpy as np

from atm_tracker.arrays import Floats
from atm_tracker.design.refine import (
    DURATION,
    RANGE,
    RIPPLE,
    Claims,
    S,
    first_guess,
    limits,
    pulse_at,
    refine,
)
from atm_tracker.design.request import SETTLED, Figures, Request, measure
from atm_tracker.pulses.atm import AtmPulse

# The response is full of fringes, so each start ends in a local optimum of its own.
_CAUTIONS = (1.0, 1.5, 2.5, 0.7)
_POINTS = 80
_REPAIRS = 3
# What the search keeps in hand, for the rounding and for the gaps between its detunings.
_SPARE = {S: -0.003, RANGE: 0.003, RIPPLE: -0.04}


def solve(request: Request) -> AtmPulse | None:
    """The shortest pulse with the wanted sensitivity or, if none is wanted, the sharpest."""
    goal = DURATION if request.sensitivity_hz else S
    for point in candidates(request, goal, limits(request)):
        bounds, claims = _with_spare(limits(request)), _claims(request)
        for _ in range(_REPAIRS + 1):
            pulse = _rounded(pulse_at(point))
            failing_db = _failing_drives(pulse, request, math.exp(point[S]))
            if not failing_db:
                return pulse
            drives_db = tuple({*claims.drives_db, *failing_db})
            bounds, claims = (
                _with_spare(bounds),
                Claims(request.t2_s, drives_db, claims.points + 80),
            )
            if (repaired := refine(point, bounds, goal, claims)) is None:
                break
            point = repaired
    return None


def candidates(request: Request, goal: int, bounds: Floats) -> list[Floats]:
    """The local optima of `goal` within `bounds`, best first. They are not yet checked."""
    bounds, claims = _with_spare(bounds), _claims(request)
    # A drive tolerance triples the cost of a start, and the boldest start seldom survives it.
    cautions = _CAUTIONS[:-1] if request.drive_tolerance_db else _CAUTIONS
    points = (refine(first_guess(request, goal, c), bounds, goal, claims) for c in cautions)
    found = [point for point in points if point is not None]
    return sorted(found, key=lambda point: point[goal], reverse=goal == RANGE)


def _across_window(pulse: AtmPulse, request: Request) -> dict[float, Figures | None]:
    """The figures at each drive error within the tolerance, in steps of 1 dB at most."""
    window_db = request.drive_tolerance_db
    errors_db = np.linspace(-window_db, window_db, 2 * math.ceil(window_db) + 1) + 0.0
    return {error_db: measure(pulse, request, error_db) for error_db in errors_db.tolist()}


def _claims(request: Request) -> Claims:
    window_db = request.drive_tolerance_db
    return Claims(request.t2_s, tuple({-window_db, 0.0, window_db}), _POINTS)


def _with_spare(bounds: Floats) -> Floats:
    bounds = bounds.copy()
    for figure, spare in _SPARE.items():
        bounds[figure] += spare
    return bounds


def _rounded(pulse: AtmPulse) -> AtmPulse:
    """Cut to four digits. Cutting, unlike rounding, cannot cross a limit."""
    cut = Context(prec=4, rounding=ROUND_FLOOR).create_decimal
    return replace(pulse, **{key: float(cut(f"{v:.13g}")) for key, v in asdict(pulse).items()})


def _failing_drives(pulse: AtmPulse, request: Request, claimed_hz: float) -> list[float]:
    """The drive errors at which the pulse falls short, given the S that the search claims."""

    def holds(figures: Figures | None) -> bool:
        return (
            figures is not None
            and figures.plateau_hz is not None
            and figures.sensitivity_hz <= (request.sensitivity_hz or 1.05 * claimed_hz)
            and figures.range_hz >= request.range_hz
            and max(-figures.plateau_hz[1], figures.dark_beyond_hz) <= 1.01 * SETTLED * claimed_hz
        )

    return [error_db for error_db, at in _across_window(pulse, request).items() if not holds(at)]
