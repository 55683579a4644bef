"""A real-time rule's Python source, statement by statement, in SeqC."""

import ast
import inspect
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

from atm_drivers.zurich.expressions import Expressions, Untranslatable, Value, number
from atm_tracker.base.errors import InputError
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule

UP, CARRIER = "atm_up", "atm_carrier"
_MAX_LINES = 2000


@dataclass(frozen=True)
class Translation:
    """`statements` read `UP`, update the registers, and add the step to `CARRIER`.

    Each ends in a comment with its line in the Python file.
    """

    constants: list[str]
    registers: list[str]
    statements: list[str]


def translate(controller: RealTimeController) -> Translation:
    """Raises `InputError`, with the line and the reason, for what the sequencer lacks."""
    return _Translator(controller).translation


def refusal(rule: Rule, line: int | None, reason: str) -> InputError:
    """The error for one line of a rule, or for its first."""
    code = rule.function.__code__
    where = f"{code.co_filename}, line {line or code.co_firstlineno}"
    return InputError(f"rule: {code.co_name} ({where}): {reason}.")


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def plain(name: str) -> str:
    """A name in ASCII letters, digits and underscores."""
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"_u{ord(found[0]):x}_", name)


class _Translator:
    def __init__(self, controller: RealTimeController) -> None:
        self._rule = rule = controller.rule
        self._expressions = Expressions(self._look_up, self._hold)
        self._temporaries, self._size = count(1), 0
        self._constants: dict[str, Value] = {}
        self._out: list[str] = []
        definition = self._definition()
        self._line, self._assigned = definition.lineno, _names([definition], ast.Store)
        closure = inspect.getclosurevars(rule.function)
        settings = dict(zip(rule.settings, controller.settings, strict=True))
        self._outer = {**closure.globals, **closure.nonlocals, **settings}
        up = next(iter(inspect.signature(rule.function).parameters))
        self._scope = {name: Value(_variable(name)) for name in rule.registers}
        self._scope[up] = Value(UP) if up in self._assigned else Value(UP, None, True, True)
        try:
            for name in sorted(self._assigned & settings.keys()):
                self._assign(name, number(settings[name]))
            self._block(definition.body)
        except Untranslatable as reason:
            raise refusal(rule, self._line, str(reason)) from None
        constants = [f"const {value.text} = {value.known};" for value in self._constants.values()]
        self.translation = Translation(constants, [*map(_variable, rule.registers)], self._out)

    def _definition(self) -> ast.FunctionDef:
        function = self._rule.function
        try:
            lines, _ = inspect.findsource(function)
            nodes = ast.walk(ast.parse("".join(lines)))
        except (OSError, SyntaxError):
            reason = "its source cannot be read. Define it in a file or a notebook"
            raise refusal(self._rule, None, reason) from None
        place = (function.__code__.co_name, function.__code__.co_firstlineno)
        for node in nodes:
            if isinstance(node, ast.FunctionDef) and (node.name, node.lineno) == place:
                return node
        reason = "it must be a plain def with no decorator, in a file that has not changed since"
        raise refusal(self._rule, None, reason)

    def _block(self, statements: list[ast.stmt]) -> None:
        for index, statement in enumerate(statements):
            self._line, rest = statement.lineno, statements[index + 1 :]
            match statement:
                case ast.Return(value=ast.Tuple(elts=[step, *values])):
                    self._return(step, values)
                    return
                case ast.Return():
                    raise Untranslatable("return must list the step and the registers in place")
                case ast.If() if any(isinstance(n, ast.Return) for n in ast.walk(statement)):
                    # There is no jump out of a branch, so what follows moves into both.
                    self._branch(statement.test, statement.body + rest, statement.orelse + rest)
                    return
                case ast.If():
                    outliving = _names([statement], ast.Store) & _names(rest, ast.Load)
                    for name in sorted(outliving - self._scope.keys()):
                        self._assign(name, number(0))
                    self._branch(statement.test, statement.body, statement.orelse)
                case _:
                    self._simple(statement)

    def _simple(self, statement: ast.stmt) -> None:
        value = self._expressions.value
        match statement:
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                self._assign_together([*map(_target, targets)], values)
            case ast.Assign(targets=[first, *others]):
                self._assign(_target(first), value(statement.value))
                for other in others:
                    self._assign(_target(other), self._look_up(_target(first)))
            case ast.AnnAssign(value=ast.expr() as given):
                self._assign(_target(statement.target), value(given))
            case ast.AugAssign():
                result = ast.BinOp(statement.target, statement.op, statement.value)
                self._assign(_target(statement.target), value(result))
            case _:
                text = ast.unparse(statement).splitlines()[0]
                raise Untranslatable(f"a rule can only assign, branch and return, unlike `{text}`")

    def _branch(self, test: ast.expr, yes: list[ast.stmt], no: list[ast.stmt]) -> None:
        condition = self._expressions.condition(test)
        if condition.known is not None:
            self._block(yes if condition.known else no)
            return
        self._emit(f"if ({_bare(condition)}) {{")
        self._nested(yes)
        if no:
            self._out.append("} else {")
            self._nested(no)
        self._out.append("}")

    def _nested(self, statements: list[ast.stmt]) -> None:
        outer, scope = self._out, self._scope
        self._out, self._scope = [], dict(scope)
        self._block(statements)
        self._out, self._scope = outer + indented(self._out), scope

    def _return(self, step: ast.expr, values: list[ast.expr]) -> None:
        self._emit(f"{CARRIER} += {_bare(self._expressions.value(step))};")
        self._assign_together(list(self._rule.registers), values)

    def _assign_together(self, names: list[str], nodes: list[ast.expr]) -> None:
        """As Python does it: no value sees the new value of an earlier name."""
        if len(names) != len(nodes):
            raise Untranslatable(f"{len(nodes)} values cannot be assigned to {len(names)} names")
        changes = [
            pair for pair in zip(names, nodes, strict=True) if pair[0] != ast.unparse(pair[1])
        ]
        waiting = []
        for index, (name, node) in enumerate(changes):
            value = self._expressions.value(node)
            if name in _names([later for _, later in changes[index + 1 :]], ast.Load):
                waiting.append((name, self._temporary(value)))
            else:
                self._assign(name, value)
        for name, value in waiting:
            self._assign(name, value)

    def _assign(self, name: str, value: Value) -> None:
        keyword = "" if name in self._scope else "var "
        variable = self._scope.setdefault(name, Value(_variable(name)))
        self._emit(f"{keyword}{variable.text} = {_bare(value)};")

    def _look_up(self, name: str) -> Value:
        if name in self._scope:
            return self._scope[name]
        if name in self._assigned:
            raise Untranslatable(f"{name} is read before it is assigned")
        if not isinstance(value := self._outer.get(name), int):
            raise Untranslatable(f"{name} must be an integer constant, not {type(value).__name__}")
        return self._constants.setdefault(name, number(value, _variable(name)))

    def _hold(self, value: Value) -> Value:
        simple = value.known is not None or value.text.isidentifier()
        return value if simple else self._temporary(value)

    def _temporary(self, value: Value) -> Value:
        name = f"atm_temporary{next(self._temporaries)}"
        self._emit(f"var {name} = {_bare(value)};")
        return Value(name, None, value.natural, value.truth)

    def _emit(self, text: str) -> None:
        self._size += 1
        if self._size > _MAX_LINES:
            raise Untranslatable(f"its translation is longer than {_MAX_LINES:,} statements")
        self._out.append(f"{text}  // line {self._line}")


def _variable(name: str) -> str:
    """The prefix keeps it apart from SeqC's own words, and from a user's experiment."""
    return f"rule_{plain(name)}"


def _target(node: ast.expr) -> str:
    if not isinstance(node, ast.Name):
        raise Untranslatable(f"the sequencer cannot assign to {ast.unparse(node)}")
    return node.id


def _names(nodes: Iterable[ast.AST], use: type) -> set[str]:
    """The names that are read (`ast.Load`) or written (`ast.Store`). `x += 1` does both."""
    every = [inner for node in nodes for inner in ast.walk(node)]
    names = {n.id for n in every if isinstance(n, ast.Name) and isinstance(n.ctx, use)}
    return names | {ast.unparse(n.target) for n in every if isinstance(n, ast.AugAssign)}


def _bare(value: Value) -> str:
    return value.text[1:-1] if value.text.startswith("(") else value.text
