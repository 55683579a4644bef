"""Refine a pulse on its exact response, by sequential quadratic programming.

A point holds the logarithms of the pulse's shape and of the figures that it claims. The
constraints say that the response lives up to the claims, and every limit is a plain bound. So one
problem serves all goals: fix the other figures, and push the one that is left.
"""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from atm_tracker.base.arrays import Floats
from atm_tracker.design import rules
from atm_tracker.design.request import SETTLED, Request
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.magnus import flip_coherent, flip_relaxing, mesh, step_table

# RISE and CHIRP are lengths over the fall's. A BEND is a straight ramp's slope over the tangent's
# at its foot. SHOULDER is the distance from zero to the plateau, in units of S.
DURATION, RISE, CHIRP, RABI, SPAN, RISE_BEND, FALL_BEND, SHOULDER, S, RANGE, RIPPLE = range(11)
_BIAS = 0.1  # of P from ½ at zero. The lock test expects about half of the outcomes to be 1.
_STEP = 1e-5
_STRIDE = 0.3  # SLSQP's first steps are of order one, and a factor of e is too bold
_LEGS, _ITERATIONS = 3, 16


def pulse_at(point: Floats) -> AtmPulse:
    duration_s, rise, chirp, rabi_hz, span_hz, rise_bend, fall_bend = np.exp(
        point[:SHOULDER]
    ).tolist()
    fall_s = duration_s / (1 + rise + chirp)
    return AtmPulse(
        rise_s=rise * fall_s,
        chirp_s=chirp * fall_s,
        fall_s=fall_s,
        rabi_hz=rabi_hz,
        span_hz=span_hz,
        rise_slope_hz_per_s=rabi_hz / (rise * fall_s * rise_bend),
        fall_slope_hz_per_s=rabi_hz / (fall_s * fall_bend),
    )


@dataclass(frozen=True)
class Claims:
    """The constraints: how far the response is inside a point's claims, at sample detunings."""

    rates: tuple[float, float]
    """1/T1 and 1/T2."""
    drives_db: tuple[float, ...]
    points: int

    def nodes(self, point: Floats) -> Floats:
        """Integration steps for `point`, in units of segments so that its neighbours share them."""
        pulse = pulse_at(point)
        reach_hz = math.exp(max(point[RANGE], point[RABI])) + SETTLED * math.exp(point[S])
        strongest = 10 ** (max(self.drives_db) / 20)
        nodes_s = mesh(pulse, reach_hz, strongest, 2 if any(self.rates) else 1)
        return np.asarray(np.interp(nodes_s, pulse.joints_s, range(4)))

    def tables(self, point: Floats, nodes: Floats) -> list[Floats]:
        """The propagator's steps at each drive error. They depend on the shape only."""
        pulse = pulse_at(point)
        nodes_s = np.interp(nodes, range(4), pulse.joints_s)
        return [step_table(pulse, nodes_s, 10 ** (error_db / 20)) for error_db in self.drives_db]

    def margins(self, point: Floats, tables: list[Floats]) -> Floats:
        """Each is zero or more if the edge at zero, the plateau and the dark side hold."""
        shoulder, s_hz, range_hz, ripple = np.exp(point[SHOULDER:])
        # The fall's fringes are the narrowest, and fade away from the edge.
        crowd = min(1.0, 6 * s_hz / range_hz)
        spread = np.linspace(0, 1, self.points)
        spread *= crowd + (1 - crowd) * spread
        plateau_hz = -shoulder * s_hz - range_hz * spread
        dark_hz = 0.97 * SETTLED * s_hz + max(range_hz, math.exp(point[RABI])) * spread
        detuning_hz = np.concatenate([[-0.02 * s_hz, 0.02 * s_hz], plateau_hz, dark_hz])
        margins: list[ArrayLike] = []
        for steps in tables:
            if any(self.rates):
                flipped = flip_relaxing(steps, detuning_hz, *self.rates)
            else:
                flipped = flip_coherent(steps, detuning_hz)
            below, above = flipped[:2]
            wrong = np.abs(flipped[2:] - (detuning_hz[2:] < 0))
            bias = (below + above) / 2 - 0.5
            margins.append([(below - above) / 0.04 - 1, _BIAS - bias, _BIAS + bias])
            # An amplitude is closer to linear in the shape than a probability is.
            margins.append(1 - np.sqrt(wrong / ripple))
        return np.concatenate(margins)


def breadth(request: Request) -> float:
    """The range to aim for. A sweep of only a few S would take the fall's time and blunt it."""
    s_hz = max(request.sensitivity_hz or 0, rules.best_sensitivity_hz(request.max_duration_s))
    return max(request.range_hz, min(request.max_rabi_hz / 2, 15 * s_hz))


