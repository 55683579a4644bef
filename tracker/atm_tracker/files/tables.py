"""Find the table in a text file that a person, an instrument or a spreadsheet wrote."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError, nearest
from atm_tracker.files.text import read_text

MAX_BYTES = 50_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(
    r"""["']?(#+(?!N/A|[A-Z/0]+[!?])|//|%|!|```)\s*"""
)  # not #DIV/0! and its like
_ONE_OR_TWO = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")
_VALUE = re.compile(r"[-+−(]?[.,]?\d[\d.,'’:/\s+\-−eETZ]*\)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_STAMP_OR_NUMBER = re.compile(r"\S+|\S*[-/.]\S* \S*:\S*|[-+−]?\d{1,3}(\s\d{3})+([.,]\d+)?")
_BLANKS = frozenset(("", "-", "--", "?", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf"))


@dataclass(frozen=True)
class Table:
    """Rows of cells as text, each with its line number, and the lines above them."""

    path: Path
    lines: list[int]
    rows: list[list[str]]
    width: int
    headings: list[list[str]]
    """The lines above the rows that have a cell for each column, the nearest first."""
    decimal: str | None

    def where(self, row: int) -> str:
        return f"{self.path}: line {self.lines[row]}"

    def column(self, wanted: object, key: str) -> int:
        """The index of a column that is given by name, or by number from 1."""
        width = self.width
        if isinstance(wanted, int):
            if wanted > width:
                raise InputError(f"{key}: {wanted} must be from 1 to {width} for {self.path}.")
            return wanted - 1
        for heading in self.headings:
            for fold in (str.strip, _folded):
                hits = [n for n, name in enumerate(heading) if fold(name) == fold(str(wanted))]
                if len(hits) > 1:
                    raise InputError(f"{key}: {self.path} has {wanted!r} twice. Give its number.")
                if hits:
                    return hits[0]
        hint = nearest(str(wanted), self.headings[0]) if self.headings else "It has no heading."
        raise InputError(
            f"{key}: {self.path} has no column {wanted!r}. {hint} Or give a number, 1 to {width}."
        )

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """A column's values, with NaN for an empty cell."""
        cells = [re.sub(r"['’\s]", "", cell).replace("−", "-") for cell in self.cells(column)]
        point = self.decimal or self._decimal_mark(cells)
        grouping = "," if point == "." else "."
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            whole, mark, rest = cell.partition(point)
            if _GROUPED[grouping].fullmatch(whole):
                whole = whole.replace(grouping, "")
            if cell.lower() in _BLANKS:
                continue
            try:
                if grouping in whole + rest or "_" in cell:
                    raise ValueError
                values[row] = float(whole + "." * len(mark) + rest)
            except ValueError:
                raise InputError(
                    f"{self.where(row)}: {self.cells(column)[row][:40]!r} is not a number with the "
                    f"decimal mark {point!r}. Mend the line, or start it with # if it is no data."
                ) from None
        return values

    def _decimal_mark(self, cells: list[str]) -> str:
        """The mark that some number proves to be decimal, in this column or else in another."""
        others = [c for row in self.rows[:200] for c in row if re.fullmatch(r"[-+\d.,]+", c)]
        for cell in cells + others:
            last = max(".,", key=cell.rfind)
            if cell.count(last) == 1 and not _GROUPED[last].fullmatch(cell):
                return last
        for row, cell in enumerate(cells):
            if "," in cell:
                raise InputError(
                    f"{self.where(row)}: the comma in {cell!r} can mark decimals or thousands. "
                    'Set decimal = "," or decimal = ".".'
                )
        return "."


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Skip titles and comments, detect the separator, and split the rows."""
    lines = [line.strip(" \ufeff") for line in read_text(path, MAX_BYTES).split("\n")]
    filled = [n for n, line in enumerate(lines) if line.strip('\t;,|" ')]
    content = [n for n in filled if not _COMMENT.match(lines[n])]
    later = content[min(len(content) // 2, max(len(content) - 3, 1), len(content) - 1) :]
    sample = [lines[n] for n in later[:: max(1, len(later) // 50)]]
    separator = max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
    shapes = Counter(tuple(map(_is_value, _split(line, separator))) for line in sample)
    shape = max(shapes, key=lambda shape: (shapes[shape], sum(shape)), default=())
    if not any(shape):
        raise InputError(f"{path}: found no rows of numbers.")
    start = content[_first_row((_split(lines[n], separator) for n in content), shape)]
    above = [_COMMENT.sub("", lines[n], count=1) for n in filled if n < start][-50:]
    if separator == "," and all(map(_ONE_OR_TWO.fullmatch, sample)):
        named = len(_split(above[-1], ",")) if above else 0  # A heading tells which it is.
        if not decimal and not named:
            raise InputError(
                f"{path}: line {start + 1}: {lines[start]!r} can be one number or two. "
                'Set decimal = "," for one, or decimal = "." for two.'
            )
        if decimal == "," or (not decimal and named == 1):
            separator, shape = ";", (True,)
    body = [n for n in content if n >= start]
    if len(shape) == 1:
        _refuse_empty_lines(path, body, set(filled))
    rows = [_split(lines[n], separator) for n in body]
    for n, row in zip(body, rows, strict=True):
        if any(row[len(shape) :]) or (separator == " " and len(row) < len(shape)):
            raise InputError(
                f"{path}: line {n + 1} has {len(row)} cells and the others have {len(shape)}: "
                f"{lines[n][:80]!r}."
            )
    # A separator at the end of each line makes no column.
    width = max(n + 1 for n in range(len(shape)) if any(any(row[n : n + 1]) for row in rows))
    headings = [_split(line.rstrip(" |"), separator) for line in above]
    if len(shape) == 1:
        headings += [[line.strip('"')] for line in above]
    elif separator == " ":  # A name with a space in it: "offset (Hz)", or wider gaps between names.
        headings += [re.split(r"\s+(?![(\[\s])", line) for line in above]
        headings += [re.split(r"\s{2,}", line) for line in above]
    fitting = [
        names[:width]
        for names in reversed(headings)
        if len(names) >= width and not any(names[len(shape) :])
    ]
    return Table(path, [n + 1 for n in body], rows, width, fitting, decimal)


def _first_row(rows: Iterable[list[str]], shape: tuple[bool, ...]) -> int:
    """The first row with no word where numbers belong, or with any number below a heading."""
    headed = False
    for index, cells in enumerate(rows):
        numeric = [cell for cell, wanted in zip(cells, shape, strict=False) if wanted]
        values = list(map(_is_value, numeric))
        blank = [cell.lower() in _BLANKS or cell.startswith("#") for cell in numeric]
        if any(numeric) and all(map(max, values, blank)) and (any(values) or len(shape) == 1):
            return index
        if headed and any(values) and len(cells) == len(shape):
            return index
        headed = len(cells) == len(shape) > 1 and not any(values)
    return 0


def _split(line: str, separator: str) -> list[str]:
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = re.split(r"[ \t]+", line.strip()) if separator == " " else line.split(separator)
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    """A number, a date or a time, however it is written."""
    return len(cell) < 60 and bool(_VALUE.fullmatch(cell) and _STAMP_OR_NUMBER.fullmatch(cell))


def _fit(sample: list[str], separator: str) -> tuple[bool, float]:
    """Whether most lines hold the separator, and the share of the cells that are then values."""
    rows = [_split(line, separator) for line in sample]
    cells = [cell for row in rows for cell in row if cell]
    used = sum(len(row) > 1 for row in rows) > len(rows) / 2
    share = sum(map(_is_value, cells)) / max(len(cells), 1)
    # A tab, a semicolon or a bar is never part of a number. A comma or a space can be.
    return used, share + (used and separator in "\t;|")


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _refuse_empty_lines(path: Path, body: list[int], filled: set[int]) -> None:
    """In a single column, an empty line is a missing value, unless one follows every line."""
    empty = [n + 1 for n in body[:-1] if n + 1 not in filled]
    if 0 < len(empty) < len(body) - 1:
        raise InputError(f"{path}: line {empty[0] + 1} is empty, which leaves a gap in the trace.")
