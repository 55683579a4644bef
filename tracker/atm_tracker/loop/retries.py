"""Bounded retries after a back-end error, with a wait that doubles."""

import time
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from atm_tracker.base.errors import InputError, RuleError, describe
from atm_tracker.config.sections import BackendSection

_MAX_WAIT_S = 30.0
_NAP_S = 0.05  # Commands are taken between two naps.
T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class BackendFault(Exception):
    """Carries an exception from a call to the back end up to the engine. Only these are retried."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def call_backend(method: Callable[[*Ts], T], *arguments: *Ts) -> T:
    try:
        return method(*arguments)
    except (InputError, RuleError):
        raise
    except Exception as error:
        raise BackendFault(error) from error


class Retries:
    def __init__(self, section: BackendSection) -> None:
        self._allowed, self._first_wait_s = section.retries, section.retry_wait_s
        self._due_s = 0.0
        self.failures = 0
        """Since things last went well."""
        self.fault = ""
        """What is wrong, until a reconnect succeeds."""
        self.error: Exception | None = None

    @property
    def used_up(self) -> bool:
        return self.failures > self._allowed

    @property
    def waiting(self) -> bool:
        """Whether the next try is not due yet."""
        return bool(self.fault) and time.monotonic() < self._due_s

    def fail(self, error: Exception, *, final: bool = False) -> None:
        wait_s = self._first_wait_s * 2.0 ** min(self.failures, 30)
        self._due_s = time.monotonic() + min(wait_s, max(self._first_wait_s, _MAX_WAIT_S))
        self.failures, self.error = self.failures + 1, error
        plan = f"retry {self.failures} of {self._allowed}"
        if final:
            self.failures, plan = self._allowed + 1, "it cannot be retried"
        elif self.used_up:
            plan = f"gave up after {self._allowed} retries"
        self.fault = f"the back end failed ({plan}): {describe(error)}"

    def due(self) -> bool:
        """Whether it is time for the next try. If not, it naps first."""
        wait_s = self._due_s - time.monotonic()
        if wait_s > 0:
            time.sleep(min(wait_s, _NAP_S))
        return wait_s <= 0
