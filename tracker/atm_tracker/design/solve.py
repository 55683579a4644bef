"""Find the best pulse for a request, and check its rounded form on the exact response."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from decimal import ROUND_FLOOR, Context

import numpy as np

from atm_tracker.base.arrays import Floats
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
from atm_tracker.pulses.response import relaxation_rates

# The response is full of fringes, so each start ends in a local optimum of its own.
_CAUTIONS = (1.0, 1.5, 2.0, 0.5)
_POINTS = 80
_REPAIRS = 3
# What the search keeps in hand, for the rounding and for the gaps between its detunings.
_SPARE = {S: -0.003, RANGE: 0.003, RIPPLE: -0.04}


def solve(request: Request) -> AtmPulse | None:
    """The shortest pulse with the wanted sensitivity or, if none is wanted, the sharpest."""
    goal = _goal(request)
    ranked = sorted(candidates(request, goal, limits(request)), key=lambda point: point[goal])
    return next(filter(None, (_checked(point, request) for point in ranked)), None)


def solvable(request: Request) -> bool:
    """Whether `solve` finds a pulse. It stops at the first, so it is quicker."""
    points = candidates(request, _goal(request), limits(request))
    return any(_checked(point, request) for point in points)


def candidates(request: Request, goal: int, bounds: Floats) -> Iterator[Floats]:
    """The local optima of `goal` within `bounds`. They are not yet checked."""
    bounds = _with_spare(bounds)
    if goal == S and not request.decay_s:
        bounds[DURATION, 0] = bounds[DURATION, 1]  # Only dephasing makes a longer pulse worse.
    # A drive tolerance triples the cost of a start, and the boldest start seldom survives it.
    for caution in _CAUTIONS[:-1] if request.drive_tolerance_db else _CAUTIONS:
        start = first_guess(request, goal, caution)
        if (point := refine(start, bounds, goal, _claims(request))) is not None:
            yield point


def _goal(request: Request) -> int:
    return DURATION if request.sensitivity_hz else S


def _checked(point: Floats, request: Request) -> AtmPulse | None:
    """The rounded pulse, once it meets the request. A near miss is refined again, more strictly."""
    bounds, claims, repairs = _with_spare(limits(request)), _claims(request), 0
    while failing_db := _failing_drives(_rounded(pulse_at(point)), request, math.exp(point[S])):
        bounds, repairs = _with_spare(bounds), repairs + 1
        drives_db = tuple({*claims.drives_db, *failing_db})
        claims = replace(claims, drives_db=drives_db, points=claims.points + _POINTS)
        if repairs > _REPAIRS or (better := refine(point, bounds, _goal(request), claims)) is None:
            return None
        point = better
    return _rounded(pulse_at(point))


def _across_window(pulse: AtmPulse, request: Request) -> dict[float, Figures | None]:
    """The figures at each drive error within the tolerance, in steps of 1 dB at most."""
    window_db = request.drive_tolerance_db
    errors_db = np.linspace(-window_db, window_db, 2 * math.ceil(window_db) + 1) + 0.0
    return {error_db: measure(pulse, request, error_db) for error_db in errors_db.tolist()}


def _claims(request: Request) -> Claims:
    window_db = request.drive_tolerance_db
    rates = relaxation_rates(request.t1_s, request.t2_s)
    return Claims(rates, tuple({-window_db, 0.0, window_db}), _POINTS)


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
