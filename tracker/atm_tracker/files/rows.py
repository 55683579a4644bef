"""Walk through the rows of a text table, and refuse a line that is not data."""

import re
from collections.abc import Iterator
from pathlib import Path

from atm_tracker.base.errors import InputError
from atm_tracker.files.cells import COMMENT, is_filled, is_value, is_word, split
from atm_tracker.files.layout import Layout

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|std\.? ?(dev)?|stdev|rms):?", re.I
)
_UNIT = re.compile(r"[(\[]\S+[)\]]$")


class Rows:
    """Takes the lines below the heading in order, a piece at a time."""

    def __init__(self, path: Path, layout: Layout, ordered: bool) -> None:
        self._path, self._layout, self._ordered = path, layout, ordered
        self._comment = 0  # the line, if one since the last row is a comment
        self._empty = 0  # the line, if one since the last row is empty
        self._heading = 0  # the line, if a comment since the last row repeats the heading
        self._spaced: int | None = None  # `_empty` after the first row
        self._begun = False
        self._keyed = layout.shape[0] and layout.width > 1  # The first column counts or times.

    @property
    def at_ease(self) -> bool:
        """Whether plain rows may follow without being seen here."""
        if self._spaced and len(self._layout.shape) > 1:
            return not self._comment
        return not (self._comment or self._empty or self._spaced)

    def take(self, lines: list[str], first: int, last: bool) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells. `first` numbers the first line."""
        cells: list[str] = []
        for number, line in enumerate(lines, first):
            line = line.strip(" \ufeff")
            if not is_filled(line):
                self._empty = self._empty or number
            elif comment := COMMENT.match(line):
                self._comment = self._comment or number
                self._check_comment(number, line[comment.end() :])
            else:
                cells, at = split(line, self._layout.separator), number
                self._check_row(number, line, cells)
                self._empty, self._comment, self._heading, self._begun = 0, 0, 0, True
                yield number, cells
        if (
            last
            and cells
            and self._keyed
            and not cells[0]
            and all(r[0] for r in self._layout.head[:-1])
        ):
            raise InputError(
                f"{self._path}: line {at}: the last row's first value is missing, as in a row of "
                "totals. Mend the line, or start it with # if it is no data."
            )

    def _check_comment(self, number: int, comment: str) -> None:
        layout = self._layout
        if not layout.headings:
            return
        single, top = len(layout.shape) == 1, layout.headings[0]
        if layout.separator == " ":
            names = re.split(r"\s+(?![(\[\s])", comment)
        else:
            names = split(comment.rstrip(layout.separator), layout.separator)
        names = [comment] if single else names
        if names == top:
            self._heading = self._heading or number
        elif len(names) == len(top) and not any(map(is_value, names)):
            alike = any(map(str.__eq__, names, top))
            if alike or (_UNIT.search(names[-1]) and _UNIT.search(top[-1])):
                self._heading = -number  # another signal, if any row follows

    def _check_row(self, number: int, line: str, cells: list[str]) -> None:
        layout, size = self._layout, len(self._layout.shape)
        restarts = self._keyed and cells[0] == layout.head[0][0]
        if self._heading < 0 or (self._heading and restarts):
            raise self._second_table(abs(self._heading))
        if self._ordered and self._begun:
            self._check_order(number, restarts)
        if any(cells[size:]) or (layout.separator == " " and len(cells) < size):
            raise InputError(
                f"{self._path}: line {number} has {len(cells)} cells and the others have {size}: "
                f"{line[:80]!r}."
            )
        label = cells[0] or next(cell for cell in [*cells, " "] if cell)
        if label[0].isdigit() or size == 1:
            return
        if len(cells) == size and all(map(is_word, cells[: layout.width])):
            raise self._second_table(number)
        if _SUMMARY.fullmatch(label) or (self._keyed and is_word(cells[0])):
            raise InputError(
                f"{self._path}: line {number}: {label[:40]!r} is not a number, so the row is no "
                "sample. Delete the line, or start it with #."
            )

    def _check_order(self, number: int, restarts: bool) -> None:
        """An empty line means nothing if every row has one."""
        head = self._layout.head
        self._spaced = self._empty if self._spaced is None else self._spaced
        gap = bool(self._spaced) != bool(self._empty)
        if gap and len(self._layout.shape) == 1:
            raise InputError(
                f"{self._path}: line {self._spaced or self._empty} is empty, which leaves a gap "
                "in the trace."
            )
        once = all(row[0] != head[0][0] for row in head[1:3]) if restarts else False
        if once and (gap or self._comment):
            raise InputError(
                f"{self._path}: line {number}: the first column starts again, so the rows from "
                "here may be another signal. Keep one table in a file."
            )

    def _second_table(self, number: int) -> InputError:
        return InputError(
            f"{self._path}: line {number} is a second heading, so the rows below it may be another "
            "signal. Keep one table in a file, or delete the line if they belong together."
        )
