"""The two passes of the grid filter: weigh the belief by an outcome, and let it spread.

A belief has three rows over the cells. The first is the probability. The others are its
derivatives by the logarithms of the diffusion and of the jump rate, from which the filter gets the
gradient of each outcome's likelihood (recursive maximum likelihood). Lengths are in cells.
"""

import math
from typing import cast

import numba

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import F


def _vectorised(function: F) -> F:
    """Sums vectorise only if they may be reordered.

    Each loop also indexes slices from zero: the check for a negative offset would stop it too.
    """
    return cast(F, numba.njit(cache=True, fastmath=True, error_model="numpy")(function))


@_vectorised
def weigh(
    prior: Floats, posterior: Floats, flips: Floats, fraction: float, base: float, slope: float
) -> tuple[float, float, float]:
    """Multiply by the likelihood `base + slope * flip`, into the middle of `posterior`.

    `flips` is read `fraction` of a cell to the right. Returns the sum of each row: the chance of
    the outcome, and its two derivatives.
    """
    cells = prior.shape[1]
    pad = (posterior.shape[1] - cells) // 2
    p, by_diffusion, by_jumps = posterior[0, pad:], posterior[1, pad:], posterior[2, pad:]
    left, right, next_flips = slope * (1 - fraction), slope * fraction, flips[1:]
    chance = diffusion = jumps = 0.0
    for cell in range(cells):
        likelihood = base + left * flips[cell] + right * next_flips[cell]
        p[cell] = weighed = prior[0, cell] * likelihood
        chance += weighed
        by_diffusion[cell] = weighed = prior[1, cell] * likelihood
        diffusion += weighed
        by_jumps[cell] = weighed = prior[2, cell] * likelihood
        jumps += weighed
    return chance, diffusion, jumps


@_vectorised
def moments(p: Floats, places: Floats) -> tuple[float, float, float]:
    """The mass, the mean and the variance."""
    mass = first = second = 0.0
    for cell in range(len(p)):
        mass += p[cell]
        first += p[cell] * places[cell]
        second += p[cell] * places[cell] * places[cell]
    mean = first / mass
    return mass, mean, max(second / mass - mean * mean, 0.0)


@_vectorised
def spread(
    posterior: Floats,
    prior: Floats,
    sums: tuple[float, float, float],
    shift: int,
    diffusion: float,
    jump_rate: float,
    landing: Floats,
) -> None:
    """Normalise by the `sums` of `weigh`, move the window by `shift`, diffuse, and jump.

    `diffusion` is the variance of one shot's drift, and `landing` is where a jump ends.
    """
    cells = prior.shape[1]
    start = (posterior.shape[1] - cells) // 2 + shift
    # Five taps give any variance. Their two distances share no factor, so that all cells mix.
    far = math.ceil(0.5 + math.sqrt(max(2 * diffusion - 0.25, 0.01)))
    near, kept = far - 1, (1 - jump_rate) / sums[0]
    side = kept * diffusion / (2 * (near**2 + far**2))
    for row in range(3):
        old, new = posterior[row], prior[row]
        a, b, middle = old[start - far :], old[start - near :], old[start:]
        c, d = old[start + near :], old[start + far :]
        for cell in range(cells):
            new[cell] = (kept - 4 * side) * middle[cell] + side * (
                a[cell] + b[cell] + c[cell] + d[cell]
            )
    unmoved, p, by_diffusion, by_jumps = posterior[0, start:], prior[0], prior[1], prior[2]
    diffusion_score, jump_score = sums[1] / sums[0], sums[2] / sums[0]
    jump_odds = jump_rate / (1 - jump_rate)
    for cell in range(cells):
        drifted, landed = p[cell], jump_rate * landing[cell]
        p[cell] = drifted + landed
        by_diffusion[cell] += (1 - diffusion_score) * drifted - kept * unmoved[cell]
        by_jumps[cell] += landed - (jump_odds + jump_score) * drifted
