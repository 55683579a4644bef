"""One shot of the `bayes` controller: update the belief, learn the model, and choose the probe.

Lengths are in cells, times in shots, and a Ramsey wait is the phase that it gives one cell.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.jit import kernel
from atm_tracker.control.base import HEAD, KERNEL, aim
from atm_tracker.control.belief import moments, spread, weigh
from atm_tracker.control.checks import after_check, after_shot, is_check, is_wrong

CELLS_PER_S = 24
# The places in `words`, and in `floats` before the arrays.
HALF, WAITS, SHOTS, RAMSEY_SHOTS, CHECKS, WORDS = range(6)
CELL_HZ, STEP, DIFFUSION, JUMPS, EXPOSURE, DEPHASING, DEPHASING_VARIANCE, ONES = range(8)
# The chance of reading 1 without a flip and with one, then their variances and covariance.
DARK, BRIGHT, DARK_VARIANCE, BRIGHT_VARIANCE, COVARIANCE, NUMBERS = range(8, 14)

_LEAST_ERROR, _LEAST_CONTRAST = 0.01, 0.4  # of a readout that is learned
_CORE = 2 * CELLS_PER_S  # Belief further out than this is a suspected jump.
_MAX_DOUBT = 5  # ATM probes take over once that belief is this many shots' worth of jumps.


@kernel
def parts(words: Ints, floats: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Views of the waits, the cells' places, the jumps' ends, the responses, and two beliefs."""
    cells, probes = 2 * words[HALF] + 1, 2 + 3 * words[WAITS]
    places = NUMBERS + words[WAITS]
    flips = places + 2 * cells
    prior = flips + probes * (cells + 1)
    posterior = prior + 3 * cells
    return (
        floats[NUMBERS:places],
        floats[places : places + cells],
        floats[places + cells : flips],
        floats[flips:prior].reshape(probes, cells + 1),
        floats[prior:posterior].reshape(3, cells),
        floats[posterior : posterior + 9 * cells].reshape(3, 3 * cells),
    )


@kernel
def size(half: int, waits: int) -> int:
    """The length of `floats`."""
    cells = 2 * half + 1
    return NUMBERS + waits + 14 * cells + (2 + 3 * waits) * (cells + 1)


@kernel
def _learn_noise(floats: Floats, sums: tuple[float, float, float], half: int) -> None:
    """Climb the likelihood's gradient in the diffusion and the jump rate."""
    # The jump rate's score is the jumps seen less those expected.
    seen = sums[2] / sums[0] + _jump_rate(floats)
    # With too little diffusion, fast drift passes for a string of jumps, and the gradient then
    # hardly helps. So each jump raises the diffusion too, which real ones are too rare to upset.
    change = 0.1 * sums[1] / sums[0] + 0.4 * seen
    diffusion = floats[DIFFUSION] * math.exp(min(max(change, -0.5), 0.5))
    floats[DIFFUSION] = min(max(diffusion, 1e-5), (half / 4) ** 2)
    floats[JUMPS] += seen  # About the last 20 are remembered.
    floats[EXPOSURE] += 1
    if floats[JUMPS] > 20:
        floats[EXPOSURE] *= 20 / floats[JUMPS]
        floats[JUMPS] = 20
    floats[JUMPS] = max(floats[JUMPS], 0.01)


@kernel
def _jump_rate(floats: Floats) -> float:
    return float(min(max(floats[JUMPS] / floats[EXPOSURE], 1e-8), 0.01))


@kernel
def _learn_readout(floats: Floats, outcome: int, ones: float) -> None:
    """Regress the outcome on the predicted flip, with a Kalman filter over the two levels."""
    flip = (ones - floats[DARK]) / (floats[BRIGHT] - floats[DARK])
    dark = (1 - flip) * floats[DARK_VARIANCE] + flip * floats[COVARIANCE]
    bright = (1 - flip) * floats[COVARIANCE] + flip * floats[BRIGHT_VARIANCE]
    total = (1 - flip) * dark + flip * bright + ones * (1 - ones)
    floats[COVARIANCE] -= dark * bright / total
    # Each variance creeps up again, so that a drifting readout is followed.
    if floats[DARK_VARIANCE]:
        floats[DARK_VARIANCE] += 1e-6 * (0.01 - floats[DARK_VARIANCE]) - dark**2 / total
        level = floats[DARK] + dark * (outcome - ones) / total
        floats[DARK] = max(min(level, floats[BRIGHT] - _LEAST_CONTRAST), _LEAST_ERROR)
    if floats[BRIGHT_VARIANCE]:
        floats[BRIGHT_VARIANCE] += 1e-6 * (0.01 - floats[BRIGHT_VARIANCE]) - bright**2 / total
        level = floats[BRIGHT] + bright * (outcome - ones) / total
        floats[BRIGHT] = min(max(level, floats[DARK] + _LEAST_CONTRAST), 1 - _LEAST_ERROR)


