"""Build expressions: fold what is constant, and keep track of what each can lie within."""

import operator
from collections.abc import Callable

from atm_drivers.sequencer.form import (
    ANY,
    BIT,
    COMPARISONS,
    LOGIC,
    Bounds,
    Choice,
    Expression,
    Operation,
    bounds,
    is_test,
)

MEANING: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
}
OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_NEUTRAL = {"+": 0, "-": 0, "*": 1, "&": -1, "|": 0, "^": 0, "<<": 0, ">>": 0, "and": 1, "or": 0}
_ABSORBING = {"*": 0, "&": 0, "and": 0, "or": 1}


class Untranslatable(Exception):
    """Why a sequencer cannot do what a statement says."""


def number(value: int) -> int:
    if not ANY.low < value <= ANY.high:
        raise Untranslatable(f"{value} does not fit the sequencer's 32 bits")
    return int(value)


def operate(sign: str, left: Expression, right: Expression) -> Expression:
    if sign in ("<<", ">>") and isinstance(right, int) and not 0 <= right < 32:
        raise Untranslatable(f"a shift by {right} must be by 0 to 31")
    if isinstance(left, int) and isinstance(right, int):
        return number(MEANING[sign](left, right))
    if isinstance(left, int) and sign not in ("-", "<<", ">>"):
        left, right, sign = right, left, _MIRRORED.get(sign, sign)
    if right == _NEUTRAL.get(sign):
        return left
    if right == _ABSORBING.get(sign):
        return right
    known = _bounds(sign, bounds(left), bounds(right))
    return (
        known.low
        if known.low == known.high and sign in COMPARISONS
        else Operation(sign, left, right, known)
    )


def truth(value: Expression) -> Expression:
    """A test of whether `value` is not zero, or a constant."""
    return value if is_test(value) else operate("!=", value, 0)


def negation(value: Expression) -> Expression:
    if isinstance(value, Operation) and value.sign in COMPARISONS:
        return operate(OPPOSITE[value.sign], value.left, value.right)
    return operate("==", value, 0)


def choose(condition: Expression, yes: Expression, no: Expression) -> Expression:
    test = truth(condition)
    if not isinstance(test, Operation) or yes == no:
        return yes if test else no
    return test if (yes, no) == (1, 0) else Choice(test, yes, no, either(yes, no))


def either(first: Expression, second: Expression) -> Bounds:
    ends = (*bounds(first), *bounds(second))
    return Bounds(min(ends), max(ends))


def narrowed(known: Bounds, sign: str, other: Bounds) -> Bounds:
    """The bounds of x, given that `x sign other` holds."""
    low = {">": other.low + 1, ">=": other.low, "==": other.low}.get(sign, known.low)
    high = {"<": other.high - 1, "<=": other.high, "==": other.high}.get(sign, known.high)
    low, high = max(low, known.low), min(high, known.high)
    return Bounds(low, high) if low <= high else known


def _bounds(sign: str, left: Bounds, right: Bounds) -> Bounds:
    """They take it that nothing overflows. The bit-for-bit check is there to see if it does."""
    if sign in ("&", "|", "^"):
        highs = [side.high for side in (left, right) if side.low >= 0]
        if sign == "&":
            return Bounds(0, min(highs)) if highs else ANY
        return Bounds(0, (1 << max(highs).bit_length()) - 1) if len(highs) == 2 else ANY
    if sign in ("==", "!=", *LOGIC):
        return BIT
    if sign in ("<<", ">>"):
        right = Bounds(*(min(max(count, 0), 31) for count in right))
    ends = [min(max(int(MEANING[sign](a, b)), ANY.low), ANY.high) for a in left for b in right]
    return Bounds(min(ends), max(ends))
