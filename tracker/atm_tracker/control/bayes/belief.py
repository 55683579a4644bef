"""The grid filter: a probability for each cell, under a model of diffusion and jumps.

A belief has three rows over the cells. The first is the probability. The others are its
derivatives by the logarithms of the diffusion and of the jump rate, from which the filter gets the
gradient of each outcome's likelihood (recursive maximum likelihood).

Loops index slices from zero, since the check for a negative index would keep them from vectorising.
"""

import math

from atm_tracker.base.arrays import Floats
from atm_tracker.control.bayes.memory import MAX_CELLS, Fields, compiled

Sums = tuple[float, float, float]
"""The chance of an outcome, and its two derivatives."""

_LEARNING_RATE = 0.1  # the diffusion then adapts in some 20 of the filter's own time constants
_RAISE_PER_JUMP = 0.4  # in ln(diffusion)
_MAX_CHANGE = 0.5  # in ln(diffusion) in one shot, beyond which the gradient means nothing
_LEAST_DIFFUSION = 1e-5  # the belief is then narrower than a cell
_REMEMBERED_JUMPS = 20  # which gives their rate to about 20 %
_LEAST_JUMPS, _LEAST_RATE = 0.01, 1e-8  # so that a first jump is believed after a dozen shots
_MOST_RATE = 0.01  # finding a jump takes about ten shots, so more cannot be told from diffusion
_MAX_PASSES = 16  # of five taps each, which is as good as a Gaussian


@compiled
def weigh(belief: Fields, flips: Floats, fraction: float, base: float, slope: float) -> Sums:
    """Multiply the prior by `base + slope * flip`, with `flips` read `fraction` of a cell on."""
    prior, posterior = belief.prior, belief.posterior
    p, by_diffusion = posterior[0, MAX_CELLS:], posterior[1, MAX_CELLS:]
    by_jumps, next_flips = posterior[2, MAX_CELLS:], flips[1:]
    left, right = slope * (1 - fraction), slope * fraction
    chance = diffusion = jumps = 0.0
    for cell in range(2 * belief.half + 1):
        likelihood = base + left * flips[cell] + right * next_flips[cell]
        p[cell] = weighed = prior[0, cell] * likelihood
        chance += weighed
        by_diffusion[cell] = weighed = prior[1, cell] * likelihood
        diffusion += weighed
        by_jumps[cell] = weighed = prior[2, cell] * likelihood
        jumps += weighed
    return chance, diffusion, jumps


@compiled
def moments(belief: Fields, centre: float, reach: float) -> tuple[float, float, float]:
    """The prior's mass within `reach` of `centre`, and its mean and variance there."""
    cells, place = 2 * belief.half + 1, centre - belief.middle + belief.half
    low = int(min(max(place - reach + 0.5, 0), cells))
    high = int(min(max(place + reach + 1.5, 0), cells))
    p, places = belief.prior[0, low:high], belief.places[low:high]
    mass, first, second = 1e-300, 0.0, 0.0
    for cell in range(len(p)):
        mass += p[cell]
        first += p[cell] * places[cell]
        second += p[cell] * places[cell] * places[cell]
    mean = first / mass
    return mass, belief.middle + mean, max(second / mass - mean * mean, 0.0)


@compiled
def spread(belief: Fields, sums: Sums, centre: float, diffusion: float, jump_rate: float) -> None:
    """From posterior to prior: normalise, move the window to `centre`, diffuse, and jump."""
    posterior, prior, cells = belief.posterior, belief.prior, 2 * belief.half + 1
    shift = round(min(max(centre - belief.middle, -belief.half), belief.half))
    belief.middle += shift
    start = MAX_CELLS + shift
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
    jump_odds, landing = jump_rate / (1 - jump_rate), belief.landing
    for cell in range(cells):
        drifted, landed = p[cell], jump_rate * landing[cell]
        p[cell] = drifted + landed
        by_diffusion[cell] += (1 - diffusion_score) * drifted - kept * unmoved[cell]
        by_jumps[cell] += landed - (jump_odds + jump_score) * drifted


@compiled
def idle(belief: Fields, periods: float, added_variance: float) -> None:
    """Let time pass with no shot. `added_variance` is what a better model expects of it."""
    variance = moments(belief, belief.middle, belief.half)[2]
    diffusion = min(added_variance, _most_diffusion(belief))
    passes = int(min(1 + 2 * diffusion / (variance + 1), _MAX_PASSES))
    jumped = min(jump_rate(belief) * periods, 0.5) / passes
    for _ in range(passes):
        sums = weigh(belief, belief.posterior[0], 0.0, 1.0, 0.0)
        spread(belief, sums, belief.middle, diffusion / passes, jumped)
    belief.exposure += periods


@compiled
def learn(belief: Fields, sums: Sums) -> None:
    """Climb the likelihood's gradient in the diffusion and the jump rate."""
    # The jump rate's score is the jumps seen less those expected.
    seen = sums[2] / sums[0] + jump_rate(belief)
    # With too little diffusion, fast drift passes for a string of jumps, and the gradient then
    # hardly helps. So each jump raises the diffusion too, which real ones are too rare to upset.
    change = _LEARNING_RATE * sums[1] / sums[0] + _RAISE_PER_JUMP * seen
    diffusion = belief.diffusion * math.exp(min(max(change, -_MAX_CHANGE), _MAX_CHANGE))
    belief.diffusion = min(max(diffusion, _LEAST_DIFFUSION), _most_diffusion(belief))
    belief.jumps += seen
    belief.exposure += 1
    if belief.jumps > _REMEMBERED_JUMPS:
        belief.exposure *= _REMEMBERED_JUMPS / belief.jumps
        belief.jumps = _REMEMBERED_JUMPS
    belief.jumps = max(belief.jumps, _LEAST_JUMPS)


@compiled
def jump_rate(belief: Fields) -> float:
    return float(min(max(belief.jumps / belief.exposure, _LEAST_RATE), _MOST_RATE))


@compiled
def _most_diffusion(belief: Fields) -> float:
    """Four standard deviations then fill the window, and the taps stay inside the padding."""
    return float((belief.half / 4) ** 2)
