"""Qubits on one drive line: where each may search, and how close two may come."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

from atm_tracker.base.errors import InputError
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
    """`carrier_hz` gives a qubit's last good carrier by name."""

    def __init__(
        self,
        qubits: Mapping[str, Config],
        carrier_hz: Callable[[str], float],
        on_one_line: Callable[[Config, Config], bool] = share_line,
    ) -> None:
        self._carrier_hz, self._of = carrier_hz, dict[str, list[str]]()
        for name, other in permutations(qubits, 2):
            if on_one_line(qubits[name], qubits[other]):
                self._of.setdefault(name, []).append(other)
        self._reach_hz = {name: qubits[name].pulse.probe().extent_hz for name in self._of}
        self._warned = set[tuple[str, str]]()

    def limits(self, name: str) -> Limits:
        """Halfway to the next qubit on each side, and never within the probe's reach of it."""
        own_hz, below, above = self._carrier_hz(name), [], []
        for other in self._of.get(name, ()):
            other_hz = self._carrier_hz(other)
            clear_hz = max(abs(other_hz - own_hz) / 2, self._reach_hz[name])
            if other_hz <= own_hz:
                below.append(Limit(other_hz + clear_hz, other))
            else:
                above.append(Limit(other_hz - clear_hz, other))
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


def alone(config: Config, qubit: str) -> Config:
    """One qubit's config, for measuring it by itself: `loop.band` ends short of its neighbours."""
    qubits, own = config.qubits, config.one(qubit)
    if not qubits:
        return own
    neighbours = Neighbours(qubits, lambda name: qubits[name].loop.carrier_hz)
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
