"""The small language that Python is lowered to, and that each sequencer's printer reads.

Every value is a signed 32-bit integer, and a comparison gives 0 or 1. There are no loops, calls
or returns. What sequencers may do otherwise than Python is left out: no negative number is shifted
right, and a shift's count is from 0 to 31.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from atm_tracker.driver_api import InputError

ARITHMETIC = ("+", "-", "*", "&", "|", "^", "<<", ">>")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGIC = ("and", "or")


class Bounds(NamedTuple):
    """What a value is sure to lie within, both ends included."""

    low: int = -(2**31)
    high: int = 2**31 - 1


ANY, BIT = Bounds(), Bounds(0, 1)


@dataclass(frozen=True)
class Variable:
    name: str
    """An identifier in ASCII."""
    bounds: Bounds = field(default=ANY, compare=False)


@dataclass(frozen=True)
class Operation:
    """At most one side is a constant.

    One whose sign is in `COMPARISONS` or `LOGIC` is a test. Both sides of `LOGIC` are tests.
    """

    sign: str
    left: "Expression"
    right: "Expression"
    bounds: Bounds = field(default=ANY, compare=False)


@dataclass(frozen=True)
class Choice:
    """`yes if test else no`. In a shot without branches, both sides are safe to compute."""

    test: Operation
    yes: "Expression"
    no: "Expression"
    bounds: Bounds = field(default=ANY, compare=False)


Expression: TypeAlias = int | Variable | Operation | Choice


class Place(NamedTuple):
    """A line of Python."""

    function: str
    file: str
    line: int

    def refusal(self, reason: str) -> InputError:
        return InputError(f"rule: {self.function} ({self.file}, line {self.line}): {reason}.")


@dataclass(frozen=True)
class Assign:
    """`value` may read the variable that it is assigned to."""

    name: str
    value: Expression
    place: Place


@dataclass(frozen=True)
class Branch:
    test: Operation
    yes: Sequence["Statement"]
    no: Sequence["Statement"]
    place: Place


Statement: TypeAlias = Assign | Branch


def bounds(value: Expression) -> Bounds:
    return Bounds(value, value) if isinstance(value, int) else value.bounds


def is_test(value: Expression) -> bool:
    return isinstance(value, Operation) and value.sign not in ARITHMETIC


def reads(value: Expression) -> set[str]:
    """The variables in an expression."""
    match value:
        case Variable():
            return {value.name}
        case Operation():
            return reads(value.left) | reads(value.right)
        case Choice():
            return reads(value.test) | reads(value.yes) | reads(value.no)
    return set()


def assignments(statements: Sequence[Statement]) -> Iterator[Assign]:
    """In the order of the text, those inside branches too."""
    for statement in statements:
        if isinstance(statement, Assign):
            yield statement
        else:
            yield from assignments([*statement.yes, *statement.no])
