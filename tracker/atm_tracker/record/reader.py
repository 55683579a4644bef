"""Read a record, whole or in parts, also while it is written."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Bools, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.record import layout
from atm_tracker.record.confirmed import unconfirmed_spans
from atm_tracker.record.events import read_events
from atm_tracker.record.files import read_replaced, try_lock
from atm_tracker.record.run import Run

_CHUNK = 2**18


def load_run(folder: str | Path, start: int | None = None, stop: int | None = None) -> Run:
    """Load the recorded shots `[start:stop]`, counted as in a slice. Only those are read."""
    record = Record(Path(folder))
    try:
        return record.read(start, stop)
    except MemoryError:
        raise MemoryError(
            f"{folder}: that many of its {len(record):,} shots do not fit into the memory. "
            "Load a slice with load_run(folder, start, stop), or go through it with iter_run."
        ) from None


def iter_run(folder: str | Path, chunk_shots: int = _CHUNK) -> Iterator[Run]:
    """Go through a record in consecutive slices, in constant memory."""
    if chunk_shots < 1:
        raise InputError(f"chunk_shots: {chunk_shots} must be 1 or more.")
    return Record(Path(folder)).chunks(chunk_shots)


def last_locked_carrier_hz(folder: Path) -> float:
    """Where a run was when it was last locked."""
    record = Record(folder)
    for stop in range(len(record), 0, -_CHUNK):
        run = record.read(max(stop - _CHUNK, 0), stop)
        if run.locked.any():
            return float(run.carrier_hz[run.locked][-1])
    raise InputError(f"--resume: the run in {folder} never locked, so it has no good carrier.")


class _Array(NamedTuple):
    path: Path
    rows: int
    dtype: np.dtype[Any]
    offset: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        offset = self.offset + start * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, stop - start, offset=offset)

    def rows_up_to(self, shot: int) -> int:
        """A bisection on disk, since a week can bring millions of rows."""
        rows = range(self.rows)
        return bisect_right(rows, shot, key=lambda row: self.read(row, row + 1)["shot"][0])


class Record:
    """The record in `folder`, as far as it was written when this was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            being_written = _has_writer(folder)  # Asked first: a writer may finish at any moment.
            self.info = _read_info(folder / layout.INFO)
            if self.info.status == "running" and not being_written:
                self.info = msgspec.structs.replace(self.info, status="interrupted")
            # A segment is empty for an instant, between its creation and its header.
            paths = [path for path in sorted(folder.glob("shots-*.npy")) if path.stat().st_size]
            self._segments = [_open_array(path) for path in paths]
            self._clock = _open_array(folder / layout.CLOCK)
            self.events = tuple(read_events((folder / layout.EVENTS).read_bytes()))
            first_format = self.info.format_version == 1
            self._beside = None if first_format else _open_array(folder / layout.BESIDE)
            self._wall = self._wall_clock()
            if self.info.format_version < 3:
                end = sum(_first_shot(last) + last.rows for last in self._segments[-1:])
                self._unconfirmed = unconfirmed_spans(self.info, self.events, end)
            else:
                self._stretches = _open_array(folder / layout.CONFIRMED)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, msgspec.MsgspecError) as error:
            raise InputError(f"{folder}: the record is damaged: {error}") from None
        if len(self) and not self._clock.rows:
            raise InputError(f"{folder}: the record is damaged: {layout.CLOCK} is empty.")

    def __len__(self) -> int:
        return sum(segment.rows for segment in self._segments)

    def chunks(self, chunk_shots: int = _CHUNK) -> Iterator[Run]:
        return (self.read(at, at + chunk_shots) for at in range(0, len(self), chunk_shots))

    def read(self, start: int | None = None, stop: int | None = None) -> Run:
        start, stop, _ = slice(start, stop).indices(len(self))
        count = max(stop - start, 0)
        names = {name for segment in self._segments for name in segment.dtype.names or ()}
        shot = np.empty(count, dtype=np.int64)
        fields = layout.shot_row(late=True, sigma=True, larmor=True)
        columns = {name: np.zeros(count, fields[name]) for name in names | {"carrier", "flags"}}
        done = 0
        for segment in self._segments:
            first, last = min(max(start, 0), segment.rows), min(max(stop, 0), segment.rows)
            start, stop = start - segment.rows, stop - segment.rows
            if last > first:
                rows, into = segment.read(first, last), slice(done, done + last - first)
                shot[into] = _first_shot(segment) + np.arange(first, last)
                for name in rows.dtype.names or ():
                    columns[name][into] = rows[name]
                done += last - first
        flags, sigma, larmor = map(columns.get, ("flags", "sigma", "larmor_offset_hz"))
        assert flags is not None
        if sigma is not None:
            sigma = np.where(sigma, 2.0 ** (sigma / layout.SIGMA_STEPS_PER_OCTAVE), np.nan)
        carrier = columns["carrier"].astype(np.float64)
        offset, check = self._beside_estimate(shot)
        locked = (flags & 2).astype(bool)
        return Run(
            info=self.info,
            events=self.events,
            folder=self.folder,
            shot=shot,
            time_s=self._times(shot) + columns.get("late_us", 0) * layout.LATE_UNIT_S,
            carrier_hz=self.info.grid.to_hz(carrier),
            outcome=flags & np.uint8(1),
            probe=flags >> np.uint8(2),
            locked=locked,
            larmor_hz=None if larmor is None else larmor.astype(float) + self.info.reference_hz,
            sigma_hz=sigma,
            played_hz=self.info.grid.to_hz(carrier + offset),
            check=check,
            confirmed=self._confirmed(shot, locked),
            _wall=self._wall,
        )

    def _times(self, shot: NDArray[np.int64]) -> NDArray[np.float64]:
        if not len(shot):
            return np.zeros(0)
        low, high = (self._clock.rows_up_to(number) for number in (shot[0], shot[-1]))
        clock = self._clock.read(low - 1, high)
        row = np.searchsorted(clock["shot"], shot, side="right") - 1 if len(clock) > 1 else 0
        return np.asarray(
            clock["time_s"][row] + (shot - clock["shot"][row]) * clock["period_s"][row]
        )

    def _beside_estimate(self, shot: Ints) -> tuple[Ints, Bools]:
        """How far above its estimate each shot was played, and whether it was a check."""
        offset, check = np.zeros(len(shot), np.int64), np.zeros(len(shot), bool)
        if self._beside and len(shot):
            rows = self._beside.read(*map(self._beside.rows_up_to, (shot[0] - 1, shot[-1])))
            index = np.searchsorted(shot, rows["shot"])
            kept = shot[index] == rows["shot"]  # The disk may have refused the shot itself.
            offset[index[kept]], check[index[kept]] = rows["offset"][kept], rows["check"][kept]
        return offset, check

    def _confirmed(self, shot: Ints, locked: Bools) -> Bools:
        if not len(shot):
            return locked
        if self.info.format_version < 3:
            first, stop = self._unconfirmed.T
            spans = self._unconfirmed[(first <= shot[-1]) & (stop > shot[0])]
            return locked & ~_within(shot, spans.tolist())
        low, high = map(self._stretches.rows_up_to, (shot[0], shot[-1]))
        return locked & _within(shot, self._stretches.read(max(low - 1, 0), high).tolist())

    def _wall_clock(self) -> NDArray[Any]:
        if self.info.format_version > 1 and (wall := _open_array(self.folder / layout.WALL)).rows:
            return wall.read(0, wall.rows)
        started_s = datetime.fromisoformat(self.info.started).timestamp()
        return np.array([(0.0, started_s)], dtype=layout.WALL_ROW)


