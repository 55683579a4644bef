"""Analyse a run in which tones drive the loop's error off the straight part of the edge.

`carrier + sign / slope` then understates the tones, and turns some of their power into noise. So
a filter that knows the edge's shape predicts the tones, and its prediction takes the carrier's
place. What is left of the error is small, and the linear analysis holds again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from atm_tracker.analysis.kalman.filter import Filtered, Inputs, forward, start
from atm_tracker.analysis.kalman.process import Picture, read_inputs
from atm_tracker.analysis.results import Estimate
from atm_tracker.analysis.shots.series import Piece, Series
from atm_tracker.base.arrays import Floats

WIDTH_ERROR = 0.05  # relative: the edge is not quite an error function
_SETTLING = 256  # shots


def piece_inputs(piece: Piece, bias: float) -> Inputs:
    """With the piece's own carrier, from which a fluctuator's steps may have been taken."""
    inputs = read_inputs(piece.run, bias)
    played_hz = piece.carrier_hz + (inputs.played_hz - inputs.carrier_hz)
    sign = np.where(piece.usable, inputs.sign, np.nan)
    return inputs._replace(carrier_hz=piece.carrier_hz, played_hz=played_hz, sign=sign)


@dataclass
class Predicted:
    """A series with the filter's prediction for a carrier, and its scores for signs."""

    series: Series
    picture: Picture
    bias: float
    sample: Inputs
    slope: float = field(init=False)
    """Of these signs, which are scaled to a variance of 1."""
    error_hz2: Estimate = field(init=False)
    """The variance of Larmor − carrier, for the true carrier."""
    shift_hz2: float = field(init=False)
    """By which the Larmor frequency's variance exceeds the true carrier's."""

    def __post_init__(self) -> None:
        variances, settled = [], slice(_SETTLING, None)
        for scale in (1 + WIDTH_ERROR, 1.0):
            found = self._filter(replace(self.picture, blur_hz=scale * self.picture.blur_hz))
            lag_hz = (found.mean_hz - self.sample.carrier_hz)[settled]
            unknown_hz2 = float(found.variance_hz2[settled].mean()) + self.picture.process()[1]
            variances.append(float(lag_hz.var()) + unknown_hz2)
        wide, best = variances
        self.slope = math.sqrt(found.information[settled].mean())
        self.error_hz2 = Estimate(best, math.hypot(wide - best, 0.3 * unknown_hz2, 0.07 * best))
        self.shift_hz2 = best + 2 * float(np.cov(self.sample.carrier_hz[settled], lag_hz)[0, 1])

    def pieces(self) -> Iterator[Piece]:
        process, _ = self.picture.process()
        state: tuple[Floats, Floats] | None = None
        for piece in self.series.pieces():
            inputs = piece_inputs(piece, self.bias)
            if state is None or not piece.continues:
                state = start(process, inputs)
            found = forward(process, inputs, *state, False)
            yield piece._replace(carrier_hz=found.mean_hz, sign=found.score / self.slope)

    def _filter(self, picture: Picture) -> Filtered:
        process, _ = picture.process()
        return forward(process, self.sample, *start(process, self.sample), False)
