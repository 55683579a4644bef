"""Python's integer expressions in SeqC, with Python's meaning."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

_BINARY: dict[type, tuple[str, Callable[[int, int], Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.FloorDiv: ("//", operator.floordiv),
    ast.Mod: ("%", operator.mod),
    ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_),
    ast.BitXor: ("^", operator.xor),
    ast.LShift: ("<<", operator.lshift),
    ast.RShift: (">>", operator.rshift),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_FOLD = dict(_BINARY.values())
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Untranslatable(Exception):
    """Why the sequencer cannot do what a statement says."""


@dataclass(frozen=True)
class Value:
    """A piece of SeqC. `known` is its value, where that is a constant."""

    text: str
    known: int | None = None
    natural: bool = False
    """Whether it is sure not to be negative."""
    truth: bool = False
    """Whether it is sure to be 0 or 1."""


def number(value: int, name: str = "") -> Value:
    if not -(2**31) < value < 2**31:
        raise Untranslatable(f"{value} does not fit the sequencer's 32 bits")
    value = int(value)
    text = name or (str(value) if value >= 0 else f"({value})")
    return Value(text, value, value >= 0, value in (0, 1))


class Expressions:
    """`look_up` resolves a name. `hold` puts a value in a variable, to be used twice."""

    def __init__(self, look_up: Callable[[str], Value], hold: Callable[[Value], Value]) -> None:
        self._look_up, self._hold = look_up, hold

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int(value)):
                return number(value)
            case ast.Name(id=name):
                return self._look_up(name)
            case ast.UnaryOp(op=ast.Not()):
                return self._binary("==", self.condition(node.operand), number(0))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.value(node.operand)
            case ast.UnaryOp():
                start = number(0 if isinstance(node.op, ast.USub) else -1)
                return self._binary("-", start, self.value(node.operand))
            case ast.BinOp() if type(node.op) in _BINARY:
                left, right = self.value(node.left), self.value(node.right)
                return self._binary(_BINARY[type(node.op)][0], left, right)
            case ast.Compare() if all(type(op) in _BINARY for op in node.ops):
                pairs = pairwise(map(self.value, (node.left, *node.comparators)))
                signs = (_BINARY[type(op)][0] for op in node.ops)
                tests = (self._binary(sign, *pair) for sign, pair in zip(signs, pairs, strict=True))
                return reduce(lambda a, b: self._binary("&", a, b), tests)
            case ast.BoolOp():
                either = isinstance(node.op, ast.Or)
                return reduce(lambda a, b: self._first(either, a, b), map(self.value, node.values))
            case ast.IfExp():
                test = self.condition(node.test)
                return _choose(test, self.value(node.body), self.value(node.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args)
            case ast.Constant():
                raise Untranslatable(f"the sequencer has only integers, not {ast.unparse(node)}")
        raise Untranslatable(f"the sequencer cannot compute {ast.unparse(node)}")

    def condition(self, node: ast.expr) -> Value:
        """A value of which only "zero or not" matters. That makes `and` and `or` cheaper."""
        if not isinstance(node, ast.BoolOp):
            return self.value(node)
        sign = "|" if isinstance(node.op, ast.Or) else "&"
        truths = (self._truth(self.condition(part)) for part in node.values)
        return reduce(lambda a, b: self._binary(sign, a, b), truths)

    def _truth(self, value: Value) -> Value:
        return value if value.truth else self._binary("!=", value, number(0))

    def _first(self, either: bool, left: Value, right: Value) -> Value:
        """`or` and `and` give one of their operands in Python, but 0 or 1 in SeqC."""
        if left.truth and right.truth:
            return self._binary("|" if either else "&", left, right)
        if not either:
            return _choose(left, right, number(0))
        left = self._hold(left)
        return _choose(left, left, right)

    def _call(self, name: str, arguments: list[ast.expr]) -> Value:
        match name, [self.value(argument) for argument in arguments]:
            case "int", [value]:
                return value
            case "bool", [value]:
                return self._truth(value)
            case "abs", [value]:
                value = self._hold(value)
                negative = self._binary("<", value, number(0))
                return _choose(negative, self._binary("-", number(0), value), value)
            case "min" | "max", [_, _, *_] as values:
                return reduce(
                    lambda a, b: self._extreme("<" if name == "min" else ">", a, b), values
                )
        raise Untranslatable(
            f"the sequencer cannot call {name} like this. It has min, max, abs, int and bool"
        )

    def _extreme(self, sign: str, left: Value, right: Value) -> Value:
        left, right = self._hold(left), self._hold(right)
        return _choose(self._binary(sign, left, right), left, right)

    def _binary(self, sign: str, left: Value, right: Value) -> Value:
        if sign in ("<<", ">>") and right.known is not None and not 0 <= right.known < 32:
            raise Untranslatable(f"a shift by {right.known} must be by 0 to 31")
        if sign in ("//", "%") and (right.known is None or right.known < 1):
            raise Untranslatable("the sequencer divides only by a positive constant")
        if left.known is not None and right.known is not None:
            return number(_FOLD[sign](left.known, right.known))
        if sign == "*":
            return self._product(*((right, left) if right.known is None else (left, right)))
        if sign in ("//", "%"):
            return self._quotient(sign, left, right.known or 1)
        if sign == "^":  # The vendor's compiler drops a statement with ^, and says nothing.
            left, right = self._hold(left), self._hold(right)
            ones = self._binary("|", left, right), self._binary("&", left, right)
            return self._binary("-", *ones)
        if sign == ">>":
            return self._shift_right(left, right)
        if sign == "<<":  # The compiler also drops the code that computes a shift's count.
            right = self._hold(right)
        both = left.truth and right.truth
        truth = sign in _COMPARISONS or (sign in "&|" and both)
        natural = (sign == "&" and (left.natural or right.natural)) or (
            sign in ("+", "|", "<<") and left.natural and right.natural
        )
        return Value(f"({left.text} {sign} {right.text})", None, truth or natural, truth)

    def _product(self, value: Value, factor: Value) -> Value:
        if factor.known is None:
            raise Untranslatable("the sequencer multiplies only by a constant")
        if factor.known == 0:
            return number(0)
        product = Value(f"({value.text} * {abs(factor.known)})", None, value.natural)
        return product if factor.known > 0 else self._binary("-", number(0), product)

    def _quotient(self, sign: str, value: Value, divisor: int) -> Value:
        if divisor.bit_count() != 1:
            raise Untranslatable(f"the sequencer divides only by a power of two, not by {divisor}")
        if sign == "%":
            return self._binary("&", value, number(divisor - 1))
        return self._shift_right(value, number(divisor.bit_length() - 1))

    def _shift_right(self, value: Value, count: Value) -> Value:
        """How the sequencer shifts a negative number is not documented, so it never gets one."""
        if count.known is None:  # It would take the count modulo 32.
            count = self._hold(self._extreme("<", count, number(31)))
        if value.natural:
            return Value(f"({value.text} >> {count.text})", None, True)
        value = self._hold(value)
        flipped = self._binary("-", number(-1), value)
        return _choose(
            self._binary("<", value, number(0)),
            Value(f"(-1 - ({flipped.text} >> {count.text}))"),
            Value(f"({value.text} >> {count.text})"),
        )


def _choose(test: Value, yes: Value, no: Value) -> Value:
    if test.known is not None:
        return yes if test.known else no
    text = f"({test.text} ? {yes.text} : {no.text})"
    return Value(text, None, yes.natural and no.natural, yes.truth and no.truth)
