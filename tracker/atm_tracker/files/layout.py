"""Find the table in a text that a person, an instrument or a spreadsheet wrote."""

import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from atm_tracker.base.errors import InputError
from atm_tracker.files.cells import COMMENT, is_filled, is_value, is_word, split
from atm_tracker.files.stamps import STAMP

_SEPARATORS = ("\t", ";", "|", ",", " ")
_ONE_OR_TWO = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")
# Whoever writes 2.50, 2.0 or 16 digits does not write a sample of zero as a bare 0.
_ALWAYS_A_POINT = re.compile(r"[-+]?(\d*[.,]\d*0|(?=[\d.,]{17})\d*[.,]\d+)([eE][-+]?\d+)?")
_SMALL = 200_000  # characters, up to which every line is looked at
_LINE = re.compile(r"^.+", re.M)


class Line(NamedTuple):
    offset: int
    text: str


@dataclass(frozen=True)
class Layout:
    separator: str
    shape: tuple[bool, ...]
    """For each cell of a usual row, whether it is a value."""
    start: int
    """Where in the text the first row begins."""
    width: int
    headings: list[list[str]]
    """The lines above the rows that have a cell for each column, the nearest first."""
    head: list[list[str]]
    """The first rows."""


def find_layout(path: Path, text: str, decimal: str | None) -> Layout:
    """Skip titles and comments, and detect the separator. Reads little of a long text."""
    spread = _spread(text)
    later = spread[min(len(spread) // 2, max(len(spread) - 3, 1), len(spread) - 1) :]
    sample = later[:: max(1, len(later) // 50)]
    separator = max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
    shapes = Counter(tuple(map(is_value, split(line, separator))) for line in sample)
    shape = max(shapes, key=lambda shape: (shapes[shape], sum(shape)), default=())
    if not any(shape):
        raise InputError(f"{path}: found no rows of numbers.")
    first = _first_row(text, separator, shape)
    titles = deque((line.text for line in _lines(text, 0, first.offset)), maxlen=50)
    above = [COMMENT.sub("", title, count=1) for title in titles]

    def where() -> str:
        return f"{path}: line {text.count(chr(10), 0, first.offset) + 1}"

    if separator == "," and all(map(_ONE_OR_TWO.fullmatch, sample)):
        heading = first.text if first.text == ",0" else above[-1] if above else None
        named = 0 if heading is None else len(split(heading, ","))  # A heading tells which it is.
        if not decimal and not named:
            raise InputError(
                f"{where()}: {first.text!r} can be one number or two. "
                'Set decimal = "," for one, or decimal = "." for two.'
            )
        if decimal == "," or (not decimal and named == 1):
            separator, shape = ";", (True,)
    lines = list(islice(_content(text, first.offset), max(6, min(200, 20_000 // len(shape)))))
    head = [split(line.text, separator) for line in lines]
    headings = _headings(above, separator, shape)
    named = bool(headings) and not COMMENT.match(titles[-1]) and len(shape) > 1
    if len(head) > 2:
        skip = _counts_rows(text, first, head) or (not named and _numbers_columns(head))
        if skip is None:
            raise InputError(
                f"{where()}: {first.text!r} can be the heading that pandas writes, or a sample. "
                "Delete the line, or write a sample of zero as 0.0."
            )
        first, head = lines[skip], head[skip:]
    # A separator at the end of each line makes no column.
    rows = head + [split(line, separator) for line in (spread if len(shape) < 50 else sample)]
    rows = [row for row in rows if any(map(is_value, row))]
    width = max(n + 1 for n in range(len(shape)) if any(any(row[n : n + 1]) for row in rows))
    fitting = [names[:width] for names in headings if len(names) >= width]
    return Layout(separator, shape, first.offset, width, fitting, head)


def _lines(text: str, start: int, end: int) -> Iterator[Line]:
    for found in _LINE.finditer(text, start, end):
        if is_filled(found[0]):
            yield Line(found.start(), found[0].strip(" \ufeff"))


def _content(text: str, start: int = 0) -> Iterator[Line]:
    return (line for line in _lines(text, start, len(text)) if not COMMENT.match(line.text))


def _spread(text: str) -> list[str]:
    """Every line that is no comment, or a hundred from all over a long text."""
    if len(text) <= _SMALL:
        return [line.text for line in _content(text)]
    found: list[Line] = []
    for start in range(0, len(text), len(text) // 100):
        if not found or start > found[-1].offset:
            if not (line := next(_content(text, start), None)):
                break
            found.append(line)
    return [line.text for line in found]


def _fit(sample: list[str], separator: str) -> tuple[bool, float]:
    """Whether most lines hold the separator, and the share of the cells that are then values."""
    rows = [split(line, separator) for line in sample]
    cells = [cell for row in rows for cell in row[:100] if cell]
    used = sum(len(row) > 1 for row in rows) > len(rows) / 2
    share = sum(map(is_value, cells)) / max(len(cells), 1)
    if separator == " " and all(map(is_value, sample)) and all("j" in line for line in sample):
        used = False  # 1 + 2j
    # A tab, a semicolon or a bar is never part of a number. A comma or a space can be.
    return used, share + (used and separator in "\t;|")


def _first_row(text: str, separator: str, shape: tuple[bool, ...]) -> Line:
    """The first row with no word where numbers belong, or with any number below the heading."""
    headed, damaged = False, None
    for line in _content(text):
        if STAMP.fullmatch(line.text.rstrip(",;\t")) and not re.search(r":\d\d,\d", line.text):
            continue  # the date of the measurement
        cells = split(line.text, separator)
        numeric = [cell for cell, wanted in zip(cells, shape, strict=False) if wanted]
        values = any(map(is_value, numeric))
        if any(numeric) and not any(map(is_word, numeric)) and (values or len(shape) == 1):
            return damaged or line
        if headed and values and len(cells) == len(shape):
            damaged = line
        headed = len(cells) == len(shape) > 1 and not values
        if headed and damaged and not is_value(split(damaged.text, separator)[0]):
            damaged = None  # It was a setting, such as "Gate,0.1", above the true heading.
        headed &= not damaged
    return damaged or next(_content(text))


def _headings(above: list[str], separator: str, shape: tuple[bool, ...]) -> list[list[str]]:
    headings = []
    for line in reversed(above):
        ways = [split(line.rstrip(" |"), separator)]
        if len(shape) == 1:
            ways.insert(0, [line.strip('"')])
        elif separator == " ":  # A name with a space in it: "offset (Hz)", or wider gaps.
            ways = [re.split(r"\s{2,}", line), re.split(r"\s+(?![(\[\s])", line), *ways]
        headings += [names for names in ways if not any(names[len(shape) :])]
    return headings


def _written_unlike(head: list[list[str]], column: int) -> bool:
    cells = [cell for row in head[1:] for cell in row[column : column + 1]]
    pointed = all(re.search("[.,eE]", cell) or not is_value(cell) for cell in cells)
    return pointed and any(map(_ALWAYS_A_POINT.fullmatch, cells))


def _stands_apart(head: list[list[str]]) -> bool:
    """Whether the first cell lies far outside the values below it."""
    try:
        first, *rest = (float(row[0].replace(",", ".")) for row in head)
    except ValueError:
        return False
    span = max(rest) - min(rest)
    return len(rest) > 3 and not min(rest) - span <= first <= max(rest) + span


def _counts_rows(text: str, first: Line, head: list[list[str]]) -> bool:
    """Whether the first row gives the number of rows, and perhaps that of the columns."""
    cells = re.split(r"[\s,;]+", first.text.strip("\t,;"))
    if not re.fullmatch(r"[1-9]\d{0,8}", cells[0]) or cells[1:] not in ([], [str(len(head[1]))]):
        return False
    if not (len(head[0]) < len(head[1]) or _written_unlike(head, 0) or _stands_apart(head)):
        return False
    return int(cells[0]) == sum(1 for _ in islice(_content(text, first.offset), 1, None))


def _numbers_columns(head: list[list[str]]) -> bool | None:
    """Whether the first row is 0, 1, 2, ... for a heading. None if it may as well be a sample."""
    indexed = not head[0][0] and bool(head[1][0])
    names = head[0][indexed:]
    counting = [str(n) for n in range(len(names) + 1)]
    if len(names) > 3 and names in (counting[:-1], counting[1:]):
        return True
    if names != counting[:-1] or len(head[0]) != len(head[1]):
        return False
    if indexed or (
        len(names) > 1 and re.fullmatch(r"0([.,]0+)?", head[1][0]) and head[2][0] != "0"
    ):
        return True
    if not any(_written_unlike(head, column) for column in range(len(names))):
        return False
    return len(names) > 1 or _stands_apart(head) or None
