"""Load a recorded trace, and refuse one that would be misread."""

from collections.abc import Callable

import numpy as np

from atm_sim.config import Trace
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.files.formats import Table, open_table
from atm_tracker.files.headings import frequency_unit, time_unit

# What loggers write in place of a value. SCPI instruments use 9.9e37 and 9.91e37.
_CODES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 88888, 99999, 99999.9, 99999.99, 999999)
# Today in days: for a spreadsheet, as a modified Julian date, for MATLAB, and as a Julian date.
_DAYS = ((3e4, 6e4), (6e4, 7e4), (7.2e5, 7.6e5), (2.44e6, 2.48e6))
_ABSOLUTE_HZ = 200e6  # A trace that stays this far from zero holds frequencies, not offsets.
_FARTHEST_HZ = 1e9  # No qubit moves this far.
_Where = Callable[[int], str]


def load_trace(trace: Trace) -> tuple[Floats, Floats]:
    """The times from zero, and the offset from the Larmor frequency in Hz at each."""
    table = open_table(trace.file, array=trace.array, decimal=trace.decimal)
    chosen = table.column(trace.column, "column") if trace.column else None
    timed = None if trace.time_column is None else table.column(trace.time_column, "time_column")
    if chosen is None:
        if len(others := table.others(timed)) != 1:
            raise InputError(
                f"column: {trace.file} has {table.contents()}. Give a name or a number."
            )
        chosen = others[0]
    if chosen == timed:
        raise InputError(f"column: in {trace.file} it is the same as time_column. Pick another.")
    stamps_s = None if timed is None else table.stamps(timed, trace.date_order)
    columns = sorted([chosen] if timed is None or stamps_s is not None else [chosen, timed])
    numbers = table.numbers(columns)
    _check_shape(trace, table, numbers, stamps_s)
    values = numbers[:, columns.index(chosen)]
    _check_values(trace, values, table.where)
    scale_hz = _scale_hz(trace, table.labels(chosen))
    _check_range(trace, values, abs(scale_hz), table.where)
    if timed is None:
        assert trace.period_s is not None
        stamps_s = np.arange(len(values), dtype=np.float64) * trace.period_s
    else:
        if stamps_s is None:
            stamps_s = numbers[:, columns.index(timed)]
            stamps_s *= trace.time_unit_s or _time_unit_s(trace, stamps_s, table.labels(timed))
        _check_times(trace, stamps_s, table.where)
    del table
    constant = {"first": values[0], "mean": values.mean()}.get(trace.subtract or "none", 0.0)
    return stamps_s - stamps_s[0], (values - constant) * scale_hz


def _scale_hz(trace: Trace, labels: list[str]) -> float:
    if trace.scale_hz is not None:
        return trace.scale_hz
    if not (unit := frequency_unit(labels)):
        return 1.0
    if unit.size is None:
        raise InputError(
            f"scale: the values in {trace.file} ({unit.label[:40]!r}) may not be Hz. "
            'Give the frequency for one unit in the file, such as "1 MHz" or "28 kHz".'
        )
    return unit.size


def _time_unit_s(trace: Trace, times: Floats, labels: list[str]) -> float:
    unit = time_unit(labels)
    if unit and unit.size:
        return unit.size
    step = np.median(np.diff(np.nan_to_num(times[:1000], posinf=0, neginf=0)))
    days = [low < times[0] < high for low, high in _DAYS]
    counted = times[0] > 1e10 or (step >= 1e4 and step % 3600)  # since 1970, or in a clock's ticks
    if unit or days[0] or (any(days) and step < 0.1) or counted:
        label = unit.label if unit else " ".join(labels)
        raise InputError(
            f"time_unit: the times in {trace.file} ({label[:40]!r}, from {times[0]:g}) may not be "
            'seconds. Give their unit, such as "1 s", "1 ms" or "1 d".'
        )
    return 1.0


