"""Show a run's events on standard error."""

from rich.console import Console

from atm_tracker.arrays import Bools
from atm_tracker.backend import Block
from atm_tracker.status import Event


class EventLog:
    """A sink that prints events: all, or only faults, warnings and gaps."""

    def __init__(self, console: Console, *, troubles_only: bool = False) -> None:
        self._console, self._troubles_only = console, troubles_only

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        pass

    def add_event(self, event: Event) -> None:
        label = event.data.get("state", event.kind)
        if not self._troubles_only or label in ("fault", "warning", "gap"):
            line = f"{event.time_s:10.3f} s  {label}: {event.message}"
            self._console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
