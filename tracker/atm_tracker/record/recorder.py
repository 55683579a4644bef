"""The thread between the loop and the disk."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Event
from atm_tracker.record.layout import RunInfo
from atm_tracker.record.wall import Tie
from atm_tracker.record.writer import RecordRemoved, Writer

_SYNC_S = 5.0
_HUNG_S = 60.0  # A disk that takes nothing for so long is no longer waited for.
_MAX_WAITING_SHOTS = 4_000_000  # before a stalled disk costs shots
_MAX_WAITING_BLOCKS = 4  # for a simulator, which can wait for the disk
Stretches = Sequence[tuple[int, int]]
_Write = Callable[[], None]


class Recorder:
    """Writes blocks as they come. Shots that the disk refuses become a recorded gap.

    With `may_wait`, a slow disk slows the caller. Without, the caller is never held up.
    """

    def __init__(self, folder: Path, info: RunInfo, *, may_wait: bool) -> None:
        try:
            self._writer = Writer(folder, info)
        except OSError as error:
            raise InputError(f"--out: {folder} cannot be written: {error.strerror}.") from None
        self._folder, self._may_wait = folder, may_wait
        self._queue = queue.SimpleQueue[_Write | Event | str]()  # A status ends it.
        self._free_places = threading.Semaphore(_MAX_WAITING_BLOCKS)
        self._hung = False
        self._closing_error: Exception | None = None
        self._notices = deque[tuple[str, str, dict[str, Any]]]()
        self._unwritten = deque[Event](maxlen=10_000)
        self._queued = self._taken = self._written_to = 0
        self._end = (0, 0.0)  # the number and time of the shot after the last one offered
        self._failure = ""
        self._confirmed_to: int | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add_shots(self, first_shot: int, block: Block, locked: Bools, confirmed: Stretches) -> None:
        if self._may_wait:
            self._hung = not self._free_places.acquire(timeout=0 if self._hung else _HUNG_S)
        else:
            self._hung = self._queued - self._taken >= _MAX_WAITING_SHOTS
        if not self._hung:
            self._queue.put(partial(self._write_shots, first_shot, block, locked, confirmed))
            self._queued += len(block)
        else:
            self._fail("the disk does not keep up")
        self._end = (first_shot + len(block), float(block.time_s[-1]))

    def add_event(self, event: Event) -> None:
        self._queue.put(event)

    def add_ties(self, ties: Sequence[Tie]) -> None:
        self._queue.put(partial(self._writer.write_ties, ties))

    def take_notices(self) -> list[tuple[str, str, dict[str, Any]]]:
        """The kind, message and data of events that the loop should raise for us."""
        return [self._notices.popleft() for _ in range(len(self._notices))]

    def close(self, status: str, confirmed_to: int | None = None) -> None:
        """Write what is left. Raises `BackendError` if the record could not be completed."""
        self._confirmed_to = confirmed_to
        self._queue.put(status)
        left = -1
        while self._thread.is_alive() and left != (left := self._queue.qsize()):
            self._thread.join(_HUNG_S)
        error = self._closing_error
        if self._thread.is_alive():
            error = TimeoutError(0, f"the disk has not answered for {_HUNG_S:g} s")
        if error:
            rest = "" if isinstance(error, RecordRemoved) else " What was written can be read."
            raise BackendError(
                f"The record in {self._folder} could not be completed: {_cause(error)}.{rest}"
            ) from error

    def _work(self) -> None:
        synced_s, unsynced = time.monotonic(), False
        while not isinstance(item := self._next(), str):
            try:
                unsynced |= item is not None
                if isinstance(item, Event):
                    self._unwritten.append(item)
                elif item is not None:
                    item()
                if unsynced and not self._may_wait and time.monotonic() - synced_s > _SYNC_S:
                    synced_s, unsynced = time.monotonic(), False
                    self._writer.sync()
                self._write_events()
            except Exception as error:  # If this thread died, the loss would go unreported.
                self._fail(_cause(error))
        try:
            self._finish(item)
        except Exception as error:
            self._closing_error = error

    def _next(self) -> _Write | Event | str | None:
        """None in a pause, so that the last shots before a hold reach the disk too."""
        with suppress(queue.Empty):
            return self._queue.get(timeout=_SYNC_S)
        return None

    def _write_shots(
        self, first_shot: int, block: Block, locked: Bools, confirmed: Stretches
    ) -> None:
        self._taken += len(block)
        self._free_places.release()
        self._writer.write_shots(first_shot, block, locked)
        self._note_gap(first_shot)
        self._written_to = first_shot + len(block)
        for stretch in confirmed:
            self._writer.write_confirmed(*stretch)

    def _finish(self, status: str) -> None:
        self._note_gap(self._end[0])
        for kind, message, data in self.take_notices():
            self._unwritten.append(Event(kind, *self._end, time.time(), message, data))
        try:
            self._writer.free_reserve()
            self._write_events()
        finally:
            self._writer.close(status, self._confirmed_to)

    def _write_events(self) -> None:
        while self._unwritten:
            self._writer.write_event(self._unwritten[0])
            self._unwritten.popleft()

    def _fail(self, cause: str) -> None:
        if not self._failure:
            self._failure = cause
            message = f"the record cannot be written: {cause}; tracking goes on"
            self._notices.append(("warning", message, {}))

    def _note_gap(self, next_shot: int) -> None:
        if (missing := next_shot - self._written_to) > 0:
            cause, self._failure = self._failure or "they were not handed on", ""
            message = f"{missing} shots from shot {self._written_to} are not recorded: {cause}"
            self._notices.append(("gap", message, {"first": self._written_to, "count": missing}))


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or repr(error)
