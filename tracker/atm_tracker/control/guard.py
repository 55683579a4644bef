"""Run a user's rule so that it can neither fail unseen nor hang, in Python and compiled.

Compiled code never looks at Ctrl-C, and a service may track in a thread that gets no signal.
So a rule that loops is not interrupted from outside, but stops itself after `MAX_LINES`.
"""

import dis
import inspect
import operator
import sys
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numba
from numba.core import compiler, compiler_machinery, ir, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks

from atm_tracker.base.errors import RuleError, describe

MAX_LINES = 1_000_000
"""Of Python in one call. Compiled code counts each loop's rounds, which are never more."""
RuleFunction = Callable[..., tuple[int, ...]]
_SHIFTS = (operator.lshift, operator.rshift, operator.ilshift, operator.irshift)


def is_built_in(function: RuleFunction) -> bool:
    return (function.__module__ or "").startswith("atm_tracker.")


def bounded(function: RuleFunction) -> RuleFunction:
    """`function`, which raises `TimeoutError` if it runs on for ever."""
    reached: set[Any] = {function, *_called(function)}
    if is_built_in(function) or not any(_loops(each.__code__) for each in reached):
        return function

    def call(*arguments: int) -> tuple[int, ...]:
        lines = 0

        def count(frame: FrameType, event: str, argument: object) -> Any:
            nonlocal lines
            lines += 1
            if lines > MAX_LINES:
                raise TimeoutError(f"it has not returned after {MAX_LINES:,} lines")
            return count

        debugger = sys.gettrace()
        sys.settrace(count)
        try:
            return function(*arguments)
        finally:
            sys.settrace(debugger)

    return call


def on_host(function: RuleFunction, registers: int) -> RuleFunction:
    """`function`, which raises `RuleError` for whatever goes wrong in it."""
    if is_built_in(function):
        return function
    run = bounded(function)

    def call(*arguments: int) -> tuple[int, ...]:
        try:
            result = run(*arguments)
        except Exception as error:
            raise RuleError(
                f"rule: {function.__name__}{arguments} raised {describe(error)}"
            ) from error
        try:
            values = tuple(map(operator.index, result))
        except TypeError:
            values = ()
        # The state holds 64 bits. Only a sequencer refuses a value beyond 32.
        if len(values) != 1 + registers or max(values) >= 2**63 or min(values) < -(2**63):
            raise RuleError(
                f"rule: {function.__name__}{arguments} returned {result!r}. "
                f"It must return a tuple of {1 + registers} integers of 32 bits."
            )
        return values

    return call


@cache
def compiled(function: RuleFunction) -> Any:
    """`function` for numba. It raises where Python would, and where a loop does not end."""
    return numba.njit(pipeline_class=_Compiler, boundscheck=True)(function)


def _called(function: Any) -> set[FunctionType]:
    """The Python functions that `function` names, and those that they name."""
    found: set[FunctionType] = set()
    waiting = [function]
    while waiting:
        new = {value for value in _named(waiting.pop()) if inspect.isfunction(value)} - found
        found |= new
        waiting += new
    return found


def _named(function: FunctionType) -> Iterator[object]:
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in (*values, *(function.__defaults__ or ())):
        yield from map(vars(value).get, names) if isinstance(value, ModuleType) else (value,)


def _loops(code: CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return any("BACKWARD" in op.opname for op in dis.get_instructions(code)) or any(
        map(_loops, inner)
    )


@numba.njit  # type: ignore[untyped-decorator]
def _check_shift(count: int) -> None:
    if count < 0:
        raise ValueError("negative shift count")


@numba.njit  # type: ignore[untyped-decorator]
def _count_round(rounds: int) -> int:
    if rounds > MAX_LINES:
        raise TimeoutError("a loop has not ended")
    return rounds + 1


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _AddChecks(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Check each shift and count each loop's rounds, also in the helpers in a rule's own file."""

    _name = "atm_tracker_add_checks"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks, function = state.func_ir.blocks, state.func_id.func
        first = blocks[min(blocks)]
        scope, place = first.scope, first.loc
        rounds, headers = scope.make_temp(place), compute_cfg_from_blocks(blocks).loops()

        def call(check: Any, argument: Any, result: Any) -> list[Any]:
            name = scope.make_temp(place)
            return [
                ir.Assign(ir.Global(check.__name__, check, place), name, place),
                ir.Assign(ir.Expr.call(name, [argument], (), place), result, place),
            ]

        for label, block in blocks.items():
            body = call(_count_round, rounds, rounds) if label in headers else []
            for statement in block.body:
                value = statement.value if isinstance(statement, ir.Assign) else None
                if isinstance(value, ir.Expr) and "binop" in value.op and value.fn in _SHIFTS:
                    body += call(_check_shift, value.rhs, scope.make_temp(place))
                elif isinstance(value, ir.Global | ir.FreeVar) and _helps(value.value, function):
                    value.value = compiled(value.value)
                body.append(statement)
            block.body = body
        first.body.insert(0, ir.Assign(ir.Const(0, place), rounds, place))
        return True


def _helps(value: Any, function: FunctionType) -> bool:
    """One that calls itself is left for numba to refuse, as it could overflow the stack."""
    own = inspect.isfunction(value) and value.__globals__ is function.__globals__
    return own and value not in _called(value)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddChecks, untyped_passes.FixupArgs)
        passes.finalize()
        return [passes]
