"""Dates and times of day, as loggers, spreadsheets, pandas and MATLAB write them."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np

from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{1,4}}\.?[- /]?{_MONTH}[- /]?\d{{1,4}}"
    rf"|{_MONTH} +\d\d?(?:,? \d{{4}})?|\d{{1,5}} days?)"
)
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?(?: ?(?:Z|UTC|GMT))?(?P<zone> ?[-+]\d\d:?\d\d)?"
)
DATE = re.compile(_DATE, re.I)
CLOCK = re.compile(_CLOCK, re.I)
STAMP = re.compile(rf"(?P<date>{_DATE})?(?:(?(date),?[ T_]+){_CLOCK}(?(date)( \d{{4}})?))?", re.I)
_ISO = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?\n)+")
_SECOND = 10**9
_DAY = 86_400 * _SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read_stamps(
    pieces: Iterable[list[str]], where: Callable[[int], str], order: str | None
) -> Floats:
    """Seconds from the first stamp. `order` is "dmy" or "mdy", for dates that can be either."""
    dates: dict[str, int] = {}  # each date as written, and the first row that has it
    parts, done = [], 0
    for cells in pieces:
        part = _iso(cells)
        if part is None:
            part = np.empty((len(cells), 2), np.int64)
            for row, cell in enumerate(cells):
                try:
                    day, clock_ns = _parse(cell)
                    part[row] = dates.setdefault(day, done + row) if day else -1, clock_ns
                except (ValueError, OverflowError):
                    raise InputError(
                        f"{where(done + row)}: {cell[:40]!r} is not a time. Allowed: a number, "
                        "13:45:00.5, or 2024-01-31 13:45:00.5."
                    ) from None
        parts.append(part)
        done += len(cells)
    first_row, time_ns = np.concatenate(parts).T
    if dates:
        days = _days(dates, where, order)[np.searchsorted(list(dates.values()), first_row)]
        time_ns = time_ns + np.where(first_row < 0, 0, days) * _DAY
    elif time_ns.max() < _DAY:  # A clock that falls back by most of a day has passed midnight.
        time_ns[1:] += np.cumsum(np.diff(time_ns) < -0.75 * _DAY) * _DAY
    return np.asarray((time_ns - time_ns[0]) / _SECOND)


def _iso(cells: list[str]) -> Ints | None:
    """The commonest form, which NumPy reads many times faster."""
    if _ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):
            time_ns = np.array(cells, "datetime64[ns]").astype(np.int64)
            return np.column_stack([np.full(len(cells), -1), time_ns])
    return None


def _parse(cell: str) -> tuple[str, int]:
    """The date as written, and the nanoseconds to add to it."""
    found = STAMP.fullmatch(cell) if cell else None
    if not found:
        moment = datetime.fromisoformat(cell)
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
        return "", since // timedelta(microseconds=1) * 1000
    day, hour, minute, second, part, half, zone, year = found.groups("")
    if hour and not (day or second or half):  # hours and minutes, or minutes and seconds?
        raise ValueError(cell)
    hours = int(hour or 0) % 12 + 12 * (half in "pP") if half else int(hour or 0)
    minutes = 60 * hours + int(minute or 0)
    if zone := zone.strip():
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:]))
    return day + year, (60 * minutes + int(second or 0)) * _SECOND + int(part[:9].ljust(9, "0"))


def _days(dates: dict[str, int], where: Callable[[int], str], order: str | None) -> Ints:
    """Each date in days from 1970, in the one order of day and month that fits them all."""
    readings, failures = [], []
    for each in [order] if order else ["dmy", "mdy"]:
        days = []
        for text, row in dates.items():
            try:
                days.append(_day(text, each, dotted=order or "dmy"))
            except ValueError:
                failures.append((row, text))
                break
        else:
            readings.append(np.array(days, np.int64))
    if not readings:
        row, text = max(failures)
        raise InputError(f"{where(row)}: {text!r} is not a date, or not in the others' order.")
    if len(differing := np.flatnonzero(np.diff(readings[0]) != np.diff(readings[-1]))):
        text, row = list(dates.items())[differing[0] + 1]
        raise InputError(
            f"{where(row)}: {text!r} can have the day or the month first. "
            'Set date_order = "dmy" or date_order = "mdy".'
        )
    return readings[0]


def _day(text: str, order: str, dotted: str) -> int:
    digits = re.findall(r"\d+", text)
    numbers = list(map(int, digits))
    if re.fullmatch(r"\d+ days?", text, re.I):
        return numbers[0]
    if name := re.search("|".join(_MONTHS), text.lower()):
        day, year = numbers[::-1] if len(digits[0]) == 4 else numbers
        month = _MONTHS.index(name[0]) + 1
    elif len(digits[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers
        if (dotted if "." in text else order) == "mdy":
            day, month = month, day
    year += 2000 * (year < 100)
    if not 1900 <= year < 2200:
        raise ValueError(text)
    return (date(year, month, day) - _EPOCH.date()).days
