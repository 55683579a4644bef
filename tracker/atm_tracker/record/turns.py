"""The events of a routine turn, stored once as a pattern and then as ten bytes each time."""

from typing import Any

import msgspec

from atm_tracker.base.status import Event

_COMMANDS = ("hold", "resume", "run")
_MAX_PATTERNS, _MAX_EVENTS = 2**12, 16
_Key = tuple[tuple[str, str, tuple[tuple[str, Any], ...]], ...]


class Pattern(msgspec.Struct, frozen=True):
    """A line of turns.jsonl: some events that all apply from one shot on."""

    events: tuple[tuple[str, str, dict[str, Any]], ...]
    """The kind, message and data of each."""
    early: bool
    """Whether they come before any lines of events.jsonl with the same shot, or after."""
    in_block: bool
    """Whether their time is that shot's, or that of the shot before."""


class Turns:
    """Sorts events into lines, which `lines` collects, and repeats, which `rows` does.

    A group of events is a line each when it is first seen, when the next shot is long in coming,
    and whenever the lines alone would otherwise tell a wrong state.
    """

    def __init__(self) -> None:
        self.lines, self.patterns = list[Event](), list[Pattern]()
        self.rows = list[tuple[int, int]]()
        """A shot, and the number of a pattern."""
        self._group, self._in_block = list[Event](), False
        self._numbers: dict[tuple[_Key, bool, bool], int] = {}
        self._seen = set[_Key]()
        self._told, self._last_line_shot = ("", ""), -1  # the lines' last state and reason

    @property
    def waiting(self) -> Event | None:
        """The first event of a group that may yet turn out to be a repeat."""
        return self._group[0] if self._group else None

    def add(self, event: Event, in_block: bool) -> None:
        routine, group = _is_routine(event), self._group
        if group and not (
            routine
            and (event.shot, in_block) == (group[0].shot, self._in_block)
            and len(group) < _MAX_EVENTS
        ):
            early = not routine and event.shot == group[0].shot
            self.end_group(early=early, repeat=not early or self._last_line_shot < event.shot)
        if routine:
            self._group.append(event)
            self._in_block = in_block
        else:
            self._tell([event])

    def end_group(self, *, repeat: bool, early: bool = False) -> None:
        """With `repeat`, no later line has this group's shot, or with `early` no earlier one."""
        group, self._group = self._group, []
        key = tuple([(event.kind, event.message, tuple(event.data.items())) for event in group])
        repeat = repeat and len(group) < _MAX_EVENTS and key in self._seen
        if repeat and self._leaves_lines_true(group):
            if (key, early, self._in_block) not in self._numbers:
                self._numbers[key, early, self._in_block] = len(self._numbers)
                events = tuple((kind, message, dict(data)) for kind, message, data in key)
                self.patterns.append(Pattern(events, early, self._in_block))
            self.rows.append((group[0].shot, self._numbers[key, early, self._in_block]))
            return
        if len(self._seen) < _MAX_PATTERNS:
            self._seen.add(key)
        self._tell(group)

    def _leaves_lines_true(self, group: list[Event]) -> bool:
        """A hold is no news, and neither is the check of a lock after it."""
        for event in group:
            if event.kind == "lock" and (state := event.data["state"]) != "held":
                checking = (self._told[0], state) == ("locked", "searching")
                if not checking and (state, event.message) != self._told:
                    return False
        return True

    def _tell(self, events: list[Event]) -> None:
        self.lines += events
        for event in events:
            self._last_line_shot = event.shot
            if event.kind == "lock" and event.data["state"] != "held":
                self._told = event.data["state"], event.message


def _is_routine(event: Event) -> bool:
    data = event.data
    if event.kind == "lock":
        return len(data) == 1
    plain = len(data) == 1 or (len(data) == 2 and type(data.get("shots")) is int)
    return event.kind == "command" and plain and data.get("command") in _COMMANDS
