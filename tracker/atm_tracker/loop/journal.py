"""What the loop tells the world: shots and events for its sinks, and the state that it shows."""

import time
from typing import Any, Protocol

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.status import Event, LockState
from atm_tracker.base.units import seconds
from atm_tracker.loop.counters import Counters
from atm_tracker.loop.supervisor import Judged
from atm_tracker.record.events import plain_entry, plain_text
from atm_tracker.record.recorder import Recorder
from atm_tracker.record.wall import WallClock

Shown = tuple[LockState, str]


class Sink(Protocol):
    """Takes what the loop hands on. It must return at once."""

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None: ...

    def add_event(self, event: Event) -> None: ...


class Journal:
    """Numbers the shots, and announces each change of state once."""

    def __init__(self, step_hz: float, *, virtual_clock: bool) -> None:
        self.recorder: Recorder | None = None
        self._wall = None if virtual_clock else WallClock()
        self.sinks, self.counters = list[Sink](), Counters(step_hz)
        self.shown: Shown = ("searching", "")
        self.lock: Shown = ("searching", "looking for the resonance")
        """What the outcomes say."""
        self.override: Shown | None = None
        """A hold or a fault, which is shown in place of that."""

    def add(self, judged: Judged, next_carrier: int) -> None:
        """Hand on a block, with what happened in it. A search has the `next_carrier` -1."""
        block, verdict, first = judged.block, judged.verdict, self.counters.shots
        if self._wall and len(block):
            self._tie_clocks(self._wall, block)
        for change in verdict.changes:
            at = (first + change.index, float(block.time_s[change.index]))
            if change.state is None:
                self._emit(Event("warning", *at, time.time(), change.reason))
            else:
                self.show(change.state, change.reason, change.unconfirmed_from, at)
        if len(block):
            if self.recorder:
                self.recorder.add_shots(first, block, verdict.locked, verdict.confirmed)
            for sink in self.sinks:
                sink.add_shots(first, block, verdict.locked)
            self.counters.count(block, verdict.locked, next_carrier)
        for note in block.notes:
            self.log("warning", note)

    def log(self, kind: str, message: object, /, **data: Any) -> None:
        self.add_event(*plain_entry(kind, message, data))

    def add_event(self, kind: str, text: str, data: dict[str, Any]) -> None:
        """As `log`, for values that are known to be plain."""
        self._emit(Event(kind, self.counters.shots, self.counters.time_s, time.time(), text, data))

    def log_notices(self) -> None:
        """Raise the events that the recorder's thread has for us."""
        if self.recorder and self.recorder.has_notices:
            for kind, message, data in self.recorder.take_notices():
                self.log(kind, message, **data)

    def close(self, status: str, confirmed_to: int) -> None:
        recorder, self.recorder = self.recorder, None
        if recorder:
            recorder.close(status, confirmed_to)

    def show(
        self,
        state: LockState,
        reason: str,
        unconfirmed_from: int | None = None,
        at: tuple[int, float] | None = None,
    ) -> None:
        """Note what the outcomes say, and announce it unless it is overridden or no news."""
        self.lock = (state, reason)
        state, reason = self.override or self.lock
        reason = plain_text(reason)
        news = (state, reason) != self.shown
        shot, time_s = at or (self.counters.shots, self.counters.time_s)
        data: dict[str, Any] = {"state": state}
        if unconfirmed_from is not None and unconfirmed_from < shot:
            data["unconfirmed_from"] = max(unconfirmed_from, 0)
        if news or len(data) > 1:
            self.counters.interruptions += self.shown[0] == "locked"
            self.shown = (state, reason)
            self._emit(Event("lock", shot, time_s, time.time(), reason, data))

    def _tie_clocks(self, wall: WallClock, block: Block) -> None:
        ties, step_s = wall.arrived(float(block.time_s[0]), float(block.time_s[-1]))
        if ties and self.recorder:
            self.recorder.add_ties(ties)
        if step_s:
            how = f"{seconds(abs(step_s), 4)} {'forward' if step_s > 0 else 'back'}"
            message = f"the wall clock went {how}, as after a sleep; time_s does not show that"
            self.log("warning", message, clock_step_s=step_s)

    def _emit(self, event: Event) -> None:
        if self.recorder:
            self.recorder.add_event(event)
        for sink in self.sinks:
            sink.add_event(event)