@kernel
def _learn_dephasing(floats: Floats, outcome: int, ones: float, wait: float) -> None:
    """A check reads the crest of the fringe, whose height falls as exp(−dephasing × wait)."""
    slope = -wait * (ones - (floats[DARK] + floats[BRIGHT]) / 2)
    variance = floats[DEPHASING_VARIANCE]
    gain = variance * slope / (variance * slope**2 + ones * (1 - ones))
    floats[DEPHASING] = min(max(floats[DEPHASING] + gain * (outcome - ones), 0.0), 15.0)
    drift = 0.01 * (0.3 + floats[DEPHASING])
    floats[DEPHASING_VARIANCE] = variance * (1 - gain * slope) + drift**2


@kernel
def _choose_ramsey(words: Ints, floats: Floats, waits: Floats, p: Floats, places: Floats) -> int:
    """The Ramsey probe to play next, or 0 if it is the turn of an ATM probe."""
    low, high = words[HALF] - _CORE, words[HALF] + _CORE + 1
    doubt = moments(p[:low], places)[0] + moments(p[high:], places)[0]
    # Lopsided ATM outcomes may mean a lost qubit, and the lock test then needs every shot.
    if doubt > _MAX_DOUBT * _jump_rate(floats) or not 0.2 < floats[ONES] < 0.8:
        return 0
    # Belief on a neighbouring fringe widens this, and so calls for a shorter wait.
    _, mean, variance = moments(p[low:high], places[low:high])
    variance += mean**2
    best, most = 0, 0.0
    for index, wait in enumerate(waits):
        information = wait**2 * math.exp(-2 * floats[DEPHASING] * wait - 1.2 * wait**2 * variance)
        if information > most:
            best, most = index, information
    if words[CHECKS] < min(words[SHOTS] // 8, 200 + words[SHOTS] // 64):
        words[CHECKS] += 1
        return 4 + 3 * best
    from_edge = 4 / (CELLS_PER_S**2 + 2 * math.pi * variance)
    if most < 1.5 * from_edge:
        return 0
    words[RAMSEY_SHOTS] += 1
    return int(2 + 3 * best + words[RAMSEY_SHOTS] % 2)


@kernel
def _advance(outcome: int, head: Any, words: Ints, floats: Floats) -> None:
    head.time_s += head.period_s
    if is_check(head.schedule):
        wrong = is_wrong(head.schedule, int(outcome == head.probe))
        head.schedule = after_check(head.schedule, wrong, head.every)
        aim(head, 0)
        return
    waits, places, landing, flips, prior, posterior = parts(words, floats)
    probe, half, cells = head.probe, words[HALF], len(places)
    # The middle cell is the first at or above the carrier.
    middle = math.ceil(head.carrier * floats[STEP])
    wait = waits[(probe - 2) // 3] if probe > 1 else 0.0
    contrast = floats[BRIGHT] - floats[DARK]
    slope = contrast * math.exp(-floats[DEPHASING] * wait)
    base = floats[DARK] + (contrast - slope) / 2
    if not outcome:
        base, slope = 1 - base, -slope
    fraction = middle - head.carrier * floats[STEP]
    sums = weigh(prior, posterior, flips[probe], fraction, base, slope)

    ones = sums[0] if outcome else 1 - sums[0]
    if probe < 2:
        _learn_readout(floats, outcome, ones)
        floats[ONES] += (outcome - floats[ONES]) / 16
    elif probe % 3 == 1:
        _learn_dephasing(floats, outcome, ones, wait)
    _learn_noise(floats, sums, half)

    _, mean, variance = moments(posterior[0, cells : 2 * cells], places)
    head.carrier = min(max(round((middle + mean) / floats[STEP]), 0), head.top)
    shift = min(max(math.ceil(head.carrier * floats[STEP]) - middle, -half), half)
    spread(posterior, prior, sums, shift, floats[DIFFUSION], _jump_rate(floats), landing)
    off = middle + mean - head.carrier * floats[STEP]
    head.sigma_hz = math.ceil(floats[CELL_HZ] * math.sqrt(variance + floats[DIFFUSION] + off**2))

    words[SHOTS] += 1
    schedule = after_shot(head.schedule, head.every)
    if probe > 1:  # Only ATM shots take turns between the pulse and its mirror.
        schedule += (head.schedule & 3) - (schedule & 3)
    head.schedule = schedule
    aim(head, 0)
    if len(waits) and not is_check(schedule):
        head.probe = _choose_ramsey(words, floats, waits, prior[0], places) or head.probe


def _step(outcome: int, head: Any, own: Any, floats: Any) -> None:
    words = numba.carray(own, WORDS, np.int64)
    length = size(words[HALF], words[WAITS])
    _advance(outcome, numba.carray(head, 1, HEAD)[0], words, numba.carray(floats, length))


@cache
def compiled_step() -> Any:
    return numba.cfunc(KERNEL, cache=True, error_model="numpy")(_step)
