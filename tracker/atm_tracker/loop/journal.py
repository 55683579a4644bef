"""What the loop tells the world: shots and events for its sinks, and the state that it shows."""

import time
from typing import Any, Protocol

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.status import Event, LockState
from atm_tracker.lock.supervisor import Judged
from atm_tracker.loop.counters import Counters

Shown = tuple[LockState, str]


class Sink(Protocol):
    """Takes what the loop hands on. It must return at once."""

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None: ...

    def add_event(self, event: Event) -> None: ...


class Journal:
    """Numbers the shots, and announces each change of state once."""

    def __init__(self) -> None:
        self.sinks, self.counters = list[Sink](), Counters()
        self.shown: Shown = ("searching", "")
        self.lock: Shown = ("searching", "looking for the resonance")
        """What the outcomes say."""
        self.cover: Shown | None = None
        """A hold or a fault, which is shown in place of that."""

    def add(self, judged: Judged) -> None:
        """Hand on a block, with what happened in it."""
        block, verdict, first = judged.block, judged.verdict, self.counters.shots
        for change in verdict.changes:
            at = (first + change.index, float(block.time_s[change.index]))
            if change.state is None:
                self._emit(Event("warning", *at, time.time(), change.reason))
            else:
                self.show(change.state, change.reason, change.unconfirmed_from, at)
        if len(block):
            for sink in self.sinks:
                sink.add_shots(first, block, verdict.locked)
            self.counters.count(block, verdict.locked)
        for note in block.notes:
            self.log("warning", note)

    def log(self, kind: str, message: str, **data: Any) -> None:
        counters = self.counters
        self._emit(Event(kind, counters.shots, counters.time_s, time.time(), message, data))

    def show(
        self,
        state: LockState,
        reason: str,
        unconfirmed_from: int | None = None,
        at: tuple[int, float] | None = None,
    ) -> None:
        """Note what the outcomes say, and announce it unless it is covered or no news."""
        self.lock = (state, reason)
        state, reason = self.cover or self.lock
        news = (state, reason) != self.shown
        shot, time_s = at or (self.counters.shots, self.counters.time_s)
        data: dict[str, Any] = {"state": state}
        if unconfirmed_from is not None and unconfirmed_from < shot:
            data["unconfirmed_from"] = max(unconfirmed_from, 0)
        if news or len(data) > 1:
            self.counters.interruptions += self.shown[0] == "locked"
            self.shown = (state, reason)
            self._emit(Event("lock", shot, time_s, time.time(), reason, data))

    def _emit(self, event: Event) -> None:
        for sink in self.sinks:
            sink.add_event(event)
