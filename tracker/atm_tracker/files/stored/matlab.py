"""MATLAB files up to -v7. Those of -v7.3 are HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from atm_tracker.files.stored.entry import Array, Entry, Refused, check_size

_COMPRESSED = 15
_STEP = 1 << 16


def matlab_entries(path: Path) -> Iterator[Entry]:
    """SciPy gets one variable at a time, so that one which it cannot read spoils no other."""
    with path.open("rb") as file:
        header = file.read(128)
        order = "<" if header[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            code, size = struct.unpack(order + "II", tag)
            start = file.tell()
            beginning = io.BytesIO(header + tag + file.read(min(size, 4 * _STEP)))
            file.seek(start + size)
            try:
                name, shape, kind = whosmat(beginning)[0]
            except TypeError:  # a table, a string or another object, which has no shape
                continue
            load = partial(_load, path, header + tag, start, size, code, name, math.prod(shape))
            if kind == "struct" and math.prod(shape) == 1:
                try:
                    yield from _fields(name, load(), load)
                except Refused:
                    yield Entry(name, None, load)
            elif kind.startswith(("double", "single", "int", "uint", "logical")) and name[0] != "_":
                yield Entry(name, shape, load)


def _load(
    path: Path, head: bytes, start: int, size: int, code: int, name: str, numbers: int
) -> Array:
    check_size(size, numbers)
    with path.open("rb") as file:
        file.seek(start)
        data = file.read(size)
    if code == _COMPRESSED:
        stream, expanded = zlib.decompressobj(), 0
        for at in range(0, len(data), _STEP // 8):
            expanded += len(stream.decompress(data[at : at + _STEP // 8]))
            check_size(expanded)
    return np.asarray(loadmat(io.BytesIO(head + data))[name])


def _fields(name: str, value: object, load: Callable[[], Array]) -> Iterator[Entry]:
    """Each field is loaded again when it is picked, so that the structs are never all in memory."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(
                f"{name}/{field}", value[field].flat[0], partial(_field, load, field)
            )
    elif value.dtype.kind in "biufc":
        yield Entry(name, value.shape, load)


def _field(load: Callable[[], Array], field: str) -> Array:
    array = np.asarray(load()[field].flat[0])
    check_size(array.nbytes, array.size)
    return array
