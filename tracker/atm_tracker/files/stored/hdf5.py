"""HDF5, with netCDF-4 and MATLAB's -v7.3, which are built on it. Also classic netCDF."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from atm_tracker.files.stored.entry import (
    MAX_ARRAYS,
    Array,
    Entry,
    Refused,
    check_size,
    checked_entries,
    text,
    unit_of,
    unpacked,
)

_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"))
_NOT_NUMBERS = ("char", "string", "table", "timetable", "datetime", "duration", "categorical")


def hdf5_entries(path: Path) -> list[Entry]:
    entries: list[Entry] = []

    def visit(name: str, node: Any) -> bool | None:  # h5py follows no link to another file here
        if not hasattr(node, "dtype") or not node.shape or name.startswith("#"):
            return None
        attributes, dtype = node.attrs, node.dtype
        matlab = text(attributes.get("MATLAB_class", ""))
        if (
            dtype.kind not in "biufcV"
            or matlab in _NOT_NUMBERS
            or "MATLAB_empty" in attributes
            or text(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not")
        ):
            return None
        shape = node.shape[::-1] if matlab else node.shape  # MATLAB stores columns first.
        axis = text(attributes.get("CLASS", "")) == "DIMENSION_SCALE"
        entry = Entry(name, shape, partial(_load, path, name), unit_of(attributes), axis)
        paired = dtype.names in _PAIRS
        entries.extend(checked_entries(entry, np.dtype(np.complex128) if paired else dtype))
        return len(entries) > MAX_ARRAYS or None

    with _open(path) as file:
        file.visititems(visit)
    return entries


def _open(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise Refused('HDF5 needs h5py: pip install "atm-tracker[hdf5]"') from None
    return h5py.File(path, "r")


def _load(path: Path, name: str) -> Array:
    with _open(path) as file:
        node = file[name]
        if node.external or node.is_virtual:
            raise Refused("its numbers are kept in other files. Give the file that holds them")
        check_size(math.prod(node.chunks or ()) * node.dtype.itemsize)
        array = node[()]
        if array.dtype.names in _PAIRS:
            array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
        return unpacked(array.T if "MATLAB_class" in node.attrs else array, node.attrs)


def netcdf_entries(path: Path) -> Iterator[Entry]:
    """Classic netCDF is never compressed, so the file's size is the one to check."""
    from scipy.io import netcdf_file

    check_size(path.stat().st_size)
    with path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
        variables = dict(file.variables)
    for name, variable in variables.items():
        if variable.data.dtype.kind in "iuf":
            attributes = vars(variable)
            load = partial(unpacked, variable.data, attributes)
            axis = variable.dimensions == (name,)
            entry = Entry(name, variable.shape, load, unit_of(attributes), axis)
            yield from checked_entries(entry, variable.data.dtype)
