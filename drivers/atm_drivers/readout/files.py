"""Read sensor values from a text table or a .npy file."""

from pathlib import Path

import numpy as np

from atm_drivers.readout.binning import MAX_VALUES
from atm_drivers.readout.discriminator import OVERLOAD
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.files.tables import read_table


def read_rows(path: Path, column: str | None, decimal: str | None) -> Floats:
    """The file's numbers in rows and columns, or only `column`, a name or a number from 1."""
    wanted = int(column) if column and column.isdecimal() and len(column) < 9 else column
    if wanted == 0:
        raise InputError("--column: 0 must be a name, or a number counted from 1.")
    if path.suffix.lower() == ".npy":
        rows, lines = _read_array(path, wanted), None
    else:
        table = read_table(path, decimal)
        picked = [table.column(wanted, "--column")] if wanted else range(table.width)
        rows, lines = np.column_stack([table.numbers(index) for index in picked]), table.lines
    if len(bad := np.flatnonzero(~(np.abs(rows) < OVERLOAD).all(axis=1))):
        where = f"line {lines[bad[0]]}" if lines else f"row {bad[0] + 1}"
        raise InputError(f"{path}: {where}: a value is missing, or an overload. Take the row out.")
    return rows


def _read_array(path: Path, column: int | str | None) -> Floats:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: this is no readable .npy file: {error}.") from None
    if (
        array.dtype.kind not in "biuf"
        or array.ndim not in (1, 2)
        or not 0 < array.size <= MAX_VALUES
    ):
        raise InputError(
            f"{path}: must hold 1 to {MAX_VALUES:,} real numbers in one or two dimensions, "
            f"not {array.dtype} of shape {array.shape}."
        )
    rows = np.array(array, dtype=np.float64).reshape(len(array), -1)
    if column is None:
        return rows
    if isinstance(column, str) or column > rows.shape[1]:
        raise InputError(f"--column: {column!r} must be from 1 to {rows.shape[1]} for {path}.")
    return rows[:, [column - 1]]
