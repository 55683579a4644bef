"""Load a recorded trace, and refuse one that would be misread."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from atm_sim.config import Trace
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError, nearest
from atm_tracker.base.units import seconds
from atm_tracker.files.tables import read_table

MAX_NPY_BYTES = 400_000_000
# What loggers write in place of a value. SCPI instruments use 9.9e37 and 9.91e37.
_CODES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 88888, 99999, 99999.9, 99999.99, 999999)
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_NOT_SECONDS = re.compile(r"(?<![a-z])([mnuµμ]s(ec)?|min(utes)?|h|hours|days)(?![a-z])", re.I)
_Where = Callable[[int], str]


def load_trace(trace: Trace) -> tuple[Floats, Floats]:
    """The times from zero, and the offset from the Larmor frequency in Hz at each."""
    read = _read_npy if trace.file.suffix.lower() == ".npy" else _read_text
    values, stamps_s, where = read(trace)
    _check_values(trace, values, where)
    if stamps_s is None:
        assert trace.period_s is not None
        stamps_s = np.arange(len(values), dtype=np.float64) * trace.period_s
    else:
        _check_times(trace, stamps_s, where)
    constant = {"none": 0.0, "first": values[0], "mean": values.mean()}[trace.subtract]
    return stamps_s - stamps_s[0], (values - constant) * trace.scale_hz


def _only_other(trace: Trace, width: int, time_column: int | None) -> int:
    others = [column for column in range(width) if column != time_column]
    if len(others) != 1:
        raise InputError(f"column: {trace.file} has {width} columns. Give a name or a number.")
    return others[0]


def _read_npy(trace: Trace) -> tuple[Floats, Floats | None, _Where]:
    try:
        if trace.file.stat().st_size > MAX_NPY_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_NPY_BYTES / 1e6:g} MB")
        array = np.lib.format.open_memmap(trace.file, "r")
    except (OSError, ValueError) as error:
        raise InputError(f"{trace.file}: cannot be read as a .npy array: {error}.") from None
    names = array.dtype.names or ()
    shape = array.shape
    if array.ndim == 2 and not names and shape[1] <= max(shape[0], 1):
        columns = list(array.T)
    else:
        columns = [array[name] for name in names] or [array]

    def pick(wanted: object, key: str) -> int:
        if wanted in names:
            return names.index(str(wanted))
        if not isinstance(wanted, int) or wanted > len(columns):
            valid = [*names, *map(str, range(1, len(columns) + 1))]
            raise InputError(
                f"{key}: {trace.file} has no {wanted!r}. {nearest(str(wanted), valid)}"
            )
        return wanted - 1

    def numbers(index: int) -> Floats:
        if columns[index].ndim != 1 or columns[index].dtype.kind not in "iuf":
            raise InputError(
                f"{trace.file}: holds {array.dtype} of shape {shape}. "
                "It must hold real numbers, with a row for each time."
            )
        return np.array(columns[index], dtype=np.float64)

    timed = None if trace.time_column is None else pick(trace.time_column, "time_column")
    chosen = (
        pick(trace.column, "column") if trace.column else _only_other(trace, len(columns), timed)
    )
    stamps_s = None if timed is None else numbers(timed) * (trace.time_unit_s or 1)
    return numbers(chosen), stamps_s, lambda row: f"{trace.file}: row {row + 1}"


def _read_text(trace: Trace) -> tuple[Floats, Floats | None, _Where]:
    table = read_table(trace.file, trace.decimal)
    where = table.where
    timed = None if trace.time_column is None else table.column(trace.time_column, "time_column")
    width = table.width
    chosen = (
        table.column(trace.column, "column") if trace.column else _only_other(trace, width, timed)
    )
    values = table.numbers(chosen)
    if timed is None:
        return values, None, where
    if re.search(r":|\d-\d\d-", table.cells(timed)[-1]):
        return values, _stamps(table.cells(timed), where), where
    times, label = table.numbers(timed), " ".join(names[timed] for names in table.headings)
    # A spreadsheet counts days from 1900, which puts these decades at 30,000 to 60,000.
    if not trace.time_unit_s and (_NOT_SECONDS.search(label) or 3e4 < times[0] < 6e4):
        raise InputError(
            f"time_unit: the times in {trace.file} ({label[:40]!r}, from {times[0]:g}) may not be "
            'seconds. Give their unit, such as "1 s", "1 ms" or "1 d".'
        )
    return values, times * (trace.time_unit_s or 1), where


def _stamps(cells: list[str], where: _Where) -> Floats:
    stamps_s, first = np.empty(len(cells)), None
    for row, cell in enumerate(cells):
        if clock := _CLOCK.fullmatch(cell):
            hours, minutes, rest = (float(part.replace(",", ".")) for part in clock.groups())
            stamps_s[row] = 3600 * hours + 60 * minutes + rest
            continue
        try:
            moment = datetime.fromisoformat(_year_first(cell))
        except ValueError:
            raise InputError(
                f"{where(row)}: {cell[:40]!r} is not a time. Allowed: a number, 13:45:00.5, or "
                "2024-01-31 13:45:00.5."
            ) from None
        moment = moment.replace(tzinfo=moment.tzinfo or UTC)
        first = first or moment
        stamps_s[row] = (moment - first).total_seconds()
    return stamps_s


def _year_first(stamp: str) -> str:
    """2024/01/31 and 31.01.2024 as 2024-01-31. 01/02/2024 can be two dates, and stays refused."""
    stamp = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", stamp)
    return re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", stamp)


def _check_values(trace: Trace, values: Floats, where: _Where) -> None:
    if len(values) < 2:
        raise InputError(f"{trace.file}: has {len(values)} rows. A trace needs at least 2.")
    if len(gaps := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{where(gaps[0])}: the value is missing, which leaves a gap in the trace."
        )
    suspect = np.isin(np.abs(values), _CODES) | (np.abs(values) >= 1e30)
    if len(sound := values[~suspect]):
        # 999 is a fine value among its like. It is a code where it stands far outside the rest.
        margin = np.ptp(sound) / 2
        suspect &= (values < sound.min() - margin) | (values > sound.max() + margin)
    if len(codes := np.flatnonzero(suspect | (values == trace.missing))):
        raise InputError(
            f"{where(codes[0])}: {values[codes[0]]:.10g} is a missing-value code, found in "
            f"{len(codes):,} of {len(values):,} rows. Fill them in, or pick another column."
        )
    if not np.ptp(values):
        raise InputError(
            f"{trace.file}: the column is constant at {values[0]:.10g}. Is it the right one?"
        )


def _check_times(trace: Trace, stamps_s: Floats, where: _Where) -> None:
    waits_s = np.diff(stamps_s)
    if len(stalls := np.flatnonzero(~((waits_s > 0) & np.isfinite(waits_s)))):
        raise InputError(f"{where(stalls[0] + 1)}: the time is missing, or does not increase.")
    usual_s = float(np.median(waits_s))
    if len(gaps := np.flatnonzero(waits_s > (trace.max_gap_s or 1.75 * usual_s) * (1 + 1e-9))):
        raise InputError(
            f"{where(gaps[0] + 1)}: a gap of {seconds(waits_s[gaps[0]])} comes before this row, "
            f"where rows are {seconds(usual_s)} apart. Raise max_gap to interpolate across it."
        )
