"""Several qubits, each on a sequencer of its own."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING

from atm_tracker.backends.group import BackendGroup
from atm_tracker.config import Config
from atm_tracker.config.group import take_turns

if TYPE_CHECKING:
    from atm_drivers.zurich.backend import ZurichBackend

_TURN_S = 0.01
_LONGEST_NAP_S = 0.005


class ZurichGroup(BackendGroup):
    """The sequencers have no common start. So qubits that share something take turns in blocks."""

    def __init__(
        self, qubits: Mapping[str, Config], open_one: Callable[[Config], "ZurichBackend"]
    ) -> None:
        self._members: dict[str, ZurichBackend] = {}
        with ExitStack() as opened:
            for name, config in qubits.items():
                self._members[name] = open_one(config)
                opened.callback(self._members[name].close)
            opened.pop_all()
        super().__init__(self._members)
        first = next(iter(self._members.values()))
        self._timer = first.timer
        for names in take_turns(qubits):
            for name in names:
                member = self._members[name]
                member.opened_s, member.waits = first.opened_s, False
                member.rivals = [self._members[other] for other in names if other != name]
                if member.rivals:
                    member.play_in_blocks(_TURN_S)

    def end_round(self, shots: int) -> None:
        due_s = [time_s for each in self._members.values() if (time_s := each.due_s()) is not None]
        if not due_s:
            super().end_round(shots)
        elif not shots:
            self._timer.sleep_until(min(*due_s, self._timer.now_s() + _LONGEST_NAP_S))
