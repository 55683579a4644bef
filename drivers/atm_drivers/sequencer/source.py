"""Find a Python function's source, and what its free names stand for."""

import ast
import builtins
import inspect
import re
from collections.abc import Iterable
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import Any

from atm_drivers.sequencer.arithmetic import Untranslatable, number
from atm_drivers.sequencer.form import Place

BUILT_IN = (min, max, abs, int, bool)


def first_line(function: Any) -> Place:
    code = function.__code__
    return Place(code.co_name, code.co_filename, code.co_firstlineno)


def definition(function: FunctionType) -> ast.FunctionDef:
    place = first_line(function)
    try:
        found = _definitions("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):
        reason = "its source cannot be read. Define it in a file or a notebook"
        raise place.refusal(reason) from None
    if (place.function, place.line) not in found:
        raise place.refusal("it must be a plain def, in a file that has not changed since")
    return found[place.function, place.line]


def outer(function: FunctionType, name: str) -> Any:
    """What a name means that `function` does not assign."""
    code = function.__code__
    if name in (*code.co_varnames, *code.co_cellvars):
        raise Untranslatable(f"{name} is read before it is assigned")
    if name in code.co_freevars and function.__closure__:
        return constant(name, function.__closure__[code.co_freevars.index(name)].cell_contents)
    return constant(name, function.__globals__.get(name, getattr(builtins, name, None)))


def constant(name: str, value: Any) -> Any:
    """An integer, a module, something to call, or a tuple of them."""
    value = getattr(value, "py_func", value)  # The source of a function that numba compiles.
    if isinstance(value, int):
        return number(value)
    if isinstance(value, tuple):
        return tuple(constant(name, entry) for entry in value)
    if callable(value) or isinstance(value, ModuleType):
        return value
    raise Untranslatable(f"{name} must be an integer constant, not {type(value).__name__}")


def returns(statements: Iterable[ast.stmt]) -> bool:
    return any(isinstance(node, ast.Return) for top in statements for node in ast.walk(top))


def plain(name: str) -> str:
    """A name in ASCII letters, digits and underscores."""
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"_u{ord(found[0]):x}_", name)


@lru_cache(maxsize=16)
def _definitions(text: str) -> dict[tuple[str, int], ast.FunctionDef]:
    return {
        (node.name, min([node.lineno, *(above.lineno for above in node.decorator_list)])): node
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.FunctionDef)
    }