def limits(request: Request) -> Floats:
    """A row (lowest, highest) for each entry of a point, with all figures held as requested."""
    range_hz, breadth_hz = request.range_hz, breadth(request)
    bluntest_hz = min(request.sensitivity_hz or math.inf, breadth_hz)
    rabi_hz = min(request.max_rabi_hz, math.inf if request.full_rabi else 4 * breadth_hz)
    longest_s = min(request.max_duration_s, 4 * (request.decay_s or math.inf))
    briefest = min(0.02, 0.05 / (breadth_hz * longest_s))
    rows = [
        (min(0.3 / breadth_hz, longest_s / 2), longest_s),
        (briefest, 3),
        (briefest, 10),
        (rabi_hz if request.full_rabi else min(rabi_hz, range_hz) / 10, rabi_hz),
        (range_hz / 2, min(5 * breadth_hz, request.max_span_hz)),
        (1.02, 100),
        (1.02, 5000),
        (0.3, SETTLED),
        (
            bluntest_hz if request.sensitivity_hz else min(0.3 / longest_s, breadth_hz / 2),
            bluntest_hz,
        ),
        (range_hz, range_hz),
        (request.ripple_tolerance,) * 2,
    ]
    return np.log(rows)


def first_guess(request: Request, goal: int, caution: float) -> Floats:
    """The paper's rules for the fall, after a rise and a chirp that `caution` makes slower."""
    low, high = limits(request).T
    weakest = 10 ** (-request.drive_tolerance_db / 20)
    span_hz = 1.3 * breadth(request)
    rabi_hz = float(np.clip(span_hz, *np.exp([low[RABI], high[RABI]])))
    # Landau and Zener: a chirp leaves exp(−π² rabi² / rate) of the spins behind.
    e_folds = -math.log(request.ripple_tolerance / 4)
    sweep_s = e_folds * span_hz / (math.pi * weakest * rabi_hz) ** 2
    # Each kink leaks an amplitude that falls only as 1 / length. The factors are from optima.
    gentle = caution * math.sqrt(0.05 / min(request.ripple_tolerance, 0.1))
    rise_s, chirp_s = 1.6 * gentle / span_hz, caution * sweep_s + 0.7 * gentle / span_hz
    longest_s = math.exp(high[DURATION])
    if request.sensitivity_hz:
        # The least S goes as 1 / fall, and grows with the root of the drive.
        fall_s = rules.best_sensitivity_hz(1.0) / math.exp(high[S]) / weakest**0.5
        longest_s = min(longest_s, rise_s + chirp_s + fall_s)
    elif goal != S:
        longest_s = min(longest_s, 2 * (rise_s + chirp_s))
    if request.decay_s:
        longest_s = min(
            longest_s, 10 * request.ripple_tolerance * request.decay_s + rise_s + chirp_s
        )
    fall_s = max(longest_s - rise_s - chirp_s, longest_s / 3)
    slope = gentle * rules.best_slope_hz_per_s(fall_s)
    s_hz = max(rules.best_sensitivity_hz(fall_s), rules.sensitivity_hz(slope / weakest))
    shape = [rise_s / fall_s, chirp_s / fall_s, rabi_hz, span_hz, 3, rabi_hz / fall_s / slope]
    figures = [s_hz, request.range_hz, request.ripple_tolerance]
    return np.asarray(np.clip(np.log([longest_s, *shape, 1.5, *figures]), low, high))


def refine(start: Floats, bounds: Floats, goal: int, claims: Claims) -> Floats | None:
    """The point with the best `goal` that keeps its claims, if the search meets any."""
    low, high = bounds.T
    start, free = np.clip(start, low, high), np.flatnonzero(low < high)
    gradient = (free == goal) * (-1.0 if goal == RANGE else 1.0)
    best: Floats | None = None

    @lru_cache(maxsize=1)  # SLSQP asks for the Jacobian where it last asked for the margins.
    def visit(*moves: float) -> tuple[Floats, Floats, list[Floats], Floats]:
        nonlocal best
        point = start.copy()
        point[free] = np.clip(start[free] + _STRIDE * np.array(moves), low[free], high[free])
        nodes = claims.nodes(point)
        tables = claims.tables(point, nodes)
        margins = claims.margins(point, tables)
        if margins.min() > -2e-3 and (best is None or gradient @ (point - best)[free] < 0):
            best = point
        return point, nodes, tables, margins

    def margins(moves: Floats) -> Floats:
        return visit(*moves)[-1].copy()

    def jacobian(moves: Floats) -> Floats:
        point, nodes, tables, here = visit(*moves)
        beside = [
            claims.margins(moved, claims.tables(moved, nodes) if entry < SHOULDER else tables)
            for entry, moved in zip(free, point + _STEP * np.eye(len(point))[free], strict=True)
        ]
        return np.asarray(_STRIDE * (np.array(beside) - here).T / _STEP)

    moves = np.zeros(len(free))
    for _ in range(_LEGS):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            leg = minimize(
                lambda moves: _STRIDE * gradient @ moves,
                moves,
                jac=lambda moves: _STRIDE * gradient,
                method="SLSQP",
                bounds=(bounds - start[:, None])[free] / _STRIDE,
                constraints={"type": "ineq", "fun": margins, "jac": jacobian},
                options={"maxiter": _ITERATIONS, "ftol": 2e-4},
            )
        moves = leg.x
        if (
            leg.success
            or not np.isfinite(moves).all()
            or (best is None and margins(moves).min() < -0.2)
        ):
            break
    return best
