"""The columns of a text table. NumPy parses plain stretches, and the rest is read cell by cell."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError, nearest
from atm_tracker.files.cells import COMPLEX, is_value, number, plain, proven_mark
from atm_tracker.files.layout import find_layout
from atm_tracker.files.rows import Rows
from atm_tracker.files.stamps import CLOCK, DATE, read_stamps
from atm_tracker.files.text import read_text

MAX_BYTES = 50_000_000
PIECE = 50_000  # characters. An odd line slows down only the piece that holds it.
_SETTING = re.compile(r"[:=,;\t)\]]\s*[-+]?\.?\d")  # "rate (kHz): 10"
_SWAP = str.maketrans(".,", ",.")
_NUMERIC = np.isin(np.arange(128), list(b"0123456789+-.,("))


class TextTable:
    def __init__(self, path: Path, decimal: str | None = None, ordered: bool = True) -> None:
        self.path, self._text, self._ordered = path, read_text(path, MAX_BYTES), ordered
        self._layout = layout = find_layout(path, self._text, decimal)
        self.width, self.single = layout.width, True
        self._marks: list[str | None] = [decimal] * self.width
        self._lines: list[Sequence[int] | NDArray[np.int32]] = []
        cells = (cell for row in layout.head for cell in row)
        self._usual_mark = proven_mark(c for c in cells if re.fullmatch(r"[-+\d.,]+", c))

    def where(self, row: int) -> str:
        """The line of a row that has been read."""
        for lines in self._lines:
            if row < len(lines):
                return f"{self.path}: line {lines[row]}"
            row -= len(lines)
        raise IndexError(row)

    def column(self, wanted: object, key: str) -> int:
        """The index of a column that is given by name, or by number from 1."""
        width, headings = self.width, self._layout.headings
        if isinstance(wanted, int):
            if wanted > width:
                raise InputError(f"{key}: {wanted} must be from 1 to {width} for {self.path}.")
            return wanted - 1
        wanted = str(wanted)
        for folds in ((str.strip, _folded), (_without_unit,)):
            for heading in headings:
                for fold in folds:
                    sought = _folded(wanted) if fold is _without_unit else fold(wanted)
                    hits = [n for n, name in enumerate(heading) if fold(name) == sought]
                    if len(hits) > 1:
                        raise InputError(
                            f"{key}: {self.path} has {wanted!r} twice. Give its number."
                        )
                    if hits:
                        return hits[0]
        hint = nearest(wanted, headings[0]) if headings else "It has no heading."
        raise InputError(
            f"{key}: {self.path} has no column {wanted!r}. {hint} Or give a number, 1 to {width}."
        )

    def contents(self) -> str:
        names = [name for heading in self._layout.headings[:1] for name in heading[:30]]
        return f"{self.width} columns" + f" ({', '.join(names)})" * bool(names)

    def others(self, taken: int | None) -> list[int]:
        """The columns that can hold the values, once `taken` holds the times."""
        used = [] if taken is None else self._stamp_columns(taken) or [taken]
        return [column for column in range(self.width) if column not in used]

    def labels(self, column: int) -> list[str]:
        """What the lines just above the rows say of a column, the nearest first."""
        lines = [
            names[column]
            for names in self._layout.headings[:9]
            if not any(is_value(name) and name != "0" for name in names)
            and not _SETTING.search(names[column])
        ]
        # Farther up, a bare "day" or "min" is more likely a word of a title than a unit.
        return lines[:1] + [label for label in lines[1:] if re.search(r"[(\[_/]|Hz$", label)]

    def numbers(self, columns: Sequence[int]) -> NDArray[Any]:
        """A column for each of `columns`, with NaN for an empty cell."""
        if any(COMPLEX.fullmatch(cell) for row in self._layout.head[:20] for cell in row):
            parts = [self._complex(piece) for piece in self._pieces(columns, as_text=True)]
            values = np.concatenate(parts)
            return values if values.imag.any() else values.real
        return np.concatenate(list(self._pieces(columns, as_text=False)))

    def stamps(self, column: int, order: str | None) -> Floats | None:
        """Seconds from the first row if the column holds dates or times of day, else None."""
        if not (columns := self._stamp_columns(column)):
            return None
        pieces = self._pieces(columns, as_text=True)
        joined = ([" ".join(row).strip() for row in piece.tolist()] for piece in pieces)
        return read_stamps(joined, self.where, order)

    def _stamp_columns(self, column: int) -> list[int]:
        """`column`, with the date, the time of day and the AM or PM that stand beside it."""
        row = dict(enumerate(self._layout.head[-1]))
        cell = row.get(column, "")
        if not (re.search(r":|\d-\d\d-", cell) or DATE.fullmatch(cell)):
            return []
        columns = [column]
        if DATE.fullmatch(cell) and CLOCK.fullmatch(row.get(column + 1, "")):
            columns.append(column + 1)
        elif CLOCK.fullmatch(cell):
            dates = [n for n in (column - 1, column + 1) if DATE.fullmatch(row.get(n, ""))]
            columns = dates[:1] + columns
        half = columns[-1] + 1
        return columns + [half] * (row.get(half, "").upper() in ("AM", "PM"))

    def _pieces(self, columns: Sequence[int], as_text: bool) -> Iterator[NDArray[Any]]:
        text, start = self._text, self._layout.start
        rows, first = Rows(self.path, self._layout, self._ordered), text.count("\n", 0, start) + 1
        self._lines = []
        while start < len(text):
            end = text.find("\n", start + PIECE)
            last = end < 0 or len(text) - end < PIECE / 2
            piece = text[start:] if last else text[start:end]
            lines, values = piece.split("\n"), None
            if self._lines and not last and rows.at_ease:
                values = self._parse(piece, lines, first, columns, as_text)
            if values is None:
                taken = list(rows.take(lines, first, last))
                self._lines.append(np.array([line for line, _ in taken], np.int32))
                cells = [[row[n] if n < len(row) else "" for _, row in taken] for n in columns]
                if as_text:
                    values = np.array(cells, object).T
                else:
                    values = np.array(list(map(self._read, columns, cells)), np.float64).T
            yield values
            start, first = start + len(piece) + 1, first + len(lines)

    def _parse(
        self, piece: str, lines: list[str], first: int, columns: Sequence[int], as_text: bool
    ) -> NDArray[Any] | None:
        """A piece in which every line is a plain row, or None."""
        shape, separator = self._layout.shape, self._layout.separator
        marks = {"."} if as_text else {self._marks[n] or "." for n in columns}
        if len(marks) > 1 or not piece or piece.isspace():
            return None
        if marks == {","}:
            lines, separator = piece.translate(_SWAP).split("\n"), separator.translate(_SWAP)
        wanted = set(columns)
        every = not as_text and list(columns) == list(range(len(shape)))
        kind = "O" if as_text else "f8"
        # Of a cell that is not wanted, the first character shows whether the line is a row.
        fields = (
            [] if every else [(str(n), kind if n in wanted else "U1") for n in range(len(shape))]
        )
        try:
            table: NDArray[Any] = np.loadtxt(
                lines,
                np.dtype(fields or "f8"),
                comments=None,
                delimiter=None if separator == " " else separator,
                quotechar='"' if '"' in piece else None,
                ndmin=2 if every else 1,
            )
        except ValueError:
            return None
        numbers: Sequence[int] | NDArray[np.int32] = range(first, first + len(lines))
        if len(shape) > 1 and abs(2 * len(table) - len(lines)) <= 1:  # an empty line after each row
            numbers = np.array([n for n, line in enumerate(lines, first) if line], np.int32)
        if len(table) != len(numbers) or (every and table.shape[1] != len(shape)):
            return None
        if as_text or 0 not in wanted:
            starts = np.minimum(table["0"].astype("U1").view(np.uint32), 127)
            if not (
                _NUMERIC[starts].all() if shape[0] else not np.isin(starts, [*b"#/%!`'"]).any()
            ):
                return None
        self._lines.append(numbers)
        return table if every else np.column_stack([table[str(n)] for n in columns])

    def _at(self, row: int) -> str:
        """The line of a row of the latest piece."""
        return f"{self.path}: line {self._lines[-1][row]}"

    def _read(self, column: int, cells: list[str]) -> list[float]:
        bare = list(map(plain, cells))
        point = self._marks[column] or proven_mark(bare) or self._usual_mark
        self._marks[column] = point or ("." if any("." in cell for cell in bare) else None)
        values = []
        for row, cell in enumerate(bare):
            if not point and "," in cell:
                raise InputError(
                    f"{self._at(row)}: the comma in {cell!r} can mark decimals or thousands. "
                    'Set decimal = "," or decimal = ".".'
                )
            try:
                values.append(number(cell, point or "."))
            except ValueError:
                raise InputError(
                    f"{self._at(row)}: {cells[row][:40]!r} is not a number with the decimal mark "
                    f"{point or '.'!r}. Mend the line, or start it with # if it is no data."
                ) from None
        return values

    def _complex(self, cells: NDArray[Any]) -> NDArray[np.complex128]:
        values = np.empty(cells.shape, np.complex128)
        for (row, column), cell in np.ndenumerate(cells):
            try:
                values[row, column] = complex(plain(cell).replace("+-", "-").replace("i", "j"))
            except ValueError:
                raise InputError(f"{self._at(row)}: {cell[:40]!r} is not a number.") from None
        return values


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _without_unit(name: str) -> str:
    return _folded(re.sub(r"[(\[].*", "", name))
