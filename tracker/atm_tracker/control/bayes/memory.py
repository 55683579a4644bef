"""All that `bayes` remembers, as one numpy record in `State.private`.

Frequencies are in cells of S/24, times in shot periods, and rates of turn in radians a period.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba.extending import register_jitable

from atm_tracker.control.base import State

Fields: TypeAlias = Any
"""One of the records below. Its fields are attributes."""

CELLS_PER_S = 24  # a cell is then finer than the least error on a walk of S/150 a shot
MAX_HALF = 512  # cells either side of the estimate: the cost of a shot grows with them
MAX_CELLS = 2 * MAX_HALF + 1
MAX_WAITS = 7  # Ramsey waits a factor √2 apart, so three octaves
MAX_TONES = 8  # the Kalman filter's cost grows as the square of their number
MAX_HISTORY = 2**15  # shots in one search for tones

PINK_TIMES = 0.9 * 8.0 ** np.arange(5)
"""Relaxation times of the terms whose sum is 1/f noise. The first reaches half the shot rate."""
# The Kalman filter's states: the walk, the 1/f terms, and three for each tone.
WALK, PINK, TONES = 0, 1, 1 + len(PINK_TIMES)
COSINE, SINE, TURN, PER_TONE = range(4)
MAX_STATES = TONES + PER_TONE * MAX_TONES
# Its sources of noise, whose strengths it learns: the walk, all of 1/f, and each tone's wander.
WANDER = 2
MAX_SOURCES = WANDER + MAX_TONES


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def _floats(*shape: int) -> np.dtype[np.void]:
    return np.dtype((float, shape))


_SETUP = _record(
    cell_hz=float,
    step=float,  # of the back end's grid
    rungs=np.int64,  # of the ladder of Ramsey waits
    waits=_floats(MAX_WAITS),  # the phase that each gives one cell of detuning
    # Each probe's flip probability at whole cells. It is twice as wide as the belief, since a
    # check shot is played beside the estimate.
    flips=_floats(2 + 3 * MAX_WAITS, 2 * MAX_CELLS + 1),
)
_BELIEF = _record(
    half=np.int64,
    middle=float,  # where the middle cell lies on the back end's grid
    places=_floats(MAX_CELLS),
    landing=_floats(MAX_CELLS),  # where a jump ends
    prior=_floats(3, MAX_CELLS),
    posterior=_floats(3, 3 * MAX_CELLS),  # padded with zeros, for the window to move into
    diffusion=float,  # the variance of one period's drift
    jumps=float,  # seen in the last `exposure` periods
    exposure=float,
)
_KALMAN = _record(
    tones=np.int64,
    means=_floats(MAX_STATES),
    covariance=_floats(MAX_STATES, MAX_STATES),
    with_sum=_floats(MAX_STATES),  # each state's covariance with the Larmor frequency
    frequency=float,  # the Larmor frequency's mean and variance
    variance=float,
    noise=_floats(MAX_SOURCES),
    noise_covariance=_floats(2, 2),  # of ln(noise), for the walk and 1/f
    by_gain=_floats(MAX_SOURCES, MAX_STATES),  # d mean / d ln(gain), for each source
    probation=np.dtype((np.int64, MAX_TONES)),  # shots until a tone has to have shown itself
)
_HISTORY = _record(
    shots=np.int64,
    time=_floats(MAX_HISTORY),
    score=_floats(MAX_HISTORY),  # d ln(likelihood) / d frequency
    unsettled=np.int64,  # shots until the list of tones counts as complete
    gain=float,  # the sum of the filter's gain over these shots
)
_READOUT = _record(
    dark=float,  # the chance of reading 1 without a flip
    bright=float,  # and with one
    dark_variance=float,
    bright_variance=float,
    covariance=float,
)
_LEARNED = _record(value=float, variance=float)
MEMORY = _record(
    setup=_SETUP,
    belief=_BELIEF,
    kalman=_KALMAN,
    history=_HISTORY,
    readout=_READOUT,
    sharpness=_LEARNED,  # ln of the edge's real slope over the computed one
    dephasing=_LEARNED,  # a fringe's contrast is exp(−dephasing × wait)
    blur=_LEARNED,  # the same for the belief, which also has to put fast noise there
    peak=float,  # the belief's mass around the Kalman filter's frequency
    ahead=float,  # that frequency, less the mean of that mass
    agreement=float,  # these two say how far to trust the Kalman filter over the belief
    difference=float,
    ones=float,  # the recent share among ATM shots on the edge
    time=float,  # that the filters have been carried to, or NaN before the first shot
    spacing=float,  # the usual time between shots
    paused=float,  # the recent shots' mean pause, in usual spacings
    placed=np.int64,  # whether the filters have been put on the carrier that tracking starts from
    shots=np.int64,
    ramsey_shots=np.int64,
    crest_shots=np.int64,
)


def recall(state: State) -> Fields:
    """A view of the state's memory, through which it can be changed."""
    return state.private.view(np.recarray)[0]


F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def compiled(function: F) -> F:
    """A part of the step, and cached only with it. Sums vectorise only if they may be reordered."""
    return cast(F, register_jitable(_nrt=False, **_OPTIONS)(function))


def allocating(function: F) -> F:
    """The same, for a part that makes arrays. Counting their references slows the compiler."""
    return cast(F, register_jitable(_nrt=True, **_OPTIONS)(function))
