"""Pack blocks of shots into the record's files."""

import math
import time
from io import FileIO
from pathlib import Path

import msgspec
import numpy as np

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.status import Event
from atm_tracker.base.units import parse_quantity
from atm_tracker.record import layout
from atm_tracker.record.files import AppendedArray, AppendedFile, replace_file, try_lock

_WALL_EVERY_S = 60.0


class Writer:
    """Owns the files of a new record. A write that raises `OSError` leaves them whole."""

    def __init__(self, folder: Path, info: layout.RunInfo) -> None:
        self._folder, self._info = folder, info
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileIO(folder / layout.WRITER_LOCK, "x")
        try_lock(self._lock)
        self._events = AppendedFile(folder / layout.EVENTS)
        self._clock = AppendedArray(folder / layout.CLOCK, layout.CLOCK_ROW)
        self._beside = AppendedArray(folder / layout.BESIDE, layout.BESIDE_ROW)
        self._wall = AppendedArray(folder / layout.WALL, layout.WALL_ROW)
        self._wall_due_s, self._origin_unix_s = -math.inf, math.inf
        self._segment: AppendedArray | None = None
        self._next_shot = 0
        self._period_s = 1 / parse_quantity(info.config["loop"]["shot_rate"], "frequency")
        self._anchor = (0, -np.inf, self._period_s)
        self._write_info(info.status)

    def write_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        late_s = self._keep_time(first_shot, block.time_s)
        self._keep_wall_time(float(block.time_s[-1]))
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
            segment = AppendedArray(self._folder / layout.SEGMENT.format(first_shot), dtype)
            if self._segment:
                self._segment.close()
            self._segment, self._next_shot = segment, first_shot
        try:
            segment.extend(rows)
        except OSError:
            if not segment.rows:  # A full disk would otherwise get an empty file for each block.
                segment.close()
                self._segment = None
                (self._folder / layout.SEGMENT.format(first_shot)).unlink()
            raise
        self._next_shot += len(rows)

    def write_event(self, event: Event) -> None:
        self._events.append(msgspec.json.encode(event) + b"\n")

    def sync(self) -> None:
        """Push the files to the disk itself, against a power cut."""
        for file in filter(
            None, (self._clock, self._wall, self._beside, self._segment, self._events)
        ):
            file.sync()

    def close(self, status: str, confirmed_to: int | None = None) -> None:
        try:
            self._info = msgspec.structs.replace(self._info, confirmed_to=confirmed_to)
            self._write_info(status)
        finally:
            for file in filter(
                None, (self._segment, self._clock, self._wall, self._beside, self._events)
            ):
                file.close()
            self._lock.close()

    def _has(self, field: str) -> bool:
        return bool(self._segment and field in (self._segment.dtype.names or ()))

    def _write_info(self, status: str) -> None:
        encoded = msgspec.json.encode(msgspec.structs.replace(self._info, status=status))
        replace_file(self._folder / layout.INFO, msgspec.json.format(encoded) + b"\n")

    def _write_beside(self, first_shot: int, block: Block) -> None:
        estimate, check = block.estimates(), block.checks()
        if len(index := np.flatnonzero(check | (block.carrier != estimate))):
            rows = np.empty(len(index), dtype=layout.BESIDE_ROW)
            rows["shot"], rows["check"] = first_shot + index, check[index]
            rows["offset"] = block.carrier[index] - estimate[index]
            self._beside.extend(rows)

    def _keep_wall_time(self, time_s: float) -> None:
        """Tie the shots' clock to the wall's once a minute, since the two drift apart.

        A block can only arrive late, so the promptest of the minute tells the truth.
        """
        if self._info.virtual_clock:
            return
        self._origin_unix_s = min(self._origin_unix_s, time.time() - time_s)
        if time_s >= self._wall_due_s:
            self._wall.extend(np.array([(time_s, self._origin_unix_s)], dtype=layout.WALL_ROW))
            self._wall_due_s, self._origin_unix_s = time_s + _WALL_EVERY_S, math.inf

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
