"""A range of a run's shots, on disk or in memory, to be read as often as needed."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.status import Event
from atm_tracker.config import Config, load_config
from atm_tracker.record.arrays import StoredArray, open_array
from atm_tracker.record.layout import INFO, TURNS
from atm_tracker.record.reader import Record
from atm_tracker.record.run import Run

CHUNK = 2**18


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
        self._first, self._last = first, last
        lost = (event for event in self.news("lock") if event.data["state"] == "lost")
        self.lost_s = np.array([*sorted(event.time_s for event in lost), np.inf])

    def news(self, kind: str | None = None) -> Iterator[Event]:
        """The whole record's events, or those of one kind, but for those of routine turns."""
        source = self._source
        return source.log.lines(kind) if isinstance(source, Record) else source._news(kind)

    @cached_property
    def events(self) -> list[Event]:
        """The `news` among these shots."""
        return [event for event in self.news() if self._first <= event.shot <= self._last]

    def holds(self, run: Run) -> Ints:
        """The numbers of the shots that came after a hold: those of `run`, and perhaps others."""
        told, routine = self._holds
        if not (routine and len(run)):
            return told
        rows = routine.read(routine.rows_up_to(run.shot[0]), routine.rows_up_to(run.shot[-1]))
        return np.concatenate([told, rows["shot"]])

    def has_holds(self, least: int) -> bool:
        """In the whole record."""
        told, routine = self._holds
        return len(told) + (routine.rows if routine else 0) >= least

    @cached_property
    def _holds(self) -> tuple[Ints, StoredArray | None]:
        """Those among the `news`, and the rows of routine turns, which stay on the disk."""
        events, routine = self.news("command"), None
        if self.folder and (self.folder / TURNS).is_file():
            routine = open_array(self.folder / TURNS)
        elif isinstance(self._source, Run):
            events = iter(self._source.events)
        held = (e.shot for e in events if e.kind == "command" and e.data.get("command") == "hold")
        return np.fromiter(held, np.int64), routine

    @cached_property
    def config(self) -> Config:
        """Only what the analysis needs: a trace file or a back end may be absent on this PC."""
        recorded = self.info.config
        return load_config({name: recorded.get(name, {}) for name in ("pulse", "loop")})

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> Run:
        rows = self._rows[max(start, 0) : stop]
        if isinstance(self._source, Record):
            return self._source.read(rows.start, rows.stop)
        return self._source[rows.start : rows.stop]

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Run]:
        stop = len(self) if stop is None else stop
        return (self.read(at, min(at + CHUNK, stop)) for at in range(start, stop, CHUNK))


def open_shots(
    run: Run | str | Path, start: int | None, stop: int | None
) -> Shots | dict[str, Shots]:
    """By qubit, if `run` is a folder that holds a record for each in a folder of its name."""
    if isinstance(run, Run) or (Path(run) / INFO).is_file():
        return Shots(run, start, stop)
    folders = sorted((path.parent for path in Path(run).glob(f"*/{INFO}")), key=_as_counted)
    found = {}
    for folder in folders:
        found[folder.name] = shots = Shots(folder, start, stop)
        if shots.info.qubit != folder.name:
            raise InputError(
                f"{run}: this is no run folder, as it has no {INFO}. Nor has it one record for "
                f"each qubit: {folder.name} holds {shots.info.qubit!r}. Name one record, as in "
                f"{folder}."
            )
    return found or Shots(run, start, stop)


def _as_counted(folder: Path) -> str:
    """So that Q2 comes before Q10."""
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(12), folder.name)
