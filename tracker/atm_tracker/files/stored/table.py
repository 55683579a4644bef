"""Arrays as the columns of a table, picked by name."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.files.stored.entry import MAX_ARRAYS, Array, Entry, Refused, reading

Reader = Callable[[Path], Iterable[Entry]]


class StoredTable:
    """The columns of one array, or several arrays with one column each.

    A matrix with more columns than rows, and fewer rows than `turn_below`, is read transposed.
    """

    def __init__(
        self, path: Path, kind: str, reader: Reader, array: str | None, key: str, turn_below: float
    ) -> None:
        self.path, self._kind, self._key, self._turn_below = path, kind, key, turn_below
        with reading(path, kind):
            entries = list(islice(reader(path), MAX_ARRAYS + 1))
            if len(entries) > MAX_ARRAYS:
                raise Refused(f"it holds more than the limit of {MAX_ARRAYS:,} arrays")
        # A lone number is a setting.
        self._all = [e for e in entries if e.shape is None or math.prod(e.shape) > 1] or entries
        if not self._all:
            raise InputError(f"{path}: holds no array of numbers.")
        self._loaded: dict[str, Array] = {}
        inside = self._all if array is None else self._group(array)
        chosen = [entry for entry in inside if not entry.axis] or inside
        self._scope = chosen[0].name if len(chosen) == 1 else array or ""
        self._inside, self.single = inside, len(chosen) == 1
        count = self._matrix(chosen[0]).shape[1] if self.single else 1
        self._columns = [(entry, n) for entry in chosen for n in range(count)]
        self.width = len(self._columns)

    def where(self, row: int) -> str:
        return f"{self.path}: row {row + 1}"

    def column(self, wanted: object, key: str) -> int:
        """The index of a column that is given by number from 1, or by an array's name."""
        if isinstance(wanted, int):
            if wanted > self.width:
                raise InputError(f"{key}: {wanted} must be from 1 to {self.width} for {self.path}.")
            return wanted - 1
        wanted = str(wanted)
        hits = _named(self._inside, wanted) or _named(self._all, wanted)
        scope = self._scope
        while len(hits) > 1 and scope:  # Take the one that is nearest to the array picked before.
            hits = [hit for hit in hits if hit.name.startswith(scope + "/")] or hits
            scope = scope.rpartition("/")[0]
        entry = self._only(hits, wanted, key)
        if (count := self._matrix(entry).shape[1]) > 1:
            raise InputError(
                f"{key}: {entry.name} in {self.path} has {count} columns. Name it with "
                f"{self._key}, and give {key} a number."
            )
        self._scope = entry.name
        if (entry, 0) not in self._columns:
            self._columns.append((entry, 0))
        return self._columns.index((entry, 0))

    def contents(self) -> str:
        if self.single:
            return f"{self.width} columns"
        return f"{self.width} arrays: {_listed(entry for entry, _ in self._columns[: self.width])}"

    def others(self, taken: int | None) -> list[int]:
        return [column for column in range(self.width) if column != taken]

    def labels(self, column: int) -> list[str]:
        entry = self._columns[column][0]
        name = entry.name.rpartition("/")[2]
        return [f"{name} ({entry.unit})" if entry.unit else name]

    def numbers(self, columns: Sequence[int]) -> Array:
        picked = [self._columns[column] for column in columns]
        parts = [self._matrix(entry)[:, n] for entry, n in picked]
        for (entry, _), part in zip(picked, parts, strict=True):
            if part.dtype.kind not in "biufc":
                raise InputError(f"{self.path}: {entry} holds {part.dtype}. It must hold numbers.")
            if len(part) != len(parts[0]):
                raise InputError(
                    f"{self.path}: {picked[0][0].name} has {len(parts[0]):,} rows and {entry.name} "
                    f"has {len(part):,}. They must be equally many."
                )
        kind = np.complex128 if any(map(np.iscomplexobj, parts)) else np.float64
        return np.stack(parts, axis=1, dtype=kind).view(np.ndarray)

    def stamps(self, column: int, order: str | None) -> Floats | None:
        """Seconds from the first row if the column holds NumPy's own times, else None."""
        entry, n = self._columns[column]
        times = self._matrix(entry)[:, n]
        if times.dtype.kind not in "mM":
            return None
        with reading(self.path, self._kind):
            return np.asarray((times - times[0]) / np.timedelta64(1, "s"))

    def _group(self, name: str) -> list[Entry]:
        """The array of this name, or all that the group of this name holds."""
        hits = _named(self._all, name)
        if not hits:
            prefix = name.strip("/").replace(".", "/") + "/"
            if inside := [entry for entry in self._all if entry.name.startswith(prefix)]:
                return inside
        return [self._only(hits, name, self._key)]

    def _only(self, hits: list[Entry], name: str, key: str) -> Entry:
        if not hits:
            known = _listed(self._all) if self._all[0].name else "one array, with no name"
            raise InputError(f"{key}: {self.path} has no {name!r}. It holds {known}.")
        if len(hits) > 1:
            raise InputError(f"{key}: {name!r} in {self.path} can be {_listed(hits)}. Give one.")
        return hits[0]

    def _matrix(self, entry: Entry) -> Array:
        if entry.name not in self._loaded:
            with reading(self.path, self._kind, entry.name):
                array = entry.load()
                array = array.squeeze() if array.ndim > 2 else array
                if array.ndim > 2 or not array.size:
                    raise Refused(
                        f"its shape is {array.shape}, and it must hold numbers in one or two "
                        "dimensions"
                    )
            array = array.reshape(len(array) if array.ndim else 1, -1)
            turned = len(array) < min(array.shape[1], self._turn_below)
            self._loaded[entry.name] = array.T if turned else array
        return self._loaded[entry.name]


def _named(entries: list[Entry], name: str) -> list[Entry]:
    """By the whole name, or else by its end. MATLAB's "scan.f" is "scan/f"."""
    names = (name.strip("/"), name.replace(".", "/"))
    endings = tuple("/" + name for name in names)
    exact = [entry for entry in entries if entry.name in names]
    return exact or [entry for entry in entries if entry.name.endswith(endings)]


def _listed(entries: Iterable[Entry]) -> str:
    names = list(map(str, entries))
    return ", ".join(names[:30]) + f" and {len(names) - 30:,} more" * (len(names) > 30)
