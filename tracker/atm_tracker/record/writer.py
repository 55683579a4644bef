"""Pack blocks of shots into the record's files."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.status import Event
from atm_tracker.base.units import parse_quantity
from atm_tracker.record import layout
from atm_tracker.record.files import AppendedArray, AppendedFile, Folder, replace_file, try_lock

_RESERVE_BYTES = 2**15  # besides run.json's own: for the last events, if the disk is full


class RecordRemoved(OSError):
    """Someone has deleted the record's files, and the folder may be another run's by now."""


class Writer:
    """Owns the files of a new record. A write that raises `OSError` leaves them whole."""

    def __init__(self, path: Path, info: layout.RunInfo) -> None:
        self._info = info
        with ExitStack() as opened:
            self._folder = folder = opened.enter_context(closing(Folder(path)))
            try_lock(opened.enter_context(folder.open(layout.WRITER_LOCK, "x")))

            def array(name: str, row: np.dtype[Any]) -> AppendedArray:
                return opened.enter_context(closing(AppendedArray(folder, name, row)))

            self._events = opened.enter_context(closing(AppendedFile(folder, layout.EVENTS)))
            self._clock = array(layout.CLOCK, layout.CLOCK_ROW)
            self._beside = array(layout.BESIDE, layout.BESIDE_ROW)
            self._wall = array(layout.WALL, layout.WALL_ROW)
            self._confirmed = array(layout.CONFIRMED, layout.CONFIRMED_ROW)
            with closing(AppendedFile(folder, layout.RESERVE)) as reserve:
                reserve.append(os.urandom(_RESERVE_BYTES + self._write_info(info.status)))
            self._opened = opened.pop_all()
        self._confirmed_from = -1
        self._segment: AppendedArray | None = None
        self._next_shot = 0
        self._period_s = 1 / parse_quantity(info.config["loop"]["shot_rate"], "frequency")
        self._anchor = (0, -np.inf, self._period_s)

    def write_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        self.check(self._events)
        late_s = self._keep_time(first_shot, block.time_s)
        self._write_beside(first_shot, block)  # first, so that no shot is read without its row
        dtype = layout.shot_row(
            late=late_s is not None,
            sigma=block.sigma_hz is not None or self._has("sigma"),
            larmor=block.larmor_hz is not None,
        )
        rows = np.zeros(len(block), dtype=dtype)
        rows["carrier"] = block.estimates()
        rows["flags"] = block.outcome + 2 * locked.view(np.uint8) + 4 * block.probe
        if late_s is not None:
            rows["late_us"] = np.rint(late_s / layout.LATE_UNIT_S)
        if block.sigma_hz is not None:
            octaves = np.log2(np.maximum(block.sigma_hz, 1))
            rows["sigma"] = np.clip(np.rint(layout.SIGMA_STEPS_PER_OCTAVE * octaves), 1, 255)
        if block.larmor_hz is not None:
            rows["larmor_offset_hz"] = block.larmor_hz - self._info.reference_hz
        segment = self._segment
        if not (
            segment
            and (segment.dtype, self._next_shot) == (dtype, first_shot)
            and segment.rows < layout.SEGMENT_SHOTS
        ):
            segment = AppendedArray(self._folder, layout.SEGMENT.format(first_shot), dtype)
            if self._segment:
                self._segment.close()
            self._segment, self._next_shot = segment, first_shot
        try:
            segment.extend(rows)
        except OSError:
            if not segment.rows:  # A full disk would otherwise get an empty file for each block.
                segment.close()
                self._segment = None
                self._folder.remove(segment.name)
            raise
        self._next_shot += len(rows)

    def write_event(self, event: Event) -> None:
        self._events.append(msgspec.json.encode(event) + b"\n")

    def write_confirmed(self, first: int, stop: int) -> None:
        """Add a stretch of confirmed shots, or lengthen the last."""
        row = np.array([(first, stop)], dtype=layout.CONFIRMED_ROW)
        if first == self._confirmed_from:
            self._confirmed.replace_last(row)
        else:
            self._confirmed.extend(row)
            self._confirmed_from = first

    def write_ties(self, ties: Sequence[tuple[float, float]]) -> None:
        self._wall.extend(np.array(ties, dtype=layout.WALL_ROW))

    def check(self, *files: AppendedFile) -> None:
        """Raise `RecordRemoved` unless these files, or all, are still in the folder."""
        if not all(file.is_there() for file in files or self._files()):
            raise RecordRemoved(0, "its files were removed")

    def sync(self) -> None:
        """Push the files to the disk itself, against a power cut."""
        self.check()
        for file in self._files():
            file.sync()

    def free_reserve(self) -> None:
        self.check(self._events)
        self._folder.remove(layout.RESERVE)

    def close(self, status: str, confirmed_to: int | None = None) -> None:
        with self._opened as opened:
            if self._segment:
                opened.callback(self._segment.close)
            self.free_reserve()
            self._info = msgspec.structs.replace(self._info, confirmed_to=confirmed_to)
            self._write_info(status)
            self.check()

    def _files(self) -> list[AppendedFile]:
        files = self._clock, self._wall, self._beside, self._segment, self._confirmed, self._events
        return [file for file in files if file]

    def _has(self, field: str) -> bool:
        return bool(self._segment and field in (self._segment.dtype.names or ()))

    def _write_info(self, status: str) -> int:
        encoded = msgspec.json.encode(msgspec.structs.replace(self._info, status=status))
        replace_file(self._folder, layout.INFO, text := msgspec.json.format(encoded) + b"\n")
        return len(text)

    def _write_beside(self, first_shot: int, block: Block) -> None:
        estimate, check = block.estimates(), block.checks()
        if len(index := np.flatnonzero(check | (block.carrier != estimate))):
            rows = np.empty(len(index), dtype=layout.BESIDE_ROW)
            rows["shot"], rows["check"] = first_shot + index, check[index]
            rows["offset"] = block.carrier[index] - estimate[index]
            self._beside.extend(rows)

    def _keep_time(self, first_shot: int, time_s: Floats) -> Floats | None:
        """Add clock rows until they predict `time_s`. Returns what is left, for uneven shots."""
        even = self._info.evenly_spaced
        slack_s = 1e-8 if even else 32767 * layout.LATE_UNIT_S
        shot, start_s, period_s = self._anchor
        if even:  # Pauses only add up, so the two ends tell whether a block is on time.
            ends = np.array([0, len(time_s) - 1])
            if (
                np.abs(time_s[ends] - start_s - (first_shot + ends - shot) * period_s).max()
                < slack_s
            ):
                return None
        late_s, done = np.zeros(len(time_s)), 0
        while done < len(time_s):
            shot, start_s, period_s = self._anchor
            elapsed = np.arange(first_shot + done - shot, first_shot + len(time_s) - shot)
            late_s[done:] = time_s[done:] - start_s - elapsed * period_s
            misses = np.flatnonzero(np.abs(late_s[done:]) > slack_s)
            if not len(misses):
                break
            done += int(misses[0])
            if not even and len(time_s) > 1:
                self._period_s = float(np.median(np.diff(time_s)))
            anchor = (first_shot + done, float(time_s[done]), self._period_s)
            self._clock.extend(np.array([anchor], dtype=layout.CLOCK_ROW))
            self._anchor = anchor
        return None if even else late_s
