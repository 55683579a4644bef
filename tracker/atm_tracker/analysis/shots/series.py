"""The two series that every estimate rests on: the carrier, and each shot's sign.

A sign is +1 if the shot says that the qubit is above the carrier, else −1. On the edge its mean is
slope × (Larmor − carrier). So `carrier + sign / slope` is the Larmor frequency plus white noise,
whatever the controller does. A shot that was not played on the edge keeps its place in time, with
a sign of 0.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.shots.reader import CHUNK, Shots
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.record.run import Run

Span = tuple[int, int]


class Bridge(NamedTuple):
    """Positions across which the carrier is interpolated, after a step is taken out of it."""

    start: int
    stop: int
    step_hz: float


class Piece(NamedTuple):
    """Confirmed shots in a row. Frequencies are offsets from the run's reference."""

    continues: bool
    run: Run
    carrier_hz: Floats
    sign: Floats
    side: Floats
    """+1 for the pulse on the edge, −1 for its mirror, and 0 for any other shot."""
    true_hz: Floats | None
    usable: Bools
    """False on a bridge."""


def on_edge(run: Run) -> Bools:
    """The shots of the pulse and its mirror that were played at the estimate."""
    return np.asarray((run.probe <= 1) & ~run.check & (run.played_hz == run.carrier_hz))


def signs(run: Run, used: Bools) -> Floats:
    """Zero where not `used`."""
    return np.asarray((2 * (run.outcome == run.probe).view(np.int8) - 1) * used, dtype=np.float64)


@dataclass(frozen=True)
class Series:
    """These spans of the shots, to be read as often as needed."""

    shots: Shots
    spans: list[Span]
    bridges: list[Bridge]

    def pieces(self, bias: float = 0.0, share: float = 1.0) -> Iterator[Piece]:
        """The spans in parts. `bias` × side is taken from each sign, and it is divided by `share`.

        With the share of shots that are on the edge, the mean sign keeps the edge's slope.
        """
        shots, held, held_from = self.shots, self.shots.read(0, 0), 0
        starts, stops = [one.start for one in self.bridges], [one.stop for one in self.bridges]
        stairs_hz = shots.info.reference_hz + np.cumsum([0, *(one.step_hz for one in self.bridges)])
        for start, stop in self.spans:
            parts = -((start - stop) // CHUNK)
            for low, high in pairwise(np.linspace(start, stop, parts + 1).astype(int).tolist()):
                if high > held_from + len(held):  # One read serves many short spans.
                    held, held_from = shots.read(low, low + CHUNK + 1), low
                run = held[low - held_from : high - held_from]
                first, last = bisect_right(stops, low), bisect_left(starts, high)
                holes = np.clip(np.array([starts[first:last], stops[first:last]]).T - low, 0, None)
                usable = np.ones(len(run), dtype=bool)
                for hole in holes:
                    usable[slice(*hole)] = False
                used = on_edge(run) & usable
                side = ((1 - 2 * (run.probe & 1).view(np.int8)) * used).astype(np.float64)
                sign = signs(run, used)
                if bias or share != 1:
                    sign -= bias * side
                    sign *= 1 / share
                carrier_hz = _bridged(run.carrier_hz, holes, stairs_hz[first:])
                true_hz = run.larmor_hz
                if true_hz is not None:
                    true_hz = _bridged(true_hz, holes, stairs_hz[first:])
                yield Piece(low > start, run, carrier_hz, sign, side, true_hz, usable)


def _bridged(values_hz: Floats, holes: Floats, stairs_hz: Floats) -> Floats:
    """Less the stair that holds before each hole, and with a straight line across the hole."""
    if not len(holes):
        return np.asarray(values_hz - stairs_hz[0])
    size = len(values_hz)
    lengths = np.diff([0, *holes[:, 0], size])
    level_hz = np.asarray(values_hz - np.repeat(stairs_hz[: len(holes) + 1], lengths))
    for start, stop in holes.tolist():
        ends_hz = [level_hz[at] for at in (start - 1, stop) if 0 <= at < size] or [level_hz[-1]]
        hole = level_hz[start:stop]
        hole[:] = np.linspace(ends_hz[0], ends_hz[-1], len(hole))
    return level_hz
