"""The cells of a text table: split a line, tell values from words, and read numbers."""

import csv
import re
from collections.abc import Iterable

from atm_tracker.files.stamps import STAMP

COMMENT = re.compile(r"""["']?(#+(?!N/A|[A-Z/0]+[!?])|//|%|!|```)\s*""")  # not #DIV/0! and its like
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
COMPLEX = re.compile(rf"\(?([-+]?{_REAL} ?(?=[-+]))?(\+?-|\+)? ?{_REAL}[ij]\)?")
_VALUE = re.compile(r"[-+−(]?[.,]?\d[\d.,\uff0e'’:/\s+\-−eETZ]*\)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_STAMP_OR_NUMBER = re.compile(r"\S+|\S*[-/.]\S* \S*:\S*|[-+−]?\d{1,3}(\s\d{3})+([.,]\d+)?")
_BLANKS = frozenset(("", "-", "--", "?", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf"))
_PADDING = re.compile(r"['’\s]")


def split(line: str, separator: str) -> list[str]:
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = re.split(r"[ \t]+", line.strip()) if separator == " " else line.split(separator)
    return [cell.strip() for cell in cells]


def is_filled(line: str) -> bool:
    return bool(line.strip('\t;,|" \ufeff'))


def is_value(cell: str) -> bool:
    """A number, a date or a time, however it is written."""
    if len(cell) >= 60:
        return False
    if _VALUE.fullmatch(cell):
        return bool(_STAMP_OR_NUMBER.fullmatch(cell))
    return bool(cell and (COMPLEX.fullmatch(cell) or STAMP.fullmatch(cell)))


def is_word(cell: str) -> bool:
    """Neither a value, nor something that stands for a missing one."""
    return not (is_value(cell) or cell.lower() in _BLANKS or cell.startswith("#"))


def plain(cell: str) -> str:
    return _PADDING.sub("", cell).replace("−", "-").replace("\uff0e", ".")  # full width


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some number can be read in one way only."""
    for cell in cells:
        last = max(".,", key=cell.rfind)
        if cell.count(last) == 1 and not _GROUPED[last].fullmatch(cell):
            return last
    return None


def number(cell: str, point: str) -> float:
    """The value of a `plain` cell, or NaN for an empty one. Raises `ValueError` for a word."""
    if cell.lower() in _BLANKS:
        return float("nan")
    grouping = "," if point == "." else "."
    whole, mark, rest = cell.partition(point)
    if grouping in whole and _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "")
    if grouping in whole + rest or "_" in cell:
        raise ValueError(cell)
    return float(whole + "." * len(mark) + rest)
