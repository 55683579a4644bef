"""Read sensor values from a file."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from atm_drivers.readout.binning import MAX_VALUES
from atm_drivers.readout.discriminator import OVERLOAD
from atm_tracker.driver_api import InputError
from atm_tracker.files.formats import Table, open_table
from atm_tracker.files.headings import sensor_unit

Content = Literal["values", "iq", "histogram", "traces"]
_FEW = 20  # Fewer rows than this are no shots, so such an array has a row for each quantity.


class Readings(NamedTuple):
    numbers: NDArray[Any]
    """A value for each shot, which is complex for I and Q; or the rows of a histogram or traces."""
    unit: str


def read_sensor(
    path: Path,
    content: Content = "values",
    *,
    array: str | None = None,
    columns: dict[str, str] | None = None,
    decimal: str | None = None,
) -> Readings:
    """`columns` holds, under the flag that gave it, each column's name or number from 1."""
    turn_below = 0 if content == "traces" else _FEW
    table = open_table(
        path, array=array, key="--array", decimal=decimal, turn_below=turn_below, ordered=False
    )
    picked = [_column(table, flag, name) for flag, name in (columns or {}).items()]
    if not (picked or table.single or (content in ("iq", "histogram") and table.width == 2)):
        raise InputError(f"{path}: has {table.contents()}. Pick one with --array.")
    rows = table.numbers(picked or range(table.width))
    if rows.size > MAX_VALUES:
        raise InputError(f"{path}: must hold 1 to {MAX_VALUES:,} numbers, not {rows.size:,}.")
    if len(bad := np.flatnonzero(~(np.abs(rows) < OVERLOAD).all(axis=1))):
        raise InputError(
            f"{table.where(bad[0])}: a value is missing, or an overload. Take the row out."
        )
    needed = 1 if content in ("values", "traces") else 2
    if not picked:
        numbered = table.width > needed and len(rows) >= _FEW and rows[0, 0] in (0, 1)
        skip = int(numbered and (np.diff(rows[:, 0]) == 1).all())  # The first column counts rows.
        rows, picked = rows[:, skip:], list(range(skip, table.width))
    units = [sensor_unit(table.labels(column)) for column in picked[:2]]
    if content == "traces":
        return Readings(_traces(path, rows), units[0])
    if content == "values":
        if min(rows.shape) != 1:
            raise InputError(
                f"{path}: has {table.contents()}. Pick one with --column, or say what they "
                "are with --iq, --histogram or --traces."
            )
        return Readings(rows.ravel(), units[0])
    if rows.shape[1] != 2 or np.iscomplexobj(rows):
        found = "complex numbers" if np.iscomplexobj(rows) else rows.shape[1]
        raise InputError(f"--{content}: {path} must have 2 columns, not {found}.")
    if content == "histogram":
        counts_first = not table.single and "count" in table.labels(0)[0].lower()
        return Readings(rows[:, ::-1], units[1]) if counts_first else Readings(rows, units[0])
    return Readings(rows[:, 0] + 1j * rows[:, 1], same_unit(units[0], units[1], f"{path}: I and Q"))


def same_unit(first: str, second: str, what: str) -> str:
    if first and second and first != second:
        raise InputError(f"{what} are in {first} and in {second}. Save both in one unit.")
    return first or second


def _column(table: Table, flag: str, name: str) -> int:
    wanted = int(name) if name.isdecimal() and len(name) < 9 else name
    if wanted == 0:
        raise InputError(f"{flag}: 0 must be a name, or a number counted from 1.")
    return table.column(wanted, flag)


def _traces(path: Path, rows: NDArray[Any]) -> NDArray[Any]:
    if len(rows) == 1:
        raise InputError(f"--traces: {path} is one trace. It must have a row for each shot.")
    if rows.shape[1] > 3:
        steps = np.diff(rows[0].real)
        if np.ptp(steps) < 0.01 * steps.min():  # The first row is the time of each sample.
            return rows[1:]
    return rows