def _check_shape(trace: Trace, table: Table, numbers: Floats, stamps_s: Floats | None) -> None:
    rows = len(numbers)
    if np.iscomplexobj(numbers):
        raise InputError(f"{trace.file}: holds complex numbers. A trace must hold real numbers.")
    if stamps_s is not None and len(stamps_s) != rows:
        raise InputError(f"{trace.file}: has {len(stamps_s):,} times for {rows:,} values.")
    if rows <= 3 and table.width >= 10 and not any(table.labels(0)):
        raise InputError(
            f"{trace.file}: has {rows} rows of {table.width:,} numbers. It must have a row for "
            "each time: transpose it, as numpy.column_stack([t, f]) does."
        )
    if rows < 2:
        raise InputError(f"{trace.file}: has {rows} rows. A trace needs at least 2.")


def _check_values(trace: Trace, values: Floats, where: _Where) -> None:
    if len(gaps := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{where(gaps[0])}: the value is missing, which leaves a gap in the trace."
        )
    size = np.abs(values)
    suspect = np.isin(size, _CODES) | (size >= 1e30)
    if suspect.any() and len(sound := values[~suspect]):
        # 999 is a fine value among its like. It is a code where it stands far outside the rest.
        margin = np.ptp(sound) / 2
        suspect &= (values < sound.min() - margin) | (values > sound.max() + margin)
    if trace.missing is not None:
        suspect |= values == trace.missing
    if len(codes := np.flatnonzero(suspect)):
        raise InputError(
            f"{where(codes[0])}: {values[codes[0]]:.10g} is a missing-value code, found in "
            f"{len(codes):,} of {len(values):,} rows. Fill them in, or pick another column."
        )
    if not np.ptp(values):
        raise InputError(
            f"{trace.file}: the column is constant at {values[0]:.10g}. Is it the right one?"
        )
    rest, last = values[:-1], values[-1]
    if len(rest) > 4 and abs(last) > 3 * size[:-1].max() and np.isclose(last, rest.sum(), 1e-5, 0):
        raise InputError(
            f"{where(len(rest))}: {last:.10g} is the sum of the rows above it. Delete the row."
        )


def _check_range(trace: Trace, values: Floats, scale_hz: float, where: _Where) -> None:
    """Refuse a failed fit or an error code, and absolute frequencies that are taken as offsets."""
    if trace.subtract == "none":  # The user says that they are offsets.
        return
    usual = float(np.quantile(values[:: 1 + len(values) // 100_000], 0.5, method="higher"))
    distance = np.abs(values - usual)
    wrong = distance * scale_hz > _FARTHEST_HZ
    far = distance > abs(usual) / 2
    steady = 0 < distance.max(where=~far, initial=0) < abs(usual) / 100
    if trace.subtract and steady and abs(usual) * scale_hz >= 1e6:  # 0, -1 and the like
        wrong |= far & (np.abs(values) < min(100, abs(usual) / 2)) & (values == np.round(values))
    if len(rows := np.flatnonzero(wrong)):
        raise InputError(
            f"{where(rows[0])}: {values[rows[0]]:.10g} cannot be right among values near "
            f"{usual:.12g}: it is a jump of {hz(distance[rows[0]] * scale_hz)}. Is it a failed fit "
            f"or an error code? Fill in such rows: there are {len(rows):,} of {len(values):,}."
        )
    if trace.subtract is None and np.abs(values).min() * scale_hz >= _ABSOLUTE_HZ:
        raise InputError(
            f"subtract: the values in {trace.file} are near {hz(usual * scale_hz)}, and a trace is "
            'added to the Larmor frequency. Set subtract = "first" or "mean" for absolute '
            'frequencies, or "none" if they are offsets.'
        )


def _check_times(trace: Trace, stamps_s: Floats, where: _Where) -> None:
    waits_s = np.diff(stamps_s)
    if not np.isfinite(stamps_s[0]):
        raise InputError(f"{where(0)}: the time is missing.")
    if len(stalls := np.flatnonzero(~((waits_s > 0) & np.isfinite(waits_s)))):
        raise InputError(f"{where(stalls[0] + 1)}: the time is missing, or does not increase.")
    usual_s = float(np.median(waits_s))
    if len(gaps := np.flatnonzero(waits_s > (trace.max_gap_s or 1.75 * usual_s) * (1 + 1e-9))):
        raise InputError(
            f"{where(gaps[0] + 1)}: a gap of {seconds(waits_s[gaps[0]])} comes before this row, "
            f"where rows are {seconds(usual_s)} apart. Raise max_gap to interpolate across it."
        )
