"""Open a file of numbers as a table, in whatever format its first bytes show."""

import math
import pkgutil
from contextlib import suppress
from pathlib import Path

from atm_tracker.base.errors import InputError
from atm_tracker.files.stored.table import StoredTable
from atm_tracker.files.tables import TextTable

Table = TextTable | StoredTable
_NPY, _HDF5 = (".npy", "numpy_files:npy_entries"), ("HDF5", "hdf5:hdf5_entries")
# A reader is imported only for a file of its kind, as SciPy and h5py are slow to load.
_FORMATS = {
    b"\x93NUMPY": _NPY,
    b"PK\x03\x04": (".npz", "numpy_files:npz_entries"),
    b"MATLAB 5.0 MAT": ("MATLAB", "matlab:matlab_entries"),
    b"MATLAB 7.": _HDF5,
    b"\x89HDF": _HDF5,
    b"CDF\x01": ("netCDF", "hdf5:netcdf_entries"),
    b"CDF\x02": ("netCDF", "hdf5:netcdf_entries"),
    b"SQLite format 3\0": ("QCoDeS", "qcodes_db:qcodes_entries"),
}
_SUFFIXES = {".npy": _NPY, ".h5": _HDF5, ".hdf5": _HDF5}  # HDF5 may start with a user's own block.


def open_table(
    path: Path,
    *,
    array: str | None = None,
    key: str = "array",
    decimal: str | None = None,
    turn_below: float = math.inf,
    ordered: bool = True,
) -> Table:
    """`array` names an array or a group of them, and `key` is what the user calls that option.

    See `StoredTable` for `turn_below`. In `ordered` rows, a gap or a new start is refused.
    """
    start = b""
    with suppress(OSError):  # The reader reports it. A pipe can be read only once, as text.
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(16)
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(
            f"{path}: this is a pickle, which is never loaded, as it can run code. "
            "Save the numbers with numpy.savez."
        )
    marked = (found for mark, found in _FORMATS.items() if start.startswith(mark))
    if found := next(marked, _SUFFIXES.get(path.suffix.lower())):
        reader = pkgutil.resolve_name(f"atm_tracker.files.stored.{found[1]}")
        return StoredTable(path, found[0], reader, array, key, turn_below)
    if array is not None:
        raise InputError(f"{key}: {path} is no file of named arrays. Pick a column instead.")
    return TextTable(path, decimal, ordered)
