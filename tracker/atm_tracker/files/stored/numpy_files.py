""".npy and .npz."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from atm_tracker.files.stored.entry import Array, Entry, Refused, checked_entries


def npy_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    return checked_entries(Entry("", shape, lambda: npy.open_memmap(path, "r")), dtype)


def npz_entries(path: Path) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise Refused("it is a zip archive with no arrays. Save a spreadsheet as CSV")
        for member in members:
            # Only these two expand a little at a time.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise Refused("its compression is not that of numpy.savez_compressed")
            with archive.open(member) as file:
                shape, dtype = _header(file)
            entry = Entry(member.filename[:-4], shape, partial(_member, path, member))
            yield from checked_entries(entry, dtype)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    if not old:  # NumPy reads the whole header before it looks at its length.
        if int.from_bytes(file.read(4), "little") > 100_000:
            raise ValueError("its header is too long")
        file.seek(8)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _member(path: Path, member: zipfile.ZipInfo) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)
