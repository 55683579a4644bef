"""Python's expressions, lowered."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from types import FunctionType, ModuleType
from typing import Any

from atm_drivers.sequencer.arithmetic import (
    Untranslatable,
    choose,
    negation,
    number,
    operate,
    truth,
)
from atm_drivers.sequencer.form import Bounds, Choice, Expression, bounds, is_test
from atm_drivers.sequencer.source import BUILT_IN, constant

_SIGNS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.LShift: "<<", ast.RShift: ">>"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.And: "and", ast.Or: "or"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}


class Expressions(ABC):
    """A value is an `Expression`, or what exists only while lowering: a tuple or a function."""

    branches: bool

    @abstractmethod
    def look_up(self, name: str) -> Any: ...

    @abstractmethod
    def hold(self, value: Any, name: str = "part") -> Any:
        """Put a value in a variable, so that using it twice does not compute it twice."""

    @abstractmethod
    def inline(self, function: FunctionType, arguments: Sequence[Any]) -> Any: ...

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int(value)):
                return number(value)
            case ast.Constant():
                raise Untranslatable(f"the sequencer has only integers, not {ast.unparse(node)}")
            case ast.Name():
                return self.look_up(node.id)
            case ast.Attribute() if isinstance(module := self.value(node.value), ModuleType):
                return constant(ast.unparse(node), getattr(module, node.attr, None))
            case ast.Tuple():
                return self._values(node.elts)
            case ast.Subscript() if (entry := self._entry(node)) is not None:
                return entry
            case ast.UnaryOp(op=ast.Not()):
                return negation(self.test(node.operand))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.integer(node.operand)
            case ast.UnaryOp():
                start = 0 if isinstance(node.op, ast.USub) else -1
                return operate("-", start, self.integer(node.operand))
            case ast.BinOp(op=ast.FloorDiv() | ast.Mod()):
                remainder = isinstance(node.op, ast.Mod)
                return self._divide(self.integer(node.left), self.integer(node.right), remainder)
            case ast.BinOp(op=ast.LShift() | ast.RShift()):
                sign = _SIGNS[type(node.op)]
                return self._shift(sign, self.integer(node.left), self.integer(node.right))
            case ast.BinOp() if type(node.op) in _SIGNS:
                sign = _SIGNS[type(node.op)]
                return operate(sign, self.integer(node.left), self.integer(node.right))
            case ast.Compare() if all(type(op) in _SIGNS for op in node.ops):
                pairs = pairwise(map(self.integer, (node.left, *node.comparators)))
                tests = (operate(_SIGNS[type(op)], *next(pairs)) for op in node.ops)
                return reduce(lambda a, b: operate("and", a, b), tests)
            case ast.BoolOp():
                sign = _SIGNS[type(node.op)]
                return reduce(lambda a, b: self._first(sign, a, b), map(self.integer, node.values))
            case ast.IfExp():
                if isinstance(test := self.test(node.test), int):
                    return self.value(node.body if test else node.orelse)
                return choose(test, self.integer(node.body), self.integer(node.orelse))
            case ast.Call(keywords=[]):
                return self._call(node)
        raise Untranslatable(f"the sequencer cannot compute {ast.unparse(node)}")

    def integer(self, node: ast.expr) -> Expression:
        if not isinstance(value := self.value(node), Expression):
            raise Untranslatable(f"{ast.unparse(node)} must be an integer")
        return value

    def test(self, node: ast.expr) -> Expression:
        """A test or a constant. Only "zero or not" matters, which makes `and` and `or` cheaper."""
        if not isinstance(node, ast.BoolOp):
            value = self.value(node)
            return truth(value) if isinstance(value, Expression) else int(bool(value))
        result = self.test(node.values[0])
        for part in node.values[1:]:
            if result != int(isinstance(node.op, ast.Or)):
                result = operate(_SIGNS[type(node.op)], result, self.test(part))
        return result

    def _values(self, nodes: list[ast.expr]) -> tuple[Any, ...]:
        values: list[Any] = []
        for node in nodes:
            if not isinstance(node, ast.Starred):
                values.append(self.value(node))
            elif isinstance(entries := self.value(node.value), tuple):
                values += entries
            else:
                raise Untranslatable(f"{ast.unparse(node.value)} must be a tuple")
        return tuple(values)

    def _entry(self, node: ast.Subscript) -> Any:
        """An entry or a slice of a tuple, or None unless it is chosen by constants."""
        entries, key = self.value(node.value), node.slice
        parts = (key.lower, key.upper, key.step) if isinstance(key, ast.Slice) else (key,)
        numbers = [part and self.value(part) for part in parts]
        try:
            return entries[slice(*numbers) if isinstance(key, ast.Slice) else numbers[0]]
        except (TypeError, IndexError, ValueError):
            return None

    def _first(self, sign: str, left: Expression, right: Expression) -> Expression:
        """`and` and `or` give one of their operands."""
        if is_test(left) and is_test(right):
            return operate(sign, left, right)
        if sign == "and":
            return choose(left, right, 0)
        left = self.hold(left)
        return choose(left, left, right)

    def _call(self, node: ast.Call) -> Any:
        function, arguments = self.value(node.func), self._values(node.args)
        if isinstance(function, FunctionType):
            return self.inline(function, arguments)
        if function in BUILT_IN and all(isinstance(value, Expression) for value in arguments):
            match function.__name__, arguments:
                case "int", [value]:
                    return value
                case "bool", [value]:
                    return truth(value)
                case "abs", [value]:
                    value = self.hold(value)
                    return choose(operate("<", value, 0), operate("-", 0, value), value)
                case "min" | "max", [_, _, *_]:
                    sign = "<" if function is min else ">"
                    return reduce(lambda a, b: self._extreme(sign, a, b), arguments)
        raise Untranslatable(
            f"the sequencer cannot call {ast.unparse(node.func)} like this. "
            "It has min, max, abs, int, bool and plain functions"
        )

    def _extreme(self, sign: str, left: Expression, right: Expression) -> Expression:
        left, right = self.hold(left), self.hold(right)
        result = choose(operate(sign, left, right), left, right)
        ends = map(min if sign == "<" else max, bounds(left), bounds(right))
        return replace(result, bounds=Bounds(*ends)) if isinstance(result, Choice) else result

    def _shift(self, sign: str, value: Expression, count: Expression) -> Expression:
        """Python refuses a negative count. With no branches, a side not taken can have one."""
        low, high = bounds(count)
        if sign == ">>" and high > 31:
            count = self._extreme("<", count, 31)
        outside = low < 0 or (sign == "<<" and high > 31)
        if outside and not self.branches and not isinstance(count, int):
            count = operate("&", count, 31)
        known = isinstance(value, int) and isinstance(count, int)
        if known or sign == "<<" or count == 0 or bounds(value).low >= 0:
            return operate(sign, value, count)
        # No vendor says how a negative number is shifted right, so its bits are flipped for that.
        value, count = self.hold(value), self.hold(count)
        negative, within = operate("<", value, 0), operate(sign, value, count)
        if self.branches:
            flipped = operate(sign, operate("-", -1, value), count)
            result = choose(negative, operate("-", -1, flipped), within)
        else:
            ones = self.hold(choose(negative, -1, 0))
            result = operate("^", operate(sign, operate("^", value, ones), count), ones)
        return result if isinstance(result, int) else replace(result, bounds=bounds(within))

    def _divide(self, value: Expression, divisor: Expression, remainder: bool) -> Expression:
        if not isinstance(divisor, int) or divisor < 1:
            raise Untranslatable("the sequencer divides only by a positive constant")
        if isinstance(value, int):
            return divmod(value, divisor)[remainder]
        if divisor.bit_count() != 1:
            raise Untranslatable(f"the sequencer divides only by a power of two, not by {divisor}")
        if remainder:
            return operate("&", value, divisor - 1)
        return self._shift(">>", value, divisor.bit_length() - 1)
