"""The thread between the loop and the disk."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Event
from atm_tracker.record.layout import RunInfo
from atm_tracker.record.turns import Turns
from atm_tracker.record.wall import Tie
from atm_tracker.record.writer import RecordRemoved, Writer

_SYNC_S = 5.0
_GATHER_S = 0.02  # after a write, as each costs as much as some thousand shots do
_LONG_BLOCK = 2048  # shots, which are worth a write of their own
_TURN_S = 2.0  # A hold that lasts longer is no routine turn.
_HUNG_S = 60.0  # A disk that takes nothing for so long is no longer waited for.
_MAX_WAITING_SHOTS = 4_000_000  # before a stalled disk costs shots
_MAX_SIMULATED_SHOTS = 2**17  # that wait, before a simulator waits for the disk
_MAX_UNWRITTEN = 10_000  # events, while the disk refuses them
Stretches = Sequence[tuple[int, int]]


class _Shots(NamedTuple):
    first: int
    block: Block
    locked: Bools
    confirmed: Stretches


class Recorder:
    """Writes blocks as they come, short ones together. Shots that the disk refuses become a gap.

    With `may_wait`, a slow disk slows the caller. Without, the caller is never held up.
    """

    def __init__(self, folder: Path, info: RunInfo, *, may_wait: bool) -> None:
        try:
            self._writer = Writer(folder, info)
        except OSError as error:
            raise InputError(f"--out: {folder} cannot be written: {error.strerror}.") from None
        self._folder, self._may_wait = folder, may_wait
        self._queue = deque[_Shots | Event | Callable[[], None]]()
        self._wake, self._urgent, self._progress = (threading.Event() for _ in range(3))
        self._hung = False
        self._status: str | None = None  # Setting it ends the thread.
        self._closing_error: Exception | None = None
        self._notices = deque[tuple[str, str, dict[str, Any]]]()
        self._turns, self._last_s = Turns(), 0.0
        self._queued = self._taken = self._written_to = 0
        self._end = (0, 0.0)  # the number and time of the shot after the last one offered
        self._failure = ""
        self._confirmed_to: int | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add_shots(self, first_shot: int, block: Block, locked: Bools, confirmed: Stretches) -> None:
        most = _MAX_SIMULATED_SHOTS if self._may_wait else _MAX_WAITING_SHOTS
        while self._may_wait and not self._hung and self._queued - self._taken >= most:
            self._urgent.set()
            self._hung = not self._progress.wait(_HUNG_S)
            self._progress.clear()
        if self._queued - self._taken < most:
            self._hung, self._queued = False, self._queued + len(locked)
            self._put(_Shots(first_shot, block, locked, confirmed))
            if len(locked) >= _LONG_BLOCK:
                self._urgent.set()
        else:
            self._fail("the disk does not keep up")
        self._end = (first_shot + len(locked), block.time_s.item(-1))

    def add_event(self, event: Event) -> None:
        self._put(event)

    def add_ties(self, ties: Sequence[Tie]) -> None:
        self._put(partial(self._writer.write_ties, ties))

    @property
    def has_notices(self) -> bool:
        return bool(self._notices)

    def take_notices(self) -> list[tuple[str, str, dict[str, Any]]]:
        """The kind, message and data of events that the loop should raise for us."""
        return [self._notices.popleft() for _ in range(len(self._notices))]

    def close(self, status: str, confirmed_to: int | None = None) -> None:
        """Write what is left. Raises `BackendError` if the record could not be completed."""
        self._confirmed_to, self._status = confirmed_to, status
        self._wake.set()
        self._urgent.set()
        taken = -1
        while self._thread.is_alive() and taken != (taken := self._taken):
            self._thread.join(_HUNG_S)
        error = self._closing_error
        if self._thread.is_alive():
            error = TimeoutError(0, f"the disk has not answered for {_HUNG_S:g} s")
        if error:
            rest = "" if isinstance(error, RecordRemoved) else " What was written can be read."
            raise BackendError(
                f"The record in {self._folder} could not be completed: {_cause(error)}.{rest}"
            ) from error

    def _put(self, item: _Shots | Event | Callable[[], None]) -> None:
        self._queue.append(item)
        if not self._wake.is_set():
            self._wake.set()

    def _work(self) -> None:
        synced_s, unsynced, status = time.monotonic(), False, None
        while status is None:
            # It wakes in a pause too, so that the last shots before a hold reach the disk.
            self._wake.wait(_TURN_S)
            self._wake.clear()
            self._urgent.clear()
            status, unsynced = self._status, unsynced or bool(self._queue or self._turns.waiting)
            self._write_queue()
            with self._failures():
                first = self._turns.waiting
                if first and abs(time.time() - first.unix_time_s) > _TURN_S:
                    self._turns.end_group(repeat=first.shot < self._written_to)
                self._write_events()
            with self._failures():
                if unsynced and not self._may_wait and time.monotonic() - synced_s > _SYNC_S:
                    synced_s, unsynced = time.monotonic(), False
                    self._writer.sync()
            if self._status is None:
                self._urgent.wait(_GATHER_S)
        try:
            self._finish(status)
        except Exception as error:
            self._closing_error = error

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """If this thread died, the loss would go unreported."""
        try:
            yield
        except Exception as error:
            self._fail(_cause(error))

    def _write_queue(self) -> None:
        shots, count = list[_Shots](), 0
        for _ in range(len(self._queue)):
            item = self._queue.popleft()
            if isinstance(item, Event):
                self._turns.add(item, item.time_s > self._last_s)
            elif isinstance(item, _Shots):
                shots.append(item)
                self._last_s, count = item.block.time_s.item(-1), count + len(item.locked)
                if count >= _LONG_BLOCK:
                    self._write_shots(shots)
                    shots, count = [], 0
            else:
                with self._failures():
                    item()
        self._write_shots(shots)

    def _write_shots(self, shots: list[_Shots]) -> None:
        for first, block, locked, confirmed in _joined(shots):
            self._taken += len(locked)
            self._progress.set()
            with self._failures():
                self._writer.write_shots(first, block, locked)
                self._note_gap(first)
                self._written_to = first + len(locked)
                for stretch in confirmed:
                    self._writer.write_confirmed(*stretch)

    def _finish(self, status: str) -> None:
        self._note_gap(self._end[0])
        if self._turns.waiting:
            self._turns.end_group(repeat=False)
        for kind, message, data in self.take_notices():
            self._turns.lines.append(Event(kind, *self._end, time.time(), message, data))
        try:
            self._writer.free_reserve()
            self._write_events()
        finally:
            self._writer.close(status, self._confirmed_to)

    def _write_events(self) -> None:
        turns, written = self._turns, 0
        try:
            for event in turns.lines:
                self._writer.write_event(event)
                written += 1
            self._writer.write_turns(turns.patterns, turns.rows)
        finally:
            del turns.lines[: max(written, len(turns.lines) - _MAX_UNWRITTEN)]
            del turns.rows[:-_MAX_UNWRITTEN]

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


def _joined(shots: list[_Shots]) -> Iterator[_Shots]:
    """Join the blocks that follow each other and hold the same arrays."""
    before = 0

    def key(each: _Shots) -> tuple[int, bool, bool]:
        nonlocal before
        before += len(each.locked)
        skipped = each.first + len(each.locked) - before
        return skipped, each.block.larmor_hz is None, each.block.sigma_hz is None

    for _, group in groupby(shots, key):
        firsts, blocks, locked, confirmed = zip(*group, strict=True)
        if len(blocks) == 1:
            yield _Shots(firsts[0], blocks[0], locked[0], confirmed[0])
        else:
            stretches = dict(stretch for each in confirmed for stretch in each)
            yield _Shots(
                firsts[0], Block.joined(blocks), np.concatenate(locked), [*stretches.items()]
            )


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or repr(error)
