"""The lowered form of a shot, printed in SeqC."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import PurePath

from atm_drivers.sequencer.form import (
    Assign,
    Choice,
    Expression,
    Operation,
    Place,
    Statement,
    Variable,
    assignments,
)
from atm_drivers.sequencer.source import plain

_SIGNS = {"and": "&", "or": "|"}


def variable(name: str) -> str:
    """The prefixes keep it apart from SeqC's own words, and from a user's experiment."""
    return name if name.startswith("rule_") else f"atm_{name}"


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def comment(place: Place) -> str:
    return f"// {plain(PurePath(place.file).stem)}, line {place.line}"


class Translation:
    """`lines` start with the variables that are not `declared`. Each says where it comes from.

    Those variables' names carry `label`. The vendor's compiler holds a register from a variable's
    first mention to its last, so no name is used twice.
    """

    def __init__(self, statements: Sequence[Statement], declared: Sequence[str], label: str):
        self.places: dict[str, Place] = {}
        """By the comment that ends a line."""
        assigned = dict.fromkeys(step.name for step in assignments(statements))
        self._own = {name: f"atm_{label}_{name}" for name in assigned if name not in declared}
        self._label, self._out = label, list[str]()
        body = self._block(statements)
        self.lines = [*(f"var {name};" for name in self._own.values()), *body]

    def _block(self, statements: Sequence[Statement]) -> list[str]:
        outer, self._out = self._out, []
        for statement in statements:
            self._place = statement.place
            if isinstance(statement, Assign):
                self._assign(statement.name, statement.value)
                continue
            self._emit(f"if ({_bare(self._test(statement.test))}) {{")
            yes, no = self._block(statement.yes), self._block(statement.no)
            self._out += [*indented(yes), *["} else {"] * bool(no), *indented(no), "}"]
        lines, self._out = self._out, outer
        return lines

    def _assign(self, name: str, value: Expression) -> None:
        if isinstance(value, Operation) and value.sign == "^":  # See `_text`.
            left, right = self._held(value.left), self._held(value.right)
            both = self._held(Operation("&", left, right))
            self._assign(name, Operation("|", left, right))
            value = Operation("-", Variable(name), both)
        self._emit(f"{self._text(Variable(name))} = {_bare(self._text(value))};")

    def _emit(self, text: str) -> None:
        self.places[comment(self._place)] = self._place
        self._out.append(f"{text}  {comment(self._place)}")

    def _test(self, test: Operation) -> str:
        return self._text(test.left if (test.sign, test.right) == ("!=", 0) else test)

    def _text(self, value: Expression) -> str:
        match value:
            case int():
                return str(value) if value >= 0 else f"({value})"
            case Variable():
                return self._own.get(value.name, variable(value.name))
            case Choice():
                return (
                    f"({self._test(value.test)} ? {self._text(value.yes)} : {self._text(value.no)})"
                )
            case Operation(sign="*", right=int(factor)) if factor < 0:
                return f"(0 - ({self._text(value.left)} * {-factor}))"
            case Operation(sign="*") if not isinstance(value.right, int):
                raise self._place.refusal("the sequencer multiplies only by a constant")
            case Operation(sign="^"):  # The vendor's compiler drops a statement with ^, silently.
                return self._text(self._held(value))
            case Operation(sign="<<" | ">>"):  # It also drops the code that computes a count.
                value = replace(value, right=self._held(value.right))
        sign = _SIGNS.get(value.sign, value.sign)
        return f"({self._text(value.left)} {sign} {self._text(value.right)})"

    def _held(self, value: Expression) -> Expression:
        if isinstance(value, int | Variable):
            return value
        name = f"part{len(self._own)}"
        self._own[name] = f"atm_{self._label}_{name}"
        self._assign(name, value)
        return Variable(name)


def _bare(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text
