"""Sums over a series: its variances, its steps, its timing and its check shots."""

from dataclasses import dataclass

import numpy as np

from atm_tracker.analysis.shots.checks import Checks, CheckTally
from atm_tracker.analysis.shots.series import Series
from atm_tracker.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    count: int
    """Of shots on the edge."""
    share: float
    """Their share of all shots."""
    mirrored: bool
    bias: float
    """An unbalanced readout pushes the signs of the two probes apart by twice this."""
    covariance: Floats
    """Of the carrier and the sign, with the bias taken out and the sign divided by `share`."""
    mean_step_hz: float
    """After a shot on the edge, in the direction of its sign."""
    square_step_hz2: float
    own_probes: bool
    """Whether the controller played any."""
    period_s: float
    """The mean spacing of all shots, short pauses included."""
    usual_wait_s: float
    even: bool
    checks: Checks | None


def measure_moments(series: Series, ideal_hz: float) -> Moments:
    """`ideal_hz` is the pulse's S, by which near check shots are told from far ones."""
    slots = usable = waits = steps = most = 0
    sums, products, totals = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
    shortest_s, longest_s, usual_s = np.inf, 0.0, 1.0
    origin_hz, own_probes = None, False
    tally = CheckTally(ideal_hz, sum(stop - start for start, stop in series.spans))
    for piece in series.pieces():
        origin_hz = piece.carrier_hz[0] if origin_hz is None else origin_hz
        columns = (piece.carrier_hz - origin_hz, piece.sign, piece.side)
        slots, usable = slots + len(piece.sign), usable + int(np.count_nonzero(piece.usable))
        sums += [column.sum() for column in columns]
        products += [[one @ other for other in columns] for one in columns]
        step_hz, wait_s = np.diff(piece.carrier_hz) * piece.sign[:-1], np.diff(piece.run.time_s)
        steps, waits = steps + int(np.count_nonzero(piece.sign[:-1] != 0)), waits + len(wait_s)
        totals += step_hz.sum(), step_hz @ step_hz, wait_s.sum()
        shortest_s, longest_s = wait_s.min(initial=shortest_s), wait_s.max(initial=longest_s)
        if len(wait_s) > 2 * most:
            most, usual_s = len(wait_s), float(np.median(wait_s[: 2**15]))
        own_probes |= bool(piece.run.probe.max() > 1)
        tally.add(piece.run, piece.usable)
    count = round(products[2, 2])
    share, mean_side = max(count, 1) / max(usable, 1), sums[2] / max(count, 1)
    mirrored = bool(count and mean_side**2 < 0.9)
    bias = (products[1, 2] - sums[1] * mean_side) / count / (1 - mean_side**2) if mirrored else 0.0
    covariance = products / max(slots, 1) - np.outer(sums, sums) / max(slots, 1) ** 2
    unbias = np.array([[1, 0, 0], [0, 1 / share, -bias / share]])
    return Moments(
        count=count,
        share=float(share),
        mirrored=mirrored,
        bias=float(bias),
        covariance=unbias @ covariance @ unbias.T,
        mean_step_hz=max(float(totals[0] / max(steps, 1)), 0),
        square_step_hz2=float(totals[1] / max(steps, 1)),
        own_probes=own_probes,
        period_s=float(totals[2] / waits) if waits else 1.0,
        usual_wait_s=usual_s,
        even=bool(longest_s <= 1.01 * shortest_s),
        checks=tally.result(),
    )
