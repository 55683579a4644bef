"""QUA's expressions as Python source. An int or a 4.28 fixed is held as a 32-bit integer."""

import math
from typing import Any, NamedTuple

from qm.grpc.qm.pb.inc_qua_pb2 import QuaProgram

INT, BOOL, FIXED = "int", "bool", "fixed"
KINDS = {QuaProgram.INT: INT, QuaProgram.BOOL: BOOL, QuaProgram.REAL: FIXED}
ONE = 1 << 28
_ARITHMETIC = {"ADD": "+", "SUB": "-", "MULT": "*"}
_BITWISE = {"AND": "&", "OR": "|", "XOR": "^"}
_COMPARISONS = {"LT": "<", "LET": "<=", "GT": ">", "GET": ">=", "EQ": "=="}


class QuaFault(Exception):
    """The program is wrong, or leans on something that is not documented or not modelled."""


class Code(NamedTuple):
    kind: str
    text: str


def wrapped(text: str) -> str:
    return f"((({text}) + 0x80000000 & 0xFFFFFFFF) - 0x80000000)"


def literal(text: str, kind: str) -> int:
    if kind == BOOL:
        return text == "True"
    value = float(text) * (ONE if kind == FIXED else 1)
    if not -(2**31) <= value < 2**31 or (kind == INT and value % 1):
        raise QuaFault(f"{text} does not fit a QUA {kind}")
    return min(round(value), 2**31 - 1)


def _count(count: int) -> int:
    if not 0 <= count < 32:
        raise QuaFault(f"a shift by {count} is not documented")
    return count


def _shift_right(value: int, count: int) -> int:
    if value < 0:
        raise QuaFault(f">> of a negative value, here {value}, is not documented")
    return value >> _count(count)


def _index(cells: list[int], index: int) -> int:
    if not 0 <= index < len(cells):
        raise QuaFault(f"index {index} is outside an array of {len(cells)}")
    return index


def _divide(value: int, divisor: int) -> int:
    if divisor == 0:
        raise QuaFault("a division by zero")
    return value // divisor


HELPERS = {
    "count": _count,
    "shift_right": _shift_right,
    "index": _index,
    "divide": _divide,
    "math": math,
}
_TURN = f"{{}} * {2 * math.pi / ONE}"
# By name and the kinds of the arguments, where "[]" marks an array.
_FUNCTIONS: dict[tuple[str, ...], Code] = {
    ("to_int", BOOL): Code(INT, "int({})"),
    ("to_int", FIXED): Code(INT, "({} >> 28)"),
    ("to_bool", INT): Code(BOOL, "({} != 0)"),
    ("to_fixed", BOOL): Code(FIXED, "({} << 28)"),
    ("to_fixed", INT): Code(FIXED, wrapped("{} << 28")),
    ("mul_fixed_by_int", FIXED, INT): Code(FIXED, wrapped("{} * {}")),
    ("mul_int_by_fixed", INT, FIXED): Code(INT, wrapped("{} * {} >> 28")),
    ("abs", FIXED): Code(FIXED, wrapped("abs({})")),
    ("cos2pi", FIXED): Code(FIXED, f"round({ONE} * math.cos({_TURN}))"),
    ("sin2pi", FIXED): Code(FIXED, f"round({ONE} * math.sin({_TURN}))"),
    **{
        (name, f"{kind}[]"): Code(kind, wrapped(name + "({})"))
        for name in ("sum", "max", "min")
        for kind in (INT, FIXED)
    },
    # The pair makes both sides count, since the hardware may compute both.
    **{("cond", BOOL, k, k): Code(k, "({2}, {1})[{0}]") for k in KINDS.values()},
}


class Expressions:
    """No text of the program gets into the source: names are numbered, and literals are parsed."""

    def __init__(self, variables: Any) -> None:
        self._variables = {
            each.name: Code(KINDS[each.type] + "[]" * each.dim, f"v{number}")
            for number, each in enumerate(variables)
        }
        self.operations = 0
        """How many operators have been translated."""

    def variable(self, name: str) -> Code:
        if name not in self._variables:
            raise QuaFault(f"the variable {name} is not declared in this program")
        return self._variables[name]

    def place(self, node: Any) -> Code:
        """A variable, an IO value or an array's cell. It can be read and assigned."""
        if node.HasField("arrayCell"):
            kind, cells = self.variable(node.arrayCell.arrayVar.name)
            index = self.typed(node.arrayCell.index, INT)
            return Code(kind.removesuffix("[]"), f"{cells}[index({cells}, {index})]")
        if node.variable.ioNumber:
            return Code(INT, f"io[{node.variable.ioNumber - 1}]")
        return self.variable(node.variable.name)

    def typed(self, node: Any, kind: str) -> str:
        """A literal number takes the kind that is wanted, if it is exact in it."""
        if node.HasField("literal") and BOOL not in (kind, KINDS[node.literal.type]):
            return f"({literal(node.literal.value, kind)})"
        code = self.value(node)
        if code.kind != kind:
            raise QuaFault(f"a value of type {code.kind} stands where QUA wants {kind}")
        return code.text

    def value(self, node: Any) -> Code:
        match form := node.WhichOneof("expression_oneof"):
            case "literal":
                kind = KINDS[node.literal.type]
                return Code(kind, f"({literal(node.literal.value, kind)})")
            case "variable" | "arrayCell":
                return self.place(node)
            case "arrayLength":
                return Code(INT, f"len({self.variable(node.arrayLength.array.name).text})")
            case "binaryOperation":
                self.operations += 1
                return self._binary(node.binaryOperation)
            case "libFunction":
                self.operations += 1
                return self._function(node.libFunction)
        raise QuaFault(f"the expression {form} is not modelled")

    def _binary(self, node: Any) -> Code:
        name = QuaProgram.BinaryExpression.BinaryOperator.Name(node.op)
        if name in ("SHL", "SHR"):
            (kind, value), count = self.value(node.left), self.typed(node.right, INT)
            if kind == BOOL:
                raise QuaFault("a bool cannot be shifted")
            left = wrapped(f"{value} << count({count})")
            return Code(kind, left if name == "SHL" else f"shift_right({value}, {count})")
        if node.left.HasField("literal"):
            kind, right = self.value(node.right)
            left = self.typed(node.left, kind)
        else:
            kind, left = self.value(node.left)
            right = self.typed(node.right, kind)
        if name in _BITWISE:
            return Code(kind, f"({left} {_BITWISE[name]} {right})")
        if kind == BOOL and name != "EQ":
            raise QuaFault(f"{name} of two bools is not documented")
        if name in _COMPARISONS:
            return Code(BOOL, f"({left} {_COMPARISONS[name]} {right})")
        if name == "DIV":
            return Code(kind, wrapped(f"divide({left} << {28 * (kind == FIXED)}, {right})"))
        scale = " >> 28" * ((name, kind) == ("MULT", FIXED))
        return Code(kind, wrapped(f"{left} {_ARITHMETIC[name]} {right}{scale}"))

    def _function(self, node: Any) -> Code:
        arguments = [
            self.variable(each.array.name) if each.HasField("array") else self.value(each.scalar)
            for each in node.arguments
        ]
        kinds = [argument.kind for argument in arguments]
        if (known := _FUNCTIONS.get((node.functionName, *kinds))) is None:
            raise QuaFault(f"{node.functionName}({', '.join(kinds)}) is not modelled")
        return Code(known.kind, known.text.format(*(argument.text for argument in arguments)))
