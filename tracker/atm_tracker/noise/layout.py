"""How the filter and its shots are laid out in arrays, which numba takes faster than records."""

from typing import NamedTuple

from atm_tracker.base.arrays import Floats

TERMS, KNOTS = 9, 5
"""Every second term has a parameter, and those between take the mean of their two neighbours."""
SLOWEST = TERMS - 1
# The parameters. All but the readout's two chances of reading 1 are logarithms.
WANDER, SLIP, BLUR, DEPHASING, DARK, BRIGHT, PARAMETERS = range(KNOTS, KNOTS + 7)
RESTLESS, COPIES = BLUR + 1, BLUR + 2
"""The filter itself, a copy for each parameter before `BLUR`, and one with restless tones."""
# The rows of `Filter.learned`, which ends with the parameters' covariance.
VALUE, LEAST, MOST, DRIFT, FIRST_VARIANCE, USED, COVARIANCE = range(7)
# The entries of `Filter.scalars`.
TIME, SHOTS, LOG_LIKELIHOOD, WANDERING, ASTRAY, ABOVE, BELOW, JUMPS, SCALARS = range(9)
# A row of `Filter.probes`. One with no `FRINGE`, in rad/Hz, is an edge that rises with `SIDE`.
SIDE, OFFSET, FRINGE, MIDDLE, PROBE_FIELDS = range(5)
# The rows of `Filter.work`. The first is constant.
RATE, DECAY, DIFFUSED, SHARED, GRADIENT, PULL, WORK_ROWS = range(7)
WORK_COLUMNS = 40
# A row of shots. `FRESH` marks the first after a search or a loss. `take` fills in the last two.
AT, PLAYED, CARRIER, PROBE, OUTCOME, FRESH, SCORE, EXPECTED, SHOT_FIELDS = range(9)


class Filter(NamedTuple):
    mean: Floats
    """By copy and state, in Hz from a reference. One more copy at the end is for looking ahead."""
    covariance: Floats
    """The terms' rows are not kept up in the tones' columns: `symmetric` fills those in."""
    strengths: Floats
    """By copy: each term's diffusion, and then the tones' wander and slip."""
    work: Floats
    learned: Floats
    scalars: Floats
    probes: Floats

    def symmetric(self, copy: int | slice = slice(None)) -> Floats:
        """The covariance of these copies."""
        covariance = self.covariance[copy]
        covariance[..., :TERMS, TERMS:] = covariance[..., TERMS:, :TERMS].swapaxes(-1, -2)
        return covariance

    def copy(self) -> "Filter":
        return Filter(*(array.copy() for array in self))
