"""The table of a run's measurements: how far off each was, and whether to keep it."""

from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.turns.course import Course
from atm_tracker.analysis.turns.epochs import Epochs
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.record.measurement import COLUMNS, KIND, MAX_CHANGES, Stored
from atm_tracker.record.run import Run

_JUMP_RISK = 0.005
_KEPT, _MAY_HIDE, _JUMPED, _UNSEEN, _LOST = range(5)  # Of a stretch's parts, the highest counts.
_REASONS = (
    "",
    "the qubit jumps so often that it may have gone and come back unseen",
    "the qubit jumped in it, or may have",
    "no shots in lock vouch for it, before it or after it",
    "the lock was lost",
)


def measurements(run: Run) -> dict[str, NDArray[Any]]:
    """See `Run.measurements`."""
    labels, stored, written_s = _read(run)
    table = {name: np.zeros(len(stored), kind) for name, kind in COLUMNS.items()}
    table["label"][:] = labels
    table["start_s"][:], table["stop_s"][:] = (
        [getattr(one, end) for one in stored] for end in ("start_s", "stop_s")
    )
    for end in ("start", "stop"):
        time_s = table[f"{end}_s"]
        table[f"{end}_unix_s"] = time_s + (
            np.interp(time_s, run.time_s, run.unix_time_s - run.time_s)
            if len(run)
            else written_s - table["stop_s"]
        )
    table["frequency_hz"][:] = [_mean_used_hz(one) for one in stored]
    sums, verdict = _judge(run, stored, table["start_s"], table["stop_s"])
    weight = np.where(verdict < _UNSEEN, sums[0], np.nan)
    table["detuning_hz"], table["detuning_sigma_hz"] = sums[1:3] / weight
    table["rms_detuning_hz"] = np.sqrt(sums[3] / weight)
    for row, one in enumerate(stored):
        reason = _REASONS[verdict[row]]
        if not one.used:
            reason = f"its frequency changed more than {MAX_CHANGES:,} times"
        elif np.isnan(table["frequency_hz"][row]):
            reason = reason or "its forecast had no frequency"
        table["reason"][row] = f"its body raised {one.raised}" if one.raised else reason
    table["keep"] = table["reason"] == ""
    names = dict.fromkeys(name for one in stored for name in one.values if name not in COLUMNS)
    values = {name: _column([one.values.get(name) for one in stored]) for name in names}
    return {"label": table["label"], **values, **table}


def _read(run: Run) -> tuple[list[str], list[Stored], Floats]:
    """Those that ended after one of these shots, by their start."""
    first, last = run.shot[[0, -1]] if len(run) else (0, -1)
    found = []
    for event in run._news(KIND):
        if first < event.shot <= last + 1 or event.shot == first == 0:
            with suppress(msgspec.ValidationError):  # `log` can give any event this kind.
                found.append(
                    (event.message, msgspec.convert(event.data, Stored), event.unix_time_s)
                )
    found.sort(key=lambda row: row[1].start_s)
    return [row[0] for row in found], [row[1] for row in found], np.array([row[2] for row in found])


def _column(values: list[Any]) -> NDArray[Any]:
    """Of numbers if all are, with NaN for those that are missing."""
    kinds = {type(value) for value in values}
    with suppress(OverflowError):
        if kinds in ({bool}, {int}):
            return np.array(values, dtype=bool if bool in kinds else np.int64)
        exact = all(abs(value) < 2**53 for value in values if type(value) is int)
        if exact and kinds <= {int, float, type(None)}:
            return np.array(values, dtype=np.float64)
    return np.fromiter(values, dtype=object, count=len(values))


def _mean_used_hz(one: Stored) -> float:
    if len(one.used) < 2:
        return one.used[0][1] or np.nan if one.used else np.nan
    time_s, used_hz = np.array(one.used, dtype=np.float64).T
    weight = np.maximum(np.diff(time_s, append=one.stop_s), 1e-12)[known := ~np.isnan(used_hz)]
    return float(np.average(used_hz[known], weights=weight)) if known.any() else np.nan


