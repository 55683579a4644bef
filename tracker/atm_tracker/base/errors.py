"""The ways to fail: bad input (exit 2), and a failed run or request (exit 1)."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the key, the value and what is allowed."""


class BackendError(RuntimeError):
    """An instrument, or the simulator in its place, failed."""


class FinalError(BackendError):
    """A fault that must not be retried unasked, such as a job that a colleague cancelled."""


class RuleError(RuntimeError):
    """A user's rule raised while it tracked. It is never retried, and its cause is chained."""


class ServiceError(RuntimeError):
    """A service could not do what a client asked."""


class ServiceTimeout(ServiceError, TimeoutError):
    """A service did not answer, or did not get there, in time."""


def describe(error: BaseException) -> str:
    """An error as a message. Ours explain themselves, and any other keeps its type."""
    if isinstance(error, InputError | BackendError | RuleError | ServiceError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def nearest(name: str, valid: Iterable[str]) -> str:
    """The answer to a wrong name: the closest valid one, and the whole list."""
    names = list(valid)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Valid: {', '.join(names) or 'none'}."
