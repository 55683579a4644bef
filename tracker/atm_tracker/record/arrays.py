"""Read parts of a record's .npy files, also while they grow."""

import struct
from bisect import bisect_right
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class StoredArray(NamedTuple):
    path: Path
    rows: int
    dtype: np.dtype[Any]
    offset: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        offset = self.offset + start * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, stop - start, offset=offset)

    def rows_up_to(self, value: float) -> int:
        """By the first field, of 8 bytes. It bisects on disk, as a week brings millions of rows."""
        first = self.dtype[0]
        with FileIO(self.path) as file:

            def value_of(row: int) -> Any:
                file.seek(self.offset + row * self.dtype.itemsize)
                return struct.unpack("<" + "qd"[first.kind == "f"], file.read(8))[0]

            return bisect_right(range(self.rows), value, key=value_of)


def open_array(path: Path) -> StoredArray:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        (rows,), _, dtype = np.lib.format.read_array_header_1_0(file)
        offset = file.tell()
    if dtype.hasobject or not dtype.names:
        raise ValueError(f"{path.name} does not hold shots")
    # After a power cut, the header can be ahead of the data.
    rows = min(rows, (path.stat().st_size - offset) // dtype.itemsize)
    return StoredArray(path.absolute(), rows, dtype, offset)
