"""A run as a whole: its outline, its Allan deviation, and the stretches fit for a spectrum."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_tracker.analysis.results import Allan, Trace
from atm_tracker.analysis.shots.allan import AllanStream
from atm_tracker.analysis.shots.reader import CHUNK, Shots
from atm_tracker.analysis.shots.series import Span
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.record.stretches import LockedStretches

_COLUMNS = 1500


@dataclass(frozen=True)
class Survey:
    """A span is a range of positions: confirmed shots in a row, with no long pause."""

    spans: list[Span]
    """Those of the controller settings that have the most shots."""
    other_shots: int
    """Confirmed, but played with other settings."""
    rows: Floats
    """For the spans of all settings: start, stop, first shot number, first time and last time."""
    watched_s: float
    """The time in which a jump could be seen."""


def outline(shots: Shots) -> tuple[Trace, list[tuple[float, float]]]:
    """The trace for a plot, and the first and last time of each run of locked shots."""
    start_s, end_s = (shots.read(at, at + 1).time_s[0] for at in (0, len(shots) - 1))
    columns, reference_hz = max(min(_COLUMNS, len(shots) // 2), 1), shots.info.reference_hz
    width_s = (end_s - start_s) / columns or 1.0
    low, high = np.full((2, columns), np.nan)
    true, counts = np.zeros((2, columns))
    intervals: list[tuple[float, float]] = []
    last_shot = -2
    for chunk in shots.chunks():
        bounds = np.append(0, chunk.time_s.searchsorted(start_s + width_s * np.arange(1, columns)))
        sizes = np.diff(bounds, append=len(chunk))
        column, starts = np.flatnonzero(sizes), bounds[sizes > 0]
        offset_hz = np.where(chunk.locked, chunk.carrier_hz - reference_hz, np.nan)
        for extreme, pick in ((low, np.fmin), (high, np.fmax)):
            pick.at(extreme, column, pick.reduceat(offset_hz, starts))
        if chunk.larmor_hz is not None:
            true[column] += np.add.reduceat(chunk.larmor_hz - reference_hz, starts)
            counts += sizes
        shot, time_s = chunk.shot[chunk.locked], chunk.time_s[chunk.locked]
        if len(shot):
            firsts = np.flatnonzero(np.diff(shot, prepend=-2) != 1)
            lasts = np.append(firsts[1:], 0) - 1
            new = list(zip(time_s[firsts].tolist(), time_s[lasts].tolist(), strict=True))
            if shot[0] == last_shot + 1:
                new[0] = (intervals.pop()[0], new[0][1])
            intervals += new
            last_shot = shot[-1]
    middle_s = start_s + (np.arange(columns) + 0.5) * width_s
    true_hz = listed(true / np.where(counts, counts, np.nan)) if counts.any() else None
    return Trace(reference_hz, middle_s.tolist(), listed(low), listed(high), true_hz), intervals


def listed(values: Floats) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def survey(shots: Shots) -> Survey:
    rows = np.array(_spans(shots)).reshape(-1, 5)
    sizes = rows[:, 1] - rows[:, 0]
    changes, settings = _settings(shots)
    setting = settings[np.searchsorted(changes, rows[:, 2], side="right")]
    most = Counter[int]()
    for number, size in zip(setting.tolist(), sizes.tolist(), strict=True):
        most[number] += size
    chosen = setting == max(most, key=most.__getitem__, default=0)
    spans = [(int(start), int(stop)) for start, stop in rows[chosen, :2]]
    # A jump is seen across a break, unless the break is so long that it hides whole pairs.
    breaks_s = np.minimum(rows[1:, 3] - rows[:-1, 4], 4096 * _period(rows))
    watched_s = float((rows[:, 4] - rows[:, 3]).sum() + breaks_s.sum())
    return Survey(spans, int(sizes[~chosen].sum()), rows, watched_s)


def _spans(shots: Shots) -> list[list[float]]:
    rows: list[list[float]] = []
    stretches, last_shot = None, -1
    for number, chunk in enumerate(shots.chunks()):
        confirmed = chunk.confirmed.copy()
        confirmed[np.diff(chunk.shot, prepend=last_shot if number else chunk.shot[0]) > 1] = False
        last_shot = chunk.shot[-1]
        if stretches is None:
            # A pause that comes back every few hundred shots belongs to the instrument's rhythm.
            waits_s = np.diff(chunk.time_s)[confirmed[1:] & confirmed[:-1]]
            if not len(waits_s):
                continue
            usual_s, rare_s = np.quantile(waits_s, [0.5, 0.9995], method="lower")
            stretches = LockedStretches(chunk, max(50, 4 * rare_s / max(usual_s, 1e-9)))
        for part, continues in stretches.split(chunk._with(locked=confirmed)):
            start, stop = number * CHUNK + part.start, number * CHUNK + part.stop
            if not continues:
                rows.append([start, stop, chunk.shot[part.start], chunk.time_s[part.start], 0])
            rows[-1][1], rows[-1][4] = stop, chunk.time_s[part.stop - 1]
    return rows


def _period(rows: Floats) -> float:
    waits = (rows[:, 1] - rows[:, 0] - 1).sum()
    return float((rows[:, 4] - rows[:, 3]).sum() / waits) if waits else 1.0


def _settings(shots: Shots) -> tuple[Ints, Ints]:
    """The shots at which the controller changed, and a label for the settings between them."""
    seen: list[dict[str, Any]] = [shots.info.config.get("controller", {})]
    changes, labels = [], [0]
    for event in shots.news("command"):
        if event.data.get("command") == "configure" and isinstance(
            event.data.get("settings"), dict
        ):
            now = seen[labels[-1]] | event.data["settings"]
            if now not in seen:
                seen.append(now)
            changes.append(event.shot)
            labels.append(seen.index(now))
    return np.array(changes, dtype=np.int64), np.array(labels)


def allan_deviation(shots: Shots, rows: Floats) -> Allan:
    """Within a span each shot takes one slot. A break takes as many as fit into it."""
    period_s, stream = _period(rows), AllanStream()
    starts, stops = rows[:, :2].T.astype(np.int64)
    holes = np.maximum(np.rint((rows[1:, 3] - rows[:-1, 4]) / period_s) - 1, 0).astype(np.int64)
    shifts = np.append(0, np.cumsum((stops - starts)[:-1] + holes)) - starts
    for number, chunk in enumerate(shots.chunks() if len(rows) else ()):
        first, end = number * CHUNK, number * CHUNK + len(chunk)
        inside = slice(stops.searchsorted(first, side="right"), starts.searchsorted(end))
        low, high = np.clip([starts[inside], stops[inside]], first, end)
        sizes = high - low
        position = np.arange(sizes.sum()) + np.repeat(high - sizes.cumsum(), sizes)
        carrier_hz = chunk.carrier_hz[position - first] - shots.info.reference_hz
        stream.add(position + np.repeat(shifts[inside], sizes), carrier_hz)
    return stream.result(period_s)
