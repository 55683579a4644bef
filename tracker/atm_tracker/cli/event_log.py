"""Show a run's events on standard error."""

import logging
import queue
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Self

from rich.console import Console

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.status import Event
from atm_tracker.loop.tracker import Tracker


class _Events(NamedTuple):
    """A sink for events alone."""

    show: Callable[[Event], None]

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        pass

    def add_event(self, event: Event) -> None:
        self.show(event)


class EventLog(logging.Handler):
    """Prints events (all, or only faults, warnings and gaps) and logged warnings.

    It prints from a thread, because a Windows console blocks while text is selected in it.
    """

    def __init__(self, console: Console, *, troubles_only: bool = False) -> None:
        super().__init__(logging.WARNING)
        self.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
        self._console, self._troubles_only = console, troubles_only
        self._lines, self._ending = queue.Queue[str](1000), False
        self._thread = threading.Thread(target=self._work, name="event log", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        logging.getLogger().addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger().removeHandler(self)
        self._ending = True
        self._offer("")  # to wake the thread
        self._thread.join(1.0)

    def emit(self, record: logging.LogRecord) -> None:
        self._offer(self.format(record))

    def follow(self, trackers: Mapping[str, Tracker]) -> None:
        for name, tracker in trackers.items():
            tracker.add_sink(_Events(partial(self._show, f"{name}  " * (len(trackers) > 1))))

    def _show(self, whose: str, event: Event) -> None:
        label = event.data.get("state", event.kind)
        if not self._troubles_only or label in ("fault", "warning", "gap"):
            self._offer(f"{event.time_s:10.3f} s  {whose}{label}: {event.message}")

    def _offer(self, line: str) -> None:
        with suppress(queue.Full):  # The record has every event.
            self._lines.put_nowait(line)

    def _work(self) -> None:
        show = partial(self._console.print, markup=False, highlight=False, emoji=False)
        while not (self._ending and self._lines.empty()):
            with suppress(queue.Empty):
                if line := self._lines.get(timeout=1.0):
                    show(line, soft_wrap=True)
