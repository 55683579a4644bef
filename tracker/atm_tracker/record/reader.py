"""Read a record, whole or in parts, also while it is written."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from io import FileIO
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Bools, Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.record import layout
from atm_tracker.record.arrays import StoredArray, open_array
from atm_tracker.record.confirmed import unconfirmed_spans
from atm_tracker.record.event_log import EventLog
from atm_tracker.record.files import read_replaced, try_lock
from atm_tracker.record.packing import fill_times, unpack, unpack_beside, unpack_truth
from atm_tracker.record.run import Run

_CHUNK = 2**18
_SIGMAS_HZ = np.append(np.nan, 2.0 ** (np.arange(1, 256) / layout.SIGMA_STEPS_PER_OCTAVE))


def load_run(folder: str | Path, start: int | None = None, stop: int | None = None) -> Run:
    """Load the recorded shots `[start:stop]`, counted as in a slice. Only those are read."""
    record = Record(Path(folder))
    try:
        if start is None and stop is None:
            record.log.keep()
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
            self._segments = [open_array(path) for path in paths]
            self._fields = {name for each in self._segments for name in each.dtype.names or ()}
            self._clock = open_array(folder / layout.CLOCK)
            first_format = self.info.format_version == 1
            self._beside = None if first_format else open_array(folder / layout.BESIDE)
            self._wall = None if first_format else open_array(folder / layout.WALL)
            turns = open_array(folder / layout.TURNS) if self.info.format_version > 2 else None
            self.log = EventLog(folder, turns, self._both_times)
            if self.log.is_small:
                self.log.keep()
            if self.info.format_version < 3:
                end = sum(_first_shot(last) + last.rows for last in self._segments[-1:])
                self._unconfirmed = unconfirmed_spans(self.info, self.log.lines(), end)
            else:
                self._stretches = open_array(folder / layout.CONFIRMED)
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
        count, grid = max(stop - start, 0), self.info.grid
        shot, (carrier_hz, time_s) = np.empty(count, dtype=np.int64), np.empty((2, count))
        (outcome, probe), locked = np.empty((2, count), np.uint8), np.empty(count, bool)
        larmor_hz = np.empty(count) if "larmor_offset_hz" in self._fields else None
        sigma_hz = np.full(count, np.nan) if "sigma" in self._fields else None
        done = 0
        for segment in self._segments:
            first, last = min(max(start, 0), segment.rows), min(max(stop, 0), segment.rows)
            start, stop = start - segment.rows, stop - segment.rows
            if last <= first:
                continue
            rows, into = segment.read(first, last), slice(done, done := done + last - first)
            names, stored = rows.dtype.names or (), (rows["carrier"], rows["flags"])
            columns = shot[into], carrier_hz[into], outcome[into], probe[into], locked[into]
            unpack(_first_shot(segment) + first, stored, (grid.low_hz, grid.step_hz), columns)
            self._fill_times(shot[into], time_s[into])
            if "late_us" in names:
                time_s[into] += rows["late_us"] * layout.LATE_UNIT_S
            if larmor_hz is not None and "larmor_offset_hz" in names:
                unpack_truth(rows["larmor_offset_hz"], self.info.reference_hz, larmor_hz[into])
            elif larmor_hz is not None:
                larmor_hz[into] = np.nan
            if sigma_hz is not None and "sigma" in names:
                sigma_hz[into] = _SIGMAS_HZ[rows["sigma"]]
        played_hz, check = self._played(shot, carrier_hz)
        return Run(
            info=self.info,
            events=self.log,  # type: ignore[arg-type]
            folder=self.folder,
            shot=shot,
            time_s=time_s,
            carrier_hz=carrier_hz,
            outcome=outcome,
            probe=probe,
            locked=locked,
            larmor_hz=larmor_hz,
            sigma_hz=sigma_hz,
            played_hz=played_hz,
            check=check,
            confirmed=self._confirmed(shot, locked),
            _wall=self._wall_clock(time_s),
        )

    def _fill_times(self, shot: Ints, time_s: Floats) -> None:
        low, high = (self._clock.rows_up_to(int(number)) for number in (shot[0], shot[-1]))
        clock = self._clock.read(max(low - 1, 0), max(high, 1))
        columns = clock["shot"].copy(), clock["time_s"].copy(), clock["period_s"].copy()
        fill_times(shot, *columns, time_s)

    def _played(self, shot: Ints, carrier_hz: Floats) -> tuple[Floats, Bools]:
        """Where each shot was played, and whether it was a check."""
        played_hz, check, grid = carrier_hz.copy(), np.zeros(len(shot), bool), self.info.grid
        if self._beside and len(shot):
            ends = int(shot[0]) - 1, int(shot[-1])
            rows = self._beside.read(*map(self._beside.rows_up_to, ends))
            beside = rows["shot"], rows["offset"], rows["check"]
            unpack_beside(*beside, grid.low_hz, grid.step_hz, shot, played_hz, check)
        return played_hz, check

    def _confirmed(self, shot: Ints, locked: Bools) -> Bools:
        if not len(shot):
            return locked
        if self.info.format_version < 3:
            first, stop = self._unconfirmed.T
            spans = self._unconfirmed[(first <= shot[-1]) & (stop > shot[0])]
            return locked & ~_within(shot, spans.tolist())
        low, high = map(self._stretches.rows_up_to, (shot[0], shot[-1]))
        return locked & _within(shot, self._stretches.read(max(low - 1, 0), high).tolist())

    def _wall_clock(self, time_s: Floats) -> NDArray[Any]:
        """The ties to the wall clock around these times."""
        if self._wall and self._wall.rows and len(time_s):
            low, high = map(self._wall.rows_up_to, (time_s[0], time_s[-1]))
            return self._wall.read(max(low - 2, 0), min(high + 1, self._wall.rows))
        started_s = datetime.fromisoformat(self.info.started).timestamp()
        return np.array([(0.0, started_s)], dtype=layout.WALL_ROW)

    def _both_times(self, shot: Ints) -> tuple[Floats, Floats]:
        """Of shots whose numbers rise, by their own clock and by the wall clock."""
        time_s = np.zeros(len(shot))
        if self._clock.rows and len(shot):
            self._fill_times(shot, time_s)
        for segment in self._segments if not self.info.evenly_spaced else ():
            for at in range(0, segment.rows, _CHUNK):
                first, count = _first_shot(segment) + at, min(_CHUNK, segment.rows - at)
                these = slice(*shot.searchsorted((first, first + count)))
                if these.stop > these.start:
                    late = segment.read(at, at + count)["late_us"][shot[these] - first]
                    time_s[these] += late * layout.LATE_UNIT_S
        wall = self._wall_clock(time_s)
        return time_s, time_s + np.interp(time_s, wall["time_s"], wall["origin_unix_s"])


def _within(shot: Ints, spans: list[tuple[int, int]]) -> Bools:
    inside = np.zeros(len(shot), dtype=bool)
    for span in spans:
        inside[slice(*np.searchsorted(shot, span))] = True
    return inside


def _first_shot(segment: StoredArray) -> int:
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
