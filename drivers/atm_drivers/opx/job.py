"""A job of either generation, and the SDK's failures as ours."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import grpc
import numpy as np
from qm.exceptions import (
    ErrorJobStateError,
    QMConnectionError,
    QMTimeoutError,
    StreamProcessingDataLossError,
)

from atm_tracker.driver_api import BackendError, InputError, Ints

# The SDK turns these on for itself, and sets them off with every config that it loads.
warnings.filterwarnings("ignore", ".* removed in marshmallow 4", DeprecationWarning)

Status = Literal["queued", "running", "done", "cancelled", "failed"]
_STATUS: dict[str, Status] = {
    **{"pending": "queued", "loading": "queued", "in queue": "queued"},
    **{"running": "running", "processing": "running"},
    **{"completed": "done", "done": "done", "canceled": "cancelled"},
}
LOST = "the OPX lost data on the way to its server, so the shots cannot be replayed"


class Unreachable(BackendError):
    """The gateway did not answer."""


class _Log(logging.Handler):
    """Keeps the errors that the SDK logs in this thread. Some reasons are given only there."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.lines: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if not self.from_elsewhere(record):
            self.lines.append(record.getMessage().partition("\n")[0])

    def from_elsewhere(self, record: logging.LogRecord) -> bool:
        return record.thread != self._thread


@contextmanager
def vendor_errors() -> Iterator[None]:
    """Our calls print nothing, even if the user's `import qm` came first and set that up."""
    logger, log = logging.getLogger("qm"), _Log()
    theirs = [handler for handler in logger.handlers if not isinstance(handler, _Log)]
    for handler in theirs:
        handler.addFilter(log.from_elsewhere)
    logger.addHandler(log)
    try:
        yield
    except (InputError, BackendError):
        raise
    except StreamProcessingDataLossError as error:
        raise BackendError(LOST) from error
    except Exception as error:
        text = " ".join(str(error).split())
        text = ". ".join([text, *(line for line in log.lines if line not in text)])
        silent = isinstance(error, QMConnectionError | QMTimeoutError | grpc.RpcError)
        kind = Unreachable if silent else BackendError
        raise kind(f"OPX: {type(error).__name__}: {text[:1000]}") from error
    finally:
        logger.removeHandler(log)
        for handler in theirs:
            handler.removeFilter(log.from_elsewhere)


class Job:
    """`handle` is the SDK's job. Call its methods inside `vendor_errors`."""

    def __init__(self, handle: Any) -> None:
        self.handle, self.id = handle, handle.id
        self._qop3 = hasattr(handle, "get_status")

    @staticmethod
    def queue(machine: Any, program: Any) -> "Job":
        """Join the end of the queue. `execute` would empty it, and cancel the running job."""
        if hasattr(machine, "add_to_queue"):
            return Job(machine.add_to_queue(program))
        return Job(machine.queue.add(program))

    def status(self) -> Status:
        text = self.handle.get_status() if self._qop3 else self.handle.status
        if text in ("running", "completed") and not self.readable:
            self.handle = self.handle.wait_for_execution(1)
        status = _STATUS.get(text.lower(), "failed")
        return "queued" if status == "running" and not self.readable else status

    @property
    def readable(self) -> bool:
        """On QOP 2 a job is of another class, with no results, until it is seen to run."""
        return self._qop3 or not hasattr(self.handle, "wait_for_execution")

    def cancel(self) -> None:
        for _ in range(2):  # It may leave the queue just as it is to be taken out.
            if self.status() in ("queued", "running"):
                self.handle.cancel()

    def set_io1(self, machine: Any, value: int) -> None:
        """On QOP 2 it belongs to the machine, so set it only while this job runs."""
        (self.handle if self._qop3 else machine).set_io1_value(value)

    def errors(self) -> list[str]:
        """What went wrong while it ran."""
        if not self.readable:
            try:
                self.handle = self.handle.wait_for_execution(1)
            except ErrorJobStateError as error:
                return [" ".join(str(error).split())]
        report = self.handle.execution_report().errors()
        return [error.message for error in report if error.severity.name == "Error"]

    def has_stream(self, name: str) -> bool:
        return name in self._results

    def stream(self, name: str) -> Any:
        if (stream := self._results.get(name)) is None:
            raise InputError(
                f"job: {self.id} has no result {name!r}, so this tracker is not in it."
            )
        return stream

    def fetch(self, name: str, start: int, stop: int) -> Ints:
        """One item comes back in another shape than two, and the dtype may have a field."""
        if stop <= start:
            return np.zeros(0, np.int64)
        items = np.asarray(self.stream(name).fetch(slice(start, stop), check_for_errors=False))
        while items.dtype.names:
            items = items["value"]
        if items.size != stop - start:
            raise BackendError(f"{LOST}: {items.size} of {stop - start} items of {name} came")
        return items.astype(np.int64).ravel()

    @cached_property
    def _results(self) -> Any:
        """The SDK asks the server anew on each access."""
        return self.handle.result_handles
