"""One operation a statement, for assembly or for a compiler that is short of registers."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from atm_drivers.sequencer.form import (
    BIT,
    LOGIC,
    Assign,
    Branch,
    Choice,
    Expression,
    Operation,
    Place,
    Statement,
    Variable,
    is_test,
)


def flatten(statements: Sequence[Statement]) -> list[Statement]:
    """Operands become variables or constants, and only a `Branch` compares or chooses.

    It goes before `share_variables`, since it takes each name to be assigned once on any path.
    """
    numbers = count()

    def block(steps: Sequence[Statement]) -> list[Statement]:
        out: list[Statement] = []
        for step in steps:
            if isinstance(step, Branch):
                condition = test(step.test, step.place, out)
                out.append(Branch(condition, block(step.yes), block(step.no), step.place))
            elif isinstance(value := step.value, Choice):
                yes, no = ([replace(step, value=side)] for side in (value.yes, value.no))
                out += block([Branch(value.test, yes, no, step.place)])
            elif isinstance(value, Operation) and is_test(value):
                out += block([replace(step, value=_as_choice(value))])
            elif isinstance(value, Operation):
                out.append(replace(step, value=single(value, step.place, out)))
            else:
                out.append(step)
        return out

    def test(value: Operation, place: Place, out: list[Statement]) -> Operation:
        if value.sign in LOGIC:
            return Operation("!=", held(value, place, out), 0, BIT)
        if all(isinstance(side, Operation | Choice) for side in (value.left, value.right)):
            # That leaves one variable in use during the comparison, and not two.
            value = Operation(value.sign, Operation("-", value.left, value.right), 0, BIT)
        return single(value, place, out)

    def single(value: Operation, place: Place, out: list[Statement]) -> Operation:
        """The side that needs more variables goes first, while the other holds none."""
        sides = {"left": value.left, "right": value.right}
        for side in sorted(sides, key=lambda side: -_needs(sides[side])):
            sides[side] = held(sides[side], place, out)
        return Operation(value.sign, sides["left"], sides["right"], value.bounds)

    def held(value: Expression, place: Place, out: list[Statement]) -> Expression:
        if isinstance(value, int | Variable):
            return value
        name = f"part.flat{next(numbers)}"
        out += block([Assign(name, value, place)])
        return Variable(name, value.bounds)

    return block(statements)


def _as_choice(test: Operation) -> Choice:
    if test.sign not in LOGIC:
        return Choice(test, 1, 0, BIT)
    assert isinstance(test.left, Operation)
    if test.sign == "and":
        return Choice(test.left, test.right, 0, BIT)
    return Choice(test.left, 1, test.right, BIT)


def _needs(value: Expression) -> int:
    """How many variables it takes to compute."""
    if isinstance(value, Choice):
        return max(map(_needs, (value.test, value.yes, value.no)))
    if isinstance(value, Operation):
        left, right = _needs(value.left), _needs(value.right)
        return left + 1 if left == right else max(left, right)
    return 0
