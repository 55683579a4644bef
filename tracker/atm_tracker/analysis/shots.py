"""A range of a run's shots, on disk or in memory, to be read as often as needed."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Bools
from atm_tracker.base.errors import InputError
from atm_tracker.config import Config, load_config
from atm_tracker.record.reader import Record
from atm_tracker.record.run import Run

CHUNK = 2**18
_ALARM_SHOTS = 128  # that the lock test may need to notice a loss


class Shots:
    """The recorded shots `[start:stop]`. A position counts from the first of them."""

    def __init__(self, run: Run | str | Path, start: int | None, stop: int | None) -> None:
        self._source = run if isinstance(run, Run) else Record(Path(run))
        self.info, self.folder = self._source.info, self._source.folder
        self._rows = range(len(self._source))[start:stop]
        self.offset = self._rows.start
        if not self._rows:
            raise InputError(
                f"start, stop: {start} to {stop} selects none of the {len(self._source):,} shots."
                if len(self._source)
                else f"{self.folder or 'run'}: it holds no shots."
            )
        first = self.read(0, 1).shot[0] if self._rows.start else 0
        last = self.read(len(self) - 1, len(self)).shot[0]
        if self._rows.stop == len(self._source):
            last = np.inf
        self.all_events = self._source.events
        self.events = [event for event in self.all_events if first <= event.shot <= last]
        lost = [event.shot for event in self.all_events if event.data.get("state") == "lost"]
        self._lost_at = np.array([*sorted(lost), 2**62])

    @cached_property
    def config(self) -> Config:
        """Only what the analysis needs: a trace file or a back end may be absent on this PC."""
        recorded = self.info.config
        return load_config({name: recorded.get(name, {}) for name in ("pulse", "loop", "lock")})

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> Run:
        rows = self._rows[max(start, 0) : stop]
        if isinstance(self._source, Record):
            return self._source.read(rows.start, rows.stop)
        return select(self._source, slice(rows.start, rows.stop))

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Run]:
        stop = len(self) if stop is None else stop
        return (self.read(at, min(at + CHUNK, stop)) for at in range(start, stop, CHUNK))

    def trusted(self, chunk: Run) -> Bools:
        """The locked shots, but for the last ones before a loss, which were lost unnoticed."""
        next_loss = self._lost_at[np.searchsorted(self._lost_at, chunk.shot)]
        in_time = next_loss - chunk.shot > _ALARM_SHOTS * self.config.lock.evidence
        return np.asarray(chunk.locked & in_time)


def select(run: Run, which: slice | Bools) -> Run:
    """The run with only these shots."""
    columns = {field.name: getattr(run, field.name) for field in fields(run)}
    arrays: dict[str, Any] = {k: v[which] for k, v in columns.items() if isinstance(v, np.ndarray)}
    return replace(run, **arrays)
