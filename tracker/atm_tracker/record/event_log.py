"""A record's events, which are read only when they are asked for."""

import heapq
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.status import Event
from atm_tracker.record import layout
from atm_tracker.record.arrays import StoredArray
from atm_tracker.record.events import read_events
from atm_tracker.record.turns import Pattern

_SMALL_BYTES = 2**20
Clock = Callable[[Ints], tuple[Floats, Floats]]
"""From shots' numbers to their times, and those by the wall clock."""


class EventLog:
    """The events as far as they were written when this was made."""

    def __init__(self, folder: Path, turns: StoredArray | None, clock: Clock) -> None:
        self._folder, self._turns = folder.absolute(), turns
        self._clock: Clock | None = clock
        self._size = (folder / layout.EVENTS).stat().st_size
        self._text: bytes | None = None
        self._rows: tuple[Ints, Ints, Floats, Floats] | None = None
        self._patterns: list[Pattern] = []
        if turns and turns.rows:  # Each pattern is written before its first row.
            text = (folder / layout.PATTERNS).read_bytes().removeprefix(BOM_UTF8)
            self._patterns = [_pattern(line) for line in text.splitlines()]

    @property
    def is_small(self) -> bool:
        return self._size + 32 * (self._turns.rows if self._turns else 0) < _SMALL_BYTES

    def keep(self) -> None:
        """Take the files into memory, still undecoded, so that the folder may go."""
        if self._text is None:
            with self._open() as file:
                self._rows, self._text = self._read_rows(), file.read(self._size)
            self._clock = None

    def lines(self, kind: str | None = None) -> Iterator[Event]:
        """Those of events.jsonl, or of one kind, in constant memory. They lack routine turns."""
        with self._open() as file:
            yield from read_events(file, self._size, kind)

    @cached_property
    def all(self) -> tuple[Event, ...]:
        self.keep()
        lines = (((event.shot, 1), event) for event in self.lines())
        merged = heapq.merge(lines, self._repeats(), key=lambda item: item[0])
        return tuple(event for _, event in merged)

    def _open(self) -> BinaryIO:
        try:
            path = self._folder / layout.EVENTS
            return path.open("rb") if self._text is None else BytesIO(self._text)
        except OSError as error:
            raise InputError(
                f"{self._folder}: a slice reads a long record's events when they are first used, "
                f"and now cannot: {error.strerror}."
            ) from None

    def _read_rows(self) -> tuple[Ints, Ints, Floats, Floats] | None:
        if not (self._clock and self._turns and self._turns.rows):
            return None
        rows = self._turns.read(0, self._turns.rows)
        rows = rows[rows["pattern"] < len(self._patterns)]  # after a power cut
        in_block = np.array([each.in_block for each in self._patterns], dtype=bool)[rows["pattern"]]
        return rows["shot"], rows["pattern"], *self._clock(rows["shot"] - ~in_block)

    def _repeats(self) -> Iterator[tuple[tuple[int, int], Event]]:
        columns = [each.tolist() for each in self._rows or ()]
        for shot, number, time_s, unix_time_s in zip(*columns, strict=True):
            pattern = self._patterns[number]
            for kind, message, data in pattern.events:
                event = Event(kind, shot, time_s, unix_time_s, message, dict(data))
                yield (shot, 0 if pattern.early else 2), event


def _pattern(line: bytes) -> Pattern:
    try:
        return msgspec.json.decode(line, type=Pattern)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        message = f"the events of this turn cannot be read: {line[:200]!r}"
        return Pattern((("warning", message, {}),), early=False, in_block=False)
