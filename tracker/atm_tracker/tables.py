"""Find the table in a text file that a person, an instrument or a spreadsheet wrote."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atm_tracker.arrays import Floats
from atm_tracker.errors import InputError, nearest
from atm_tracker.text_files import read_text

MAX_BYTES = 50_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"""["']?(#+|//|%|!)\s*""")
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
    headings: list[list[str]]
    decimal: str | None

    def where(self, row: int) -> str:
        return f"{self.path}: line {self.lines[row]}"

    def column(self, wanted: object, key: str) -> int:
        """The index of a column that is given by name, or by number from 1."""
        width = len(self.rows[0])
        if isinstance(wanted, int):
            if wanted > width:
                raise InputError(f"{key}: {wanted} must be from 1 to {width} for {self.path}.")
            return wanted - 1
        fitting = [row for row in reversed(self.headings) if len(row) == width]
        for heading in fitting:
            for fold in (str.strip, _folded):
                hits = [n for n, name in enumerate(heading) if fold(name) == fold(str(wanted))]
                if len(hits) > 1:
                    raise InputError(f"{key}: {self.path} has {wanted!r} twice. Give its number.")
                if hits:
                    return hits[0]
        hint = nearest(str(wanted), fitting[0]) if fitting else "No heading has a name a column."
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
    content = [n for n in filled if not _COMMENT.match(lines[n]) or lines[n].upper() == "#N/A"]
    later = content[min(len(content) // 2, max(len(content) - 3, 1), len(content) - 1) :]
    sample = [lines[n] for n in later[:: max(1, len(later) // 50)]]
    separator = max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
    shapes = Counter(_shape(_split(line, separator)) for line in sample)
    typical = shapes.most_common(1)[0][0] if shapes else ()
    if not any(typical):
        raise InputError(f"{path}: found no rows of numbers.")

    def is_data(cells: list[str]) -> bool:
        numeric = [cell for cell, wanted in zip(cells, typical, strict=False) if wanted]
        words = [cell for cell in numeric if not _is_value(cell) and cell.lower() not in _BLANKS]
        # A word after a leading number is a fault in the first row, and not a heading.
        faulty = len(cells) == len(typical) > 1 and typical[0] and _is_value(cells[0])
        return any(numeric) and (not words or faulty)

    start = next(n for n in content if is_data(_split(lines[n], separator)))
    above = [_COMMENT.sub("", lines[n], count=1) for n in filled if n < start][-50:]
    if separator == "," and all(
        re.fullmatch(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?", s) for s in sample
    ):
        # "1,5" is one number, or two. A heading tells which.
        named = len(_split(above[-1], ",")) if above else 0
        if not decimal and not named:
            raise InputError(
                f"{path}: line {start + 1}: {lines[start]!r} can be one number or two. "
                'Set decimal = "," for one, or decimal = "." for two.'
            )
        if decimal == "," or (not decimal and named == 1):
            separator, typical = ";", (True,)
    body = [n for n in content if n >= start]
    if len(typical) == 1:
        _refuse_empty_lines(path, body, set(filled))
    rows = [_split(lines[n], separator) for n in body]
    for n, row in zip(body, rows, strict=True):
        if len(row) > len(typical) or (separator == " " and len(row) < len(typical)):
            raise InputError(
                f"{path}: line {n + 1} has {len(row)} cells and the others have {len(typical)}: "
                f"{lines[n][:80]!r}."
            )
    rows[0] += [""] * (len(typical) - len(rows[0]))
    headings = [_split(line.rstrip(" |"), separator) for line in above]
    if len(typical) == 1:
        headings += [[line.strip('"')] for line in above]
    elif separator == " ":  # A name with a space in it: "offset (Hz)", or wider gaps between names.
        headings += [re.split(r"\s+(?![(\[\s])", line) for line in above]
        headings += [re.split(r"\s{2,}", line) for line in above]
    return Table(path, [n + 1 for n in body], rows, headings, decimal)


def _split(line: str, separator: str) -> list[str]:
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = re.split(r"[ \t]+", line.strip()) if separator == " " else line.split(separator)
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    """A number, a date or a time, however it is written."""
    return len(cell) < 60 and bool(_VALUE.fullmatch(cell) and _STAMP_OR_NUMBER.fullmatch(cell))


def _shape(cells: list[str]) -> tuple[bool, ...]:
    return tuple(map(_is_value, cells))


def _fit(sample: list[str], separator: str) -> tuple[bool, float]:
    """Whether most lines hold the separator, and the share of the cells that are then values."""
    rows = [_split(line, separator) for line in sample]
    cells = [cell for row in rows for cell in row]
    used = sum(len(row) > 1 for row in rows) > len(rows) / 2
    share = sum(map(_is_value, cells)) / max(len(cells), 1)
    # A tab, a semicolon or a bar is never part of a number. A comma or a space can be.
    return used, share + (used and separator in "\t;|")


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _refuse_empty_lines(path: Path, body: list[int], filled: set[int]) -> None:
    """In a single column, an empty line is a missing value, unless one follows every line."""
    empty = [n + 1 for n in body[:-1] if n + 1 not in filled]
    if 0 < len(empty) < len(body) - 1:
        raise InputError(f"{path}: line {empty[0] + 1} is empty, which leaves a gap in the trace.")
