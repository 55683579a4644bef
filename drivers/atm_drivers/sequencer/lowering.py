"""A Python function, and those that it calls, as one list of statements.

Each assignment gets a variable of its own. `variables.py` then lets them share.
"""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from types import FunctionType
from typing import Any

from atm_drivers.sequencer import source
from atm_drivers.sequencer.arithmetic import OPPOSITE, Untranslatable, choose, either, narrowed
from atm_drivers.sequencer.expressions import Expressions
from atm_drivers.sequencer.flatten import flatten
from atm_drivers.sequencer.form import (
    Assign,
    Branch,
    Choice,
    Expression,
    Operation,
    Statement,
    Variable,
    bounds,
    is_test,
)
from atm_drivers.sequencer.variables import share_variables

_MAX_STATEMENTS, _MAX_DEPTH = 2000, 24
_RESULT = "return"  # No Python variable can have this name.
Scope = dict[str, Any]


def lower(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    results: Sequence[str],
    *,
    kept: Sequence[str] = (),
    branches: bool = True,
    reuse: bool = True,
    flat: bool = False,
) -> list[Statement]:
    """Statements that do `results = function(*arguments)`.

    An argument is a `Variable`, a constant, a function or a tuple of them. Any variable in them
    may be overwritten unless it is `kept`. Without `branches`, the statements are all `Assign`.
    Without `reuse`, a variable that falls idle gets a new name, for a compiler that holds a
    register from a name's first mention to its last.
    `flat` is described at `flatten`.
    Raises `InputError`, with the line and the reason, for what no sequencer can do.
    """
    assert isinstance(function, FunctionType)
    lowering = _Lowering(function, branches)
    try:
        values = lowering.inline(function, arguments)
        if not isinstance(values, tuple) or len(values) != len(results):
            raise Untranslatable(f"it must return a tuple of {len(results)} integers")
        # By way of copies, so that no result sees the new value of another.
        copies = [lowering.define(*pair) for pair in zip(values, results, strict=True)]
    except Untranslatable as reason:
        raise lowering.place.refusal(str(reason)) from None
    statements = flatten(lowering.statements) if flat else lowering.statements
    last = [Assign(*pair, lowering.place) for pair in zip(results, copies, strict=True)]
    return share_variables([*statements, *last], [*results, *kept], reuse=reuse)


