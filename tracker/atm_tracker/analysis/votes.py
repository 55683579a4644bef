"""The two series that every estimate rests on: the carrier, and each shot's vote.

A vote is +1 if the shot says that the qubit is above the carrier, else −1. On average it is
slope × (Larmor − carrier). So `carrier + vote / slope` is the Larmor frequency plus white noise,
whatever the controller does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.shots import CHUNK, Shots, select
from atm_tracker.analysis.survey import Span
from atm_tracker.base.arrays import Floats


class Piece(NamedTuple):
    """Shots of the pulse and its mirror, in a row. A controller's own probes cast no vote."""

    continues: bool
    time_s: Floats
    carrier_hz: Floats
    vote: Floats
    side: Floats
    """+1 for the pulse and −1 for its mirror."""
    true_hz: Floats | None


def pieces(shots: Shots, spans: list[Span], bias: float = 0.0) -> Iterator[Piece]:
    """The spans in parts of equal size. `bias` × side is taken from each vote."""
    reference_hz, held, held_from = shots.info.reference_hz, shots.read(0, 0), 0
    for start, stop in spans:
        edges = np.linspace(start, stop, -((start - stop) // CHUNK) + 1).astype(np.int64).tolist()
        for low, high in pairwise(edges):
            if high > held_from + len(held):  # One read serves many short spans.
                held, held_from = shots.read(low, low + CHUNK + 1), low
            run = select(held, slice(low - held_from, high - held_from))
            if run.probe.max() > 1:
                run = select(run, run.probe <= 1)
            if len(run):
                side = 1.0 - 2.0 * run.probe
                vote = 2.0 * (run.outcome == run.probe) - 1 - bias * side
                true_hz = None if run.larmor_hz is None else run.larmor_hz - reference_hz
                carrier_hz = run.carrier_hz - reference_hz
                yield Piece(low > start, run.time_s, carrier_hz, vote, side, true_hz)


@dataclass(frozen=True, eq=False)
class Moments:
    count: int
    mirrored: bool
    bias: float
    """An unbalanced readout pushes the votes of the two probes apart by twice this."""
    covariance: Floats
    """Of the carrier and the vote, with the bias taken out."""
    mean_step_hz: float
    square_step_hz2: float
    only_votes: bool
    """Whether the controller played no probes of its own."""
    period_s: float
    """The mean spacing of the votes, short pauses included."""
    usual_wait_s: float
    even: bool


def measure_moments(shots: Shots, spans: list[Span]) -> Moments:
    count = steps = 0
    sums, products, totals = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
    shortest_s, longest_s = np.inf, 0.0
    origin_hz, most, usual_s = None, 0, 1.0
    for piece in pieces(shots, spans):
        origin_hz = piece.carrier_hz[0] if origin_hz is None else origin_hz
        columns = np.array([piece.carrier_hz - origin_hz, piece.vote, piece.side])
        count, sums = count + len(piece.vote), sums + columns.sum(axis=1)
        products += np.einsum("in,jn->ij", columns, columns)
        step_hz, wait_s = np.abs(np.diff(piece.carrier_hz)), np.diff(piece.time_s)
        steps += len(step_hz)
        totals += step_hz.sum(), np.square(step_hz).sum(), wait_s.sum()
        shortest_s, longest_s = wait_s.min(initial=shortest_s), wait_s.max(initial=longest_s)
        if len(wait_s) > 2 * most:
            most, usual_s = len(wait_s), float(np.median(wait_s))
    covariance = products / max(count, 1) - np.outer(sums, sums) / max(count, 1) ** 2
    mirrored = bool(covariance[2, 2] > 0.1)
    bias = float(covariance[1, 2] / covariance[2, 2]) if mirrored else 0.0
    unbias = np.array([[1, 0, 0], [0, 1, -bias]])
    mean_step_hz, square_step_hz2, period_s = (totals / max(steps, 1)).tolist()
    return Moments(
        count=count,
        mirrored=mirrored,
        bias=bias,
        covariance=unbias @ covariance @ unbias.T,
        mean_step_hz=mean_step_hz,
        square_step_hz2=square_step_hz2,
        only_votes=count == sum(stop - start for start, stop in spans),
        period_s=period_s,
        usual_wait_s=usual_s,
        even=bool(longest_s <= 1.01 * shortest_s),
    )
