"""Pack blocks of shots into the record's files."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools, Floats, Ints
from atm_tracker.base.jit import kernel
from atm_tracker.base.status import Event
from atm_tracker.base.units import parse_quantity
from atm_tracker.record import layout
from atm_tracker.record.files import AppendedArray, AppendedFile, Folder, replace_file, try_lock
from atm_tracker.record.packing import pack, pack_beside, pack_truth
from atm_tracker.record.turns import Pattern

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
            self._turns = array(layout.TURNS, layout.TURN_ROW)
            self._patterns = opened.enter_context(closing(AppendedFile(folder, layout.PATTERNS)))
            with closing(AppendedFile(folder, layout.RESERVE)) as reserve:
                reserve.append(os.urandom(_RESERVE_BYTES + self._write_info(info.status)))
            self._opened = opened.pop_all()
        self._confirmed_from = -1
        self._segment: AppendedArray | None = None
        self._next_shot = 0
        rate_hz = parse_quantity(info.config["loop"]["shot_rate"], "frequency")
        self._anchor = (0, -np.inf, 1 / rate_hz)

    def write_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        self.check(self._events)
        late_s = self._keep_time(first_shot, block.time_s)
        self._write_beside(first_shot, block)  # first, so that no shot is read without its row
        dtype = layout.shot_row(
            late=late_s is not None,
            sigma=block.sigma_hz is not None or self._has("sigma"),
            larmor=block.larmor_hz is not None,
        )
        rows = np.empty(len(block), dtype=dtype)
        pack(block.estimates(), block.outcome, block.probe, locked, rows["carrier"], rows["flags"])
        if late_s is not None:
            rows["late_us"] = np.rint(late_s / layout.LATE_UNIT_S)
        if block.sigma_hz is not None:
            octaves = np.log2(np.maximum(block.sigma_hz, 1))
            rows["sigma"] = np.clip(np.rint(layout.SIGMA_STEPS_PER_OCTAVE * octaves), 1, 255)
        elif self._has("sigma"):
            rows["sigma"] = 0
        if block.larmor_hz is not None:
            pack_truth(block.larmor_hz, self._info.reference_hz, rows["larmor_offset_hz"])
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

    def write_turns(self, patterns: list[Pattern], rows: list[tuple[int, int]]) -> None:
        """Each list is emptied once it is written."""
        if patterns:
            self._patterns.append(b"".join(msgspec.json.encode(each) + b"\n" for each in patterns))
            patterns.clear()
        if rows:
            self._turns.extend(np.array(rows, dtype=layout.TURN_ROW))
            rows.clear()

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
        return [file for file in (*files, self._patterns, self._turns) if file]

    def _has(self, field: str) -> bool:
        return bool(self._segment and field in (self._segment.dtype.names or ()))

    def _write_info(self, status: str) -> int:
        encoded = msgspec.json.encode(msgspec.structs.replace(self._info, status=status))
        replace_file(self._folder, layout.INFO, text := msgspec.json.format(encoded) + b"\n")
        return len(text)

    def _write_beside(self, first_shot: int, block: Block) -> None:
        rows = np.empty(len(block), dtype=layout.BESIDE_ROW)
        if count := pack_beside(first_shot, block.carrier, block.estimates(), block.checks(), rows):
            self._beside.extend(rows[:count])

    def _keep_time(self, first_shot: int, time_s: Floats) -> Floats | None:
        """Add clock rows until they predict `time_s`. Returns what is left, for uneven shots."""
        even, (shot, start_s, period_s) = self._info.evenly_spaced, self._anchor
        slack_s = 1e-8 if even else 32767 * layout.LATE_UNIT_S
        if even and all(  # Pauses only add up, so the two ends tell whether a block is on time.
            abs(time_s.item(end) - start_s - (first_shot + end - shot) * period_s) < slack_s
            for end in (0, len(time_s) - 1)
        ):
            return None
        usual_s = period_s if even or len(time_s) < 2 else float(np.median(np.diff(time_s)))
        late_s, anchors = _late(time_s, shot - first_shot, start_s, period_s, usual_s, slack_s)
        if len(anchors):
            rows = np.empty(len(anchors), dtype=layout.CLOCK_ROW)
            rows["shot"], rows["time_s"] = first_shot + anchors, time_s[anchors]
            rows["period_s"] = usual_s
            self._clock.extend(rows)
            self._anchor = rows[-1].item()
        return None if even else late_s


@kernel
def _late(
    time_s: Floats, anchor: int, start_s: float, period_s: float, usual_s: float, slack_s: float
) -> tuple[Floats, Ints]:
    """Each shot's lateness, and the shots at which the clock starts anew with `usual_s`."""
    late_s, anchors, count = np.empty(len(time_s)), np.empty(len(time_s), np.int64), 0
    for shot in range(len(time_s)):
        late_s[shot] = time_s[shot] - start_s - (shot - anchor) * period_s
        if abs(late_s[shot]) > slack_s:
            anchor, start_s, period_s, late_s[shot] = shot, time_s[shot], usual_s, 0.0
            anchors[count], count = shot, count + 1
    return late_s, anchors[:count]
