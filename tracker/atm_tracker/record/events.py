"""What an event may hold, and how the lines of events.jsonl are read."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any, get_args

import msgspec
import numpy as np

from atm_tracker.base.errors import InputError, describe
from atm_tracker.base.status import Event, LockState

MAX_VALUES, MAX_DEPTH, MAX_CHARACTERS = 100_000, 20, 1_000_000
UNREADABLE = "unreadable_line"
"""In the data of the warning that stands for such a line."""
_STATES = get_args(LockState)
_decode = msgspec.json.Decoder(Event).decode


def plain_text(value: object) -> str:
    """`value` as text that UTF-8 can hold."""
    if type(value) is str and value.isascii():
        return value
    text = describe(value) if isinstance(value, BaseException) else str(value)
    return text.encode(errors="backslashreplace").decode()


def plain_entry(kind: object, message: object, data: Mapping[str, Any]) -> tuple[str, str, Any]:
    """A caller's event in JSON's types. Raises `InputError` for one that cannot be stored."""
    if not isinstance(kind, str) or kind == "lock":
        raise InputError(
            f"kind: {kind!r} must be text, and not 'lock', which is the tracker's own."
        )
    plain = _Plain()
    values = {plain_text(key): plain(value, key) for key, value in data.items()}
    return plain(kind, "kind"), plain_text(plain(message, "message")), values


class _Plain:
    """Converts the values of one event, and counts them against the limits."""

    def __init__(self) -> None:
        self._values = self._characters = 0

    def __call__(self, value: Any, key: str, depth: int = 0) -> Any:
        self._values += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{key}: it is nested more than {MAX_DEPTH} deep.")
        if self._values + (value.size if isinstance(value, np.ndarray) else 0) > MAX_VALUES:
            raise InputError(f"{key}: an event holds at most {MAX_VALUES:,} values.")
        if value is None or type(value) in (bool, float):
            return value
        if type(value) is int and value.bit_length() < 1000:
            return value
        if isinstance(value, str | PurePath | BaseException | np.datetime64 | np.timedelta64):
            self._characters += len(text := plain_text(value))
            if self._characters > MAX_CHARACTERS:
                raise InputError(f"{key}: an event holds at most {MAX_CHARACTERS:,} characters.")
            return text
        if isinstance(value, Mapping):
            names = [plain_text(self(name, key, depth + 1)) for name in value]
            if len(set(names)) < len(names):
                raise InputError(f"{key}: its keys have to differ as text, as 1 and '1' do not.")
            return dict(zip(names, self(list(value.values()), key, depth), strict=True))
        if isinstance(value, list | tuple | set | frozenset | range):
            return [self(each, key, depth + 1) for each in value]
        return self(_simpler(value, key), key, depth + 1)


def _simpler(value: Any, key: str) -> Any:
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    with suppress(TypeError, ValueError, RecursionError):
        if type(value) is not int:
            return msgspec.to_builtins(value)
    raise InputError(
        f"{key}: this value of the type {type(value).__name__} cannot be stored. An event holds "
        "text, real numbers of up to 300 digits, and lists, arrays and dicts of those."
    )


def read_events(file: Iterable[bytes], size: int, kind: str | None = None) -> Iterator[Event]:
    """An event for each whole line within `size` bytes. One that cannot be read is a warning."""
    event = Event("", 0, 0.0, 0.0, "")
    for number, line in enumerate(file, 1):
        if (size := size - len(line)) < 0 or not line.endswith(b"\n"):
            return
        try:
            event = _decode(line)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            event = _salvaged(line[:-1], number, event)
        if event.kind == "lock" and event.data.get("state") not in _STATES:
            event = msgspec.structs.replace(event, kind="note")  # a user's, in format 1 or 2
        if kind is None or event.kind == kind:
            yield event


def _salvaged(line: bytes, number: int, before: Event) -> Event:
    """Formats 1 and 2 stored a message of any type, and a time that was NaN as null."""
    with suppress(msgspec.MsgspecError, ValueError, RecursionError, KeyError):
        fields = msgspec.json.decode(line, type=dict)
        fields |= {name: str(fields[name]) for name in ("kind", "message")}
        fields |= {"time_s": math.nan} if fields["time_s"] is None else {}
        return msgspec.convert(fields, Event)
    message = f"line {number} of the events cannot be read: {line[:200]!r}"
    return msgspec.structs.replace(
        before, kind="warning", message=message, data={UNREADABLE: number}
    )
