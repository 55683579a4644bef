"""Qubits on one drive line: where each may search, and how close two may come."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

from atm_tracker.base.errors import InputError
from atm_tracker.base.status import Status
from atm_tracker.base.units import hz
from atm_tracker.config import Config
from atm_tracker.config.group import share_line

_PARTED = 1.2  # × the least spacing, before two that came too close are warned of again


class Limit(NamedTuple):
    """The carrier beyond which a search would come too close to a neighbour."""

    frequency_hz: float
    neighbour: str


Limits = tuple[Limit | None, Limit | None]
"""Below and above."""


class Neighbours:
    """`status` gives a qubit's status by name. Without it, each is at its `loop.carrier`."""

    def __init__(
        self,
        qubits: Mapping[str, Config],
        status: Callable[[str], Status] | None = None,
        on_one_line: Callable[[Config, Config], bool] = share_line,
    ) -> None:
        self._qubits, self._status, self._of = qubits, status, dict[str, list[str]]()
        for name, other in permutations(qubits, 2):
            if on_one_line(qubits[name], qubits[other]):
                self._of.setdefault(name, []).append(other)
        self._reach_hz = {name: qubits[name].pulse.probe().extent_hz for name in self._of}
        self._warned = set[tuple[str, str]]()
        self._searching: dict[str, tuple[int, float]] = {}  # after so many locked shots, since when

    def limits(self, name: str) -> Limits:
        """Halfway to the next qubit on each side, and never within the probe's reach of it.

        A jump may have moved both. So until a neighbour is accounted for, whatever lies within its
        `lock.window` may be that neighbour, and only this qubit's own place is left to search.
        """
        own_hz, below, above = self._carrier_hz(name), [], []
        for other in self._of.get(name, ()):
            other_hz = self._carrier_hz(other)
            apart_hz, reach_hz = abs(other_hz - own_hz), self._reach_hz[name]
            clear_hz, whose = max(apart_hz / 2, reach_hz), other
            if not self._accounted_for(other, name):
                window_hz = self._qubits[other].lock.window_hz
                clear_hz = max(clear_hz, min(window_hz, apart_hz - reach_hz / 2))
                whose += ", whose lock is not confirmed"
            if other_hz <= own_hz:
                below.append(Limit(other_hz + clear_hz, whose))
            else:
                above.append(Limit(other_hz - clear_hz, whose))
        return max(below, default=None), min(above, default=None)

    def warnings(self) -> Iterator[tuple[str, str]]:
        """A name and a message for each qubit that has newly come too close to another."""
        now_hz = {name: self._carrier_hz(name) for name in self._of}
        for name, others in self._of.items():
            for other in others:
                apart_hz = abs(now_hz[name] - now_hz[other])
                least_hz = 2 * max(self._reach_hz[name], self._reach_hz[other])
                if apart_hz > _PARTED * least_hz:
                    self._warned.discard((name, other))
                elif apart_hz < least_hz and (name, other) not in self._warned:
                    self._warned.add((name, other))
                    message = (
                        f"{name} and {other} share a drive line and are {hz(apart_hz, 3)} apart. "
                        f"Their pulses need {hz(least_hz, 3)} or more: any closer, and one may "
                        "flip the other, or be taken for it"
                    )
                    yield name, message

    def _carrier_hz(self, name: str) -> float:
        return self._status(name).carrier_hz if self._status else self._qubits[name].loop.carrier_hz

    def _accounted_for(self, other: str, searcher: str) -> bool:
        """Whether `other` is locked, and confirmed to have been so since the search began."""
        if self._status is None:
            return True
        own, status = self._status(searcher), self._status(other)
        if self._searching.get(searcher, (-1,))[0] != own.locked_shots:
            self._searching[searcher] = own.locked_shots, own.time_s
        unconfirmed = status.shots - (status.confirmed_to or 0)
        confirmed_s = status.time_s - unconfirmed / self._qubits[other].loop.shot_rate_hz
        return status.last_shot_locked and confirmed_s >= self._searching[searcher][1]


def alone(config: Config, qubit: str) -> Config:
    """One qubit's config, for measuring it by itself: `loop.band` ends short of its neighbours."""
    qubits, own = config.qubits, config.one(qubit)
    if not qubits:
        return own
    neighbours = Neighbours(qubits)
    for name, message in neighbours.warnings():
        if name == qubit:
            raise InputError(f"loop.carrier: {message}.")
    below, above = neighbours.limits(qubit)
    if not (below or above):
        return own
    grid = own.grid()
    low_hz = max(grid.low_hz, below.frequency_hz if below else 0)
    high_hz = min(grid.to_hz(grid.top), above.frequency_hz if above else math.inf)
    return own.replace({"loop.band": [hz(low_hz, None), hz(high_hz, None)]})