class _Lowering(Expressions):
    def __init__(self, function: FunctionType, branches: bool) -> None:
        self.branches, self.place = branches, source.first_line(function)
        self.statements: list[Statement] = []
        self._calls: list[FunctionType] = []
        self._scope: Scope = {}
        self._decided: dict[Expression, int] = {}  # the tests of the branches around here
        self._numbers = count()

    def look_up(self, name: str) -> Any:
        return self._scope[name] if name in self._scope else source.outer(self._calls[-1], name)

    def hold(self, value: Any, name: str = "part") -> Any:
        if isinstance(value, tuple):
            return tuple(self.hold(entry, name) for entry in value)
        return self.define(value, name) if isinstance(value, Operation | Choice) else value

    def define(self, value: Expression, name: str) -> Variable:
        variable = Variable(self._fresh(name), bounds(value))
        self.statements.append(Assign(variable.name, value, self.place))
        return variable

    def inline(self, function: FunctionType, arguments: Sequence[Any]) -> Any:
        if len(self._calls) == _MAX_DEPTH:
            raise Untranslatable(f"its calls go deeper than {_MAX_DEPTH}")
        body = source.definition(function).body
        try:
            given = inspect.signature(function, follow_wrapped=False).bind(*arguments)
        except TypeError as error:
            raise Untranslatable(f"{function.__name__} cannot be called so: {error}") from None
        scope = {name: self.hold(value, name) for name, value in given.arguments.items()}
        given.apply_defaults()
        for name in given.arguments.keys() - scope.keys():
            scope[name] = source.constant(name, given.arguments[name])
        caller = self._scope, self.place
        self._scope, self.place = scope, source.first_line(function)
        self._calls.append(function)
        self._block(body)
        if (result := self._scope.get(_RESULT)) is None:
            raise Untranslatable("it must end in a return, of as many values on every path")
        self._calls.pop()
        self._scope, self.place = caller
        return result

    def _fresh(self, name: str) -> str:
        """Counting names also ends a function whose early returns multiply its paths."""
        if (number := next(self._numbers)) > _MAX_STATEMENTS:
            raise Untranslatable(f"its translation is longer than {_MAX_STATEMENTS:,} statements")
        return f"{source.plain(name)}.{number}"

    def _block(self, statements: list[ast.stmt]) -> None:
        for index, statement in enumerate(statements):
            self.place = self.place._replace(line=statement.lineno)
            match statement:
                case ast.Pass() | ast.Expr(value=ast.Constant()):
                    pass
                case ast.Return(value=ast.expr() as value):
                    result = self.value(value)  # A test is cheapest where the caller branches.
                    self._scope = {_RESULT: result if is_test(result) else self.hold(result)}
                    return
                case ast.If() if source.returns([statement]):
                    # There is no jump out of a branch, so what follows moves into both sides.
                    rest = statements[index + 1 :]
                    self._branch(statement.test, statement.body + rest, statement.orelse + rest)
                    return
                case ast.If():
                    self._branch(statement.test, statement.body, statement.orelse)
                case ast.Assign(targets=[first, *others]):
                    held = self._assign(first, self.value(statement.value))
                    for other in others:
                        self._assign(other, held)
                case ast.AnnAssign(value=ast.expr() as value):
                    self._assign(statement.target, self.value(value))
                case ast.AugAssign():
                    result = ast.BinOp(statement.target, statement.op, statement.value)
                    self._assign(statement.target, self.value(result))
                case _:
                    text = ast.unparse(statement).splitlines()[0]
                    reason = f"a rule can only assign, branch and return, unlike `{text}`"
                    raise Untranslatable(reason)

    def _assign(self, target: ast.expr, value: Any) -> Any:
        if isinstance(target, ast.Name):
            self._scope[target.id] = self.hold(value, target.id)
            return self._scope[target.id]
        if not isinstance(target, ast.Tuple):
            raise Untranslatable(f"the sequencer cannot assign to {ast.unparse(target)}")
        if not isinstance(value, tuple) or len(value) != len(target.elts):
            raise Untranslatable(f"{ast.unparse(target)} needs {len(target.elts)} values")
        return tuple(map(self._assign, target.elts, value))

    def _branch(self, node: ast.expr, yes: list[ast.stmt], no: list[ast.stmt]) -> None:
        test = self.test(node)
        test = self._decided.get(test, test)
        if not isinstance(test, Operation):
            self._block(yes if test else no)
            return
        self._fresh("branch")
        condition = test if self.branches else self.hold(test, "test")
        before, scope, place = self.statements, self._scope, self.place
        sides: list[list[Statement]] = [[], []] if self.branches else [before, before]
        scopes, changed = [], set()
        for body, side, holds in zip((yes, no), sides, (True, False), strict=True):
            known = _knowing(scope, test, holds) if self.branches else scope
            self.statements, self._scope, self._decided[test] = side, dict(known), holds
            self._block(body)
            scopes.append(self._scope)
            changed |= {name for name, value in self._scope.items() if known.get(name) != value}
        del self._decided[test]
        self.statements, self.place = before, place

        joins: list[tuple[str, Expression, Expression]] = []

        def join(name: str, first: Any, second: Any) -> Any:
            if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
                return tuple(join(name, *pair) for pair in zip(first, second, strict=True))
            if not (isinstance(first, Expression) and isinstance(second, Expression)):
                if first is not second:
                    raise Untranslatable(f"{name} must have as many integers on every path")
                return first
            if isinstance(first, Variable) and first == second:
                return replace(first, bounds=either(first, second))
            if not self.branches or (isinstance(first, int) and first == second):
                return self.hold(choose(condition, first, second), name)
            joined = Variable(self._fresh(name), either(first, second))
            joins.append((joined.name, first, second))
            return joined

        first, second = scopes
        if (_RESULT in first) != (_RESULT in second):
            raise Untranslatable("it must end in a return on every path")
        self._scope = first | second
        for name, value in self._scope.items():
            if name not in changed:
                self._scope[name] = scope[name]
                continue
            # Python does not read a name after a side that left it unset, so any value will do.
            unset = _zeros(value)
            self._scope[name] = join(name, first.get(name, unset), second.get(name, unset))
        if self.branches:
            sides[0] += self._copies(joins)
            sides[1] += self._copies([(name, second, first) for name, first, second in joins])
            before.append(Branch(test, sides[0], sides[1], place))

    def _copies(self, joins: list[tuple[str, Expression, Expression]]) -> list[Statement]:
        """Assign each name its first value, in an order that lets it share its second's variable.

        That variable has to be read before. A ring of such copies, as in a swap, takes one more.
        """
        steps: list[Statement] = []
        waiting = list(joins)
        while waiting:
            sources = [
                own for _, own, other in waiting if own != other and not isinstance(own, int)
            ]
            if ready := next((join for join in waiting if join[2] not in sources), None):
                waiting.remove(ready)
                steps.append(Assign(ready[0], ready[1], self.place))
                continue
            wanted, spare = waiting[0][2], Variable(self._fresh("swap"))
            steps.append(Assign(spare.name, wanted, self.place))
            waiting = [(n, spare if own == wanted else own, other) for n, own, other in waiting]
        return steps


def _zeros(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_zeros, value))
    return 0 if isinstance(value, Variable) else value


def _knowing(scope: Mapping[str, Any], test: Operation, holds: bool) -> Scope:
    """The scope on one side of a branch. What the test tells saves registers and sign tests."""
    if not isinstance(test.left, Variable) or test.sign not in OPPOSITE:
        return dict(scope)
    sign = test.sign if holds else OPPOSITE[test.sign]
    within = narrowed(test.left.bounds, sign, bounds(test.right))
    known = within.low if within.low == within.high else replace(test.left, bounds=within)

    def told(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(told, value))
        return known if value == test.left else value

    return {name: told(value) for name, value in scope.items()}
