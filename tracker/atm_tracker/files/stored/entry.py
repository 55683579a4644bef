"""One array of a file, and the limits on its size."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.errors import InputError

MAX_BYTES = 400_000_000
MAX_NUMBERS = 100_000_000
MAX_ARRAYS = 100_000
Array = NDArray[Any]


@dataclass(frozen=True)
class Entry:
    name: str
    """With "/" between a group, a struct or a run and what it holds."""
    shape: tuple[int, ...] | None
    load: Callable[[], Array]
    unit: str = ""
    axis: bool = False
    """A coordinate or a setpoint, which is read only when it is asked for."""

    def __str__(self) -> str:
        return self.name + (f" ({' x '.join(map(str, self.shape))})" if self.shape else "")


class Refused(Exception):
    """Why an array is not loaded. `reading` adds the names of the file and the array."""


def check_size(size_bytes: int, numbers: int = 0) -> None:
    if size_bytes > MAX_BYTES or numbers > MAX_NUMBERS:
        raise Refused(
            f"it expands to more than the limit of {MAX_BYTES / 1e6:g} MB "
            f"or {MAX_NUMBERS:,} numbers"
        )


def checked_entries(entry: Entry, dtype: np.dtype[Any]) -> Iterator[Entry]:
    """`entry`, or one for each of its fields. They load only if their size is within the limits."""
    numbers = math.prod(entry.shape or ())

    def load(field: str | None = None) -> Array:
        if dtype.hasobject:
            raise Refused("it holds Python objects, which are never unpickled. Save plain arrays")
        check_size(numbers * dtype.itemsize, numbers)
        array = entry.load()
        return array if field is None else array[field]

    if not dtype.names:
        yield replace(entry, load=load)
    for field in dtype.names or ():
        name = f"{entry.name}/{field}".lstrip("/")
        yield replace(entry, name=name, load=lambda field=field: load(field))  # type: ignore[misc]


def text(value: object) -> str:
    """An attribute as text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def unit_of(attributes: Mapping[str, Any]) -> str:
    keys = [key for key in attributes if key.lower() in ("units", "unit")]
    return text(attributes[keys[0]]) if keys else ""


def unpacked(array: Array, attributes: Mapping[str, Any]) -> Array:
    """Apply netCDF's conventions: fill values become NaN, and packed integers are scaled."""
    if array.dtype.kind not in "iuf":
        return array
    missing = array == np.float32(9.96921e36)  # what netCDF leaves where nothing was written
    for key in ("_FillValue", "missing_value"):
        missing |= np.isin(array, attributes.get(key, ()))
    if "scale_factor" in attributes or "add_offset" in attributes:
        array = array.astype(np.float64) * attributes.get("scale_factor", 1)
        array += attributes.get("add_offset", 0)
    return np.where(missing, np.nan, array) if missing.any() else array


@contextmanager
def reading(path: Path, kind: str, name: str = "") -> Iterator[None]:
    """Name the file in whatever a library raises: for a damaged file, that can be anything."""
    try:
        yield
    except InputError:
        raise
    except Refused as error:
        raise InputError(f"{path}: {name or 'it'} is not read: {error}.") from None
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise InputError(f"{path}: this is no readable {kind} file: {cause[:200]}.") from None
