"""Why a request cannot be met, and the nearest requests that can."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.design import rules
from atm_tracker.design.refine import DURATION, RABI, RANGE, RIPPLE, S, breadth, limits
from atm_tracker.design.request import MAX_CYCLES, OPTIONS, Request, measure
from atm_tracker.design.solve import candidates, solvable, solve

WORTHWHILE = 1.5
"""ATM counts as a help if its edge is this many times sharper than Ramsey's at the same range."""
_LOOSE_RIPPLE = 0.3
_GOALS = {
    "sensitivity_hz": S,
    "range_hz": RANGE,
    "ripple_tolerance": RIPPLE,
    "max_duration_s": DURATION,
    "max_rabi_hz": RABI,
}


class InfeasibleError(InputError):
    """No pulse was found that meets the request."""

    def __init__(self, message: str, limit: str, nearest: list[dict[str, float | None]]) -> None:
        super().__init__(message)
        self.limit = limit
        """The argument of `design_pulse` that binds."""
        self.nearest = nearest
        """Changes to the arguments. Each has been tried, and gives a design."""


def explain(request: Request) -> InfeasibleError:
    """The error for a request that `solve` could not meet."""
    raised = _eased(request, "max_duration_s") | _eased(request, "max_rabi_hz")
    limit = _binding(request, raised)
    nearest = _lesser_wishes(request, limit)
    nearest += [{field: value} for field, value in raised.items()]
    option = OPTIONS[limit]
    lines = [
        "No pulse was found that meets this request. "
        f"The limit that binds is --{option.name}, {option.show(getattr(request, limit))}."
    ]
    if nearest:
        lines += ["The nearest feasible requests:", *(f"  {_flags(change)}" for change in nearest)]
    else:
        lines.append("No change of one requirement alone makes it feasible.")
    if limit == "t2_s" and (verdict := too_noisy(request)):
        lines.append(verdict)
    return InfeasibleError("\n".join(lines), limit, nearest)


def too_noisy(request: Request) -> str | None:
    """The verdict if it is dephasing that keeps even a rough ATM pulse from beating Ramsey."""
    if request.t2_s is None:
        return None
    ripple = max(request.ripple_tolerance, _LOOSE_RIPPLE)
    rough = replace(request, sensitivity_hz=None, ripple_tolerance=ripple)
    if _helps(rough) or not _helps(replace(rough, t2_s=None)):
        return None
    return (
        f"With T2 = {OPTIONS['t2_s'].show(request.t2_s)} this device is too noisy for ATM to help: "
        f"no pulse found is {WORTHWHILE:g} times as sharp as a Ramsey probe of the same range, "
        f"whose S is {hz(rules.ramsey_sensitivity_hz(request.range_hz, request.t2_s), 3)}."
    )


def _helps(request: Request) -> bool:
    figures = measure(pulse, request) if (pulse := solve(request)) else None
    ramsey_hz = rules.ramsey_sensitivity_hz(request.range_hz, request.t2_s)
    return figures is not None and WORTHWHILE * figures.sensitivity_hz <= ramsey_hz


def _binding(request: Request, raised: dict[str, float]) -> str:
    """The field to blame, given the limits that could be `raised` to meet the request."""
    for field, ideal in (("t2_s", None), ("t1_s", None), ("drive_tolerance_db", 0.0)):
        if getattr(request, field):
            without = _changed(request, field, ideal)
            if solvable(without) or (not raised and _eased(without, "max_duration_s")):
                return field
    if raised:
        return min(raised, key=lambda field: raised[field] / getattr(request, field))
    return "max_duration_s"


def _lesser_wishes(request: Request, limit: str) -> list[dict[str, float | None]]:
    """The first way to ask for less that works: a blunter edge, then less range or more ripple."""
    if request.sensitivity_hz and (blunter := _eased(request, "sensitivity_hz")):
        return [{**blunter}]
    fields = ["range_hz", "ripple_tolerance"]
    for field in reversed(fields) if limit in ("t1_s", "t2_s") else fields:
        if change := _eased(replace(request, sensitivity_hz=None), field):
            return [{**change, **({"sensitivity_hz": None} if request.sensitivity_hz else {})}]
    return []


def _eased(request: Request, field: str) -> dict[str, float]:
    """The value of `field`, nearest the requested one, at which the request is met, if any."""
    goal, asked, option = _GOALS[field], getattr(request, field), OPTIONS[field]
    # Landau and Zener's limit on the chirp rate sets the range that a drive can surely sweep.
    sweepable_hz = request.max_rabi_hz**2 * request.max_duration_s / 3
    generous = {
        "sensitivity_hz": None,
        "range_hz": max(min(request.range_hz / 2, sweepable_hz), option.low),
        "ripple_tolerance": option.high,
        "max_duration_s": min(MAX_CYCLES / request.range_hz, option.high),
        "max_rabi_hz": min(max(4 * breadth(request), asked), option.high),
    }
    loose = _changed(request, field, generous[field])
    bounds = limits(loose)
    bounds[goal, 1 if goal == RANGE else 0] = math.log(asked)
    if bounds[goal, 0] >= bounds[goal, 1]:
        return {}
    reached = [math.exp(point[goal]) for point in candidates(loose, goal, bounds)]
    # The suggestion has to work when it is typed in, and that search starts afresh.
    for room in (1.02, 1.1, 1.3, 2) if reached else ():
        value = float(f"{max(reached) / room if goal == RANGE else min(reached) * room:.3g}")
        with suppress(InputError):  # beyond what a request may be
            if solvable(_changed(request, field, value)):
                return {field: value}
    return {}


def _changed(request: Request, field: str, value: Any) -> Request:
    return replace(request, **{field: value})


def _flags(change: dict[str, float | None]) -> str:
    return ", and ".join(
        f"no --{OPTIONS[field].name}"
        if value is None
        else f'--{OPTIONS[field].name} "{OPTIONS[field].show(value)}"'
        for field, value in change.items()
    )