def _within(shot: Ints, spans: list[tuple[int, int]]) -> Bools:
    inside = np.zeros(len(shot), dtype=bool)
    for span in spans:
        inside[slice(*np.searchsorted(shot, span))] = True
    return inside


def _first_shot(segment: _Array) -> int:
    return int(segment.path.stem.removeprefix("shots-"))


def _has_writer(folder: Path) -> bool:
    with suppress(OSError), FileIO(folder / layout.WRITER_LOCK) as lock:
        return not try_lock(lock, shared=True)
    return False


def _read_info(path: Path) -> layout.RunInfo:
    if not path.is_file():
        raise InputError(f"{path.parent}: this is no run folder, as it has no {layout.INFO}.")
    table = msgspec.json.decode(read_replaced(path).decode("utf-8-sig"), type=dict)
    if (found := table.get("format_version")) not in range(1, layout.FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: format_version is {found!r}, and this atm-tracker reads "
            f"1 to {layout.FORMAT_VERSION}. A higher version needs a newer release."
        )
    return msgspec.convert(table, layout.RunInfo)


def _open_array(path: Path) -> _Array:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        (rows,), _, dtype = np.lib.format.read_array_header_1_0(file)
        offset = file.tell()
    if dtype.hasobject or not dtype.names:
        raise ValueError(f"{path.name} does not hold shots")
    # After a power cut, the header can be ahead of the data.
    return _Array(
        path.absolute(), min(rows, (path.stat().st_size - offset) // dtype.itemsize), dtype, offset
    )