def _used_hz(one: Stored, time_s: Floats) -> Floats:
    """NaN while the tracker had the qubit."""
    starts_s, levels_hz = np.array(one.used or [(0, None)], dtype=np.float64).T
    used_hz = levels_hz[np.maximum(starts_s.searchsorted(time_s, "right") - 1, 0)]
    for frequency_hz, amplitude_hz, phase_deg in one.tones:
        rate, middle_s = 2 * np.pi * frequency_hz, (one.start_s + one.stop_s) / 2
        angle = rate * (np.append(time_s, middle_s) - one.tones_at_s) + np.radians(phase_deg)
        mean = np.sin(angle[-1]) * np.sinc(frequency_hz * (one.stop_s - one.start_s))
        used_hz = used_hz + amplitude_hz * (np.sin(angle[:-1]) - mean)
    return np.asarray(used_hz)


def _judge(run: Run, stored: list[Stored], start_s: Floats, stop_s: Floats) -> tuple[Floats, Ints]:
    """Each one's weight and weighted detuning, error and square. And the verdict on each."""
    sums, verdict = np.zeros((4, len(stored))), np.full(len(stored), _KEPT if len(run) else _UNSEEN)
    if not (len(run) and stored):
        return sums, verdict
    epochs = Epochs(shots := Shots(run, None, None))
    for epoch in range(len(epochs)):
        low_s, high_s = epochs.edges_s[epoch : epoch + 2]
        if not len(rows := np.flatnonzero((start_s < high_s) & (stop_s >= low_s))):
            continue
        ends_s = np.maximum(start_s[rows], low_s), np.minimum(stop_s[rows], high_s)
        found = np.full(len(rows), _UNSEEN)
        if course := epochs.course(epoch):
            found = np.where(course.knows(*ends_s), _KEPT, _UNSEEN)
            found[(found == _KEPT) & course.may_hide_jumps(*ends_s)] = _MAY_HIDE
            found[(found < _UNSEEN) & (course.jump_chance(*ends_s) > _JUMP_RISK)] = _JUMPED
            for layer in _layers(*ends_s, np.flatnonzero(found < _UNSEEN)):
                own = [stored[row] for row in rows[layer]]
                sums[:, rows[layer]] += _detunings(course, own, ends_s[0][layer], ends_s[1][layer])
        # The loss may be declared some turns after its cause.
        good_s = np.concatenate([[-np.inf], course.inputs.time_s if course else [], [np.inf]])
        around_s = (
            good_s[good_s.searchsorted(ends_s[0]) - 1],
            good_s[good_s.searchsorted(ends_s[1])],
        )
        lost = shots.lost_s[shots.lost_s.searchsorted(around_s[0])] < around_s[1]
        verdict[rows] = np.maximum(verdict[rows], np.where(lost, _LOST, found))
    return sums, verdict


def _layers(start_s: Floats, stop_s: Floats, rows: Ints) -> list[list[int]]:
    """Lists in which no two overlap, as nested measurements do."""
    layers: list[list[int]] = []
    for row in rows.tolist():
        free = (layer for layer in layers if stop_s[layer[-1]] <= start_s[row])
        if (layer := next(free, None)) is None:
            layers.append(layer := [])
        layer.append(row)
    return layers


def _detunings(course: Course, stored: list[Stored], start_s: Floats, stop_s: Floats) -> Floats:
    sums, changes = np.zeros((4, len(stored))), np.array([len(one.used) for one in stored])
    for part, time_s, group in course.samples(start_s, stop_s, changes):
        counts, own = np.bincount(group), stored[part]
        each_s = np.split(time_s, counts.cumsum()[:-1])
        used_hz = np.concatenate([_used_hz(*pair) for pair in zip(own, each_s, strict=True)])
        users = ~np.isnan(used_hz)
        # One in which the user had no time stands for its last moment, at next to no weight.
        empty = np.flatnonzero(np.bincount(group, users) == 0)
        last = counts.cumsum()[empty] - 1
        users[last], used_hz[last] = True, [_mean_used_hz(own[at]) for at in empty]
        found, group = course.at(time_s[users], group[users]), group[users]
        off_hz, kept = found.frequency_hz - used_hz[users], np.bincount(group)
        weight = (stop_s - start_s)[part] * kept / counts + 1e-12
        weight[empty] = 1e-12
        mean_hz, square_hz2 = (
            np.bincount(group, x) / kept for x in (off_hz, off_hz**2 + found.variance_hz2)
        )
        sums[:, part] = weight * [np.ones(len(kept)), mean_hz, np.sqrt(found.group_hz2), square_hz2]
    return sums
