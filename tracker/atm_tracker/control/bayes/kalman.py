"""The Kalman filter: the Larmor frequency as the sum of a walk, 1/f noise and tones.

After each outcome it is the Gaussian with the exact posterior's mean and variance. A tone is a
turning phasor and its rate of turn, so the filter is an extended one. The strength of each source
of noise is right when outcomes no longer tend to agree with that source's past corrections.
"""

import math

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.control.bayes.memory import (
    COSINE,
    PER_TONE,
    PINK,
    PINK_TIMES,
    SINE,
    TONES,
    TURN,
    WALK,
    WANDER,
    Fields,
    compiled,
)

_PINK_DECAYS = np.exp(-1 / PINK_TIMES)
_NODES = np.linspace(-4, 4, 17)  # half a sigma apart, which resolves the edge up to sigma = S
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_SPREAD = float(_WEIGHTS @ _NODES**2)  # one, but for the tails
NOISE_VARIANCE = 4.0
"""Of ln(noise) before anything is known: a factor of 7 either way."""
_NOISE_DRIFT = (1e-4, 1e-5)  # its growth in a shot, for the walk and 1/f
_WANDER_RATE = 0.1  # a tone's wander adapts in some 20 of that tone's time constants
_LEAST_PINK_SHARE = 0.005  # of the variance, for each term. With none, none could be learned
_MAX_CHANGE = 0.2  # in ln(noise) in one shot
_LEAST_NOISE = (1e-7, 1e-3, 1e-9)  # each then adds under a tenth of a cell to the error
_MOST_NOISE = (400.0, 200.0, 10.0)  # and here about S, beyond which the qubit is lost
_LOST_PHASE = 0.25  # rad²: with more, a tone's error no longer lies along its circle's tangent


@compiled
def states(kalman: Fields) -> int:
    return int(TONES + PER_TONE * kalman.tones)


@compiled
def expect(kalman: Fields, flips: Floats, played: float, stretch: float) -> tuple[float, ...]:
    """The means of flip, flip × u and flip × (u² − 1), where u is the error in sigmas."""
    sigma, middle = math.sqrt(kalman.variance), len(flips) // 2
    flip = first = second = 0.0
    for node in range(len(_NODES)):
        u = _NODES[node]
        place = middle + stretch * (kalman.frequency + sigma * u - played)
        place = min(max(place, 0.0), len(flips) - 2.0)
        cell = int(place)
        weighed = _WEIGHTS[node] * (flips[cell] + (place - cell) * (flips[cell + 1] - flips[cell]))
        flip, first, second = flip + weighed, first + weighed * u, second + weighed * u * u
    return flip, first, second - flip * _SPREAD


@compiled
def update(kalman: Fields, score: float, information: float) -> None:
    """Take in the first derivative of an outcome's log-likelihood, and minus the second."""
    size, with_sum = states(kalman), kalman.with_sum
    for row in range(size):
        kalman.means[row] += with_sum[row] * score
        line, factor = kalman.covariance[row], with_sum[row] * information
        for column in range(size):
            line[column] -= factor * with_sum[column]
    _learn_drift(kalman, score)
    first = 0
    for source in range(WANDER + kalman.tones):
        by_gain = kalman.by_gain[source]
        moved = total(kalman, by_gain)
        if source >= WANDER:
            _change_noise(kalman, source, _WANDER_RATE * score * moved)
        last = PINK if source == WALK else TONES + PER_TONE * (source - PINK)
        for row in range(size):
            own = score if first <= row < last else 0.0
            by_gain[row] += with_sum[row] * (own - information * moved)
        first = last


@compiled
def _learn_drift(kalman: Fields, score: float) -> None:
    """The walk and 1/f noise act much alike, so their strengths need a Gauss-Newton step."""
    known = kalman.noise_covariance
    # A gain goes as the square root of its noise.
    walk, pink = total(kalman, kalman.by_gain[WALK]) / 2, total(kalman, kalman.by_gain[PINK]) / 2
    to_walk = known[WALK, WALK] * walk + known[WALK, PINK] * pink
    to_pink = known[WALK, PINK] * walk + known[PINK, PINK] * pink
    damping = 1 / (1 + score**2 * (walk * to_walk + pink * to_pink))
    _change_noise(kalman, WALK, to_walk * score * damping)
    _change_noise(kalman, PINK, to_pink * score * damping)
    kalman.noise[PINK] = max(kalman.noise[PINK], _LEAST_PINK_SHARE * kalman.variance)
    weight = score**2 * damping
    known[WALK, PINK] -= weight * to_walk * to_pink
    for source, to_source in ((WALK, to_walk), (PINK, to_pink)):
        variance = known[source, source] - weight * to_source**2
        variance += _NOISE_DRIFT[source] * (1 - variance / NOISE_VARIANCE)
        known[source, source] = variance


@compiled
def _change_noise(kalman: Fields, source: int, change: float) -> None:
    noise = kalman.noise[source] * math.exp(min(max(change, -_MAX_CHANGE), _MAX_CHANGE))
    kind = min(source, WANDER)
    kalman.noise[source] = min(max(noise, _LEAST_NOISE[kind]), _MOST_NOISE[kind])


@compiled
def predict(kalman: Fields, periods: float) -> float:
    """Let time pass. Returns how far the tones have moved the frequency."""
    size, mean, covariance = states(kalman), kalman.means, kalman.covariance
    ahead, moved = max(periods, 0.0), 0.0  # a shot may come early, which takes no noise back
    covariance[WALK, WALK] += kalman.noise[WALK] * ahead
    for term in range(len(PINK_TIMES)):
        keep = _PINK_DECAYS[term] if ahead == 1 else math.exp(-ahead / PINK_TIMES[term])
        scale(kalman, PINK + term, keep)
        mean[PINK + term] *= keep
        covariance[PINK + term, PINK + term] += kalman.noise[PINK] * (1 - keep**2)
    for tone in range(kalman.tones):
        before = mean[TONES + PER_TONE * tone + COSINE]
        _turn(kalman, tone, periods)
        moved += mean[TONES + PER_TONE * tone + COSINE] - before
    for row in range(size):
        kalman.with_sum[row] = total(kalman, covariance[row])
    kalman.frequency = total(kalman, mean)
    kalman.variance = max(total(kalman, kalman.with_sum), _LEAST_NOISE[PINK])
    return moved


@compiled
def move(kalman: Fields, frequency: float) -> None:
    """The qubit has jumped to `frequency`."""
    kalman.means[WALK] += frequency - kalman.frequency
    kalman.frequency = frequency


@compiled
def total(kalman: Fields, values: Floats) -> float:
    """The sum over those states that add up to the Larmor frequency."""
    result = 0.0
    for index in range(TONES):
        result += values[index]
    for tone in range(kalman.tones):
        result += values[TONES + PER_TONE * tone + COSINE]
    return result


@compiled
def scale(kalman: Fields, index: int, factor: float) -> None:
    """Scale the error of one state."""
    for other in range(states(kalman)):
        kalman.covariance[index, other] *= factor
        kalman.covariance[other, index] *= factor
    for source in range(WANDER + kalman.tones):
        kalman.by_gain[source, index] *= factor


@compiled
def _turn(kalman: Fields, tone: int, periods: float) -> None:
    mean, covariance, at = kalman.means, kalman.covariance, TONES + PER_TONE * tone
    c, s, turn, ahead = at + COSINE, at + SINE, at + TURN, max(periods, 0.0)
    cosine, sine = math.cos(mean[turn] * periods), math.sin(mean[turn] * periods)
    mean[c], mean[s] = cosine * mean[c] - sine * mean[s], sine * mean[c] + cosine * mean[s]
    # The rate of turn wanders as much as keeps the loop that follows the phase well damped.
    power, doubt = mean[c] ** 2 + mean[s] ** 2, covariance[c, c] + covariance[s, s]
    noise = kalman.noise[WANDER + tone]
    turn_noise = noise * (noise / doubt) ** 2 / (power + 4 * doubt)
    added, lever = noise * ahead + power * turn_noise * ahead**3 / 3, periods
    phase = covariance[turn, turn] * ahead**2 + turn_noise * ahead**3 / 3
    if phase > _LOST_PHASE:
        kept = math.exp(-phase / 2)
        mean[c], mean[s] = kept * mean[c], kept * mean[s]
        added, lever = min(noise * ahead, power) + power * (1 - kept**2), 0.0
        kalman.probation[tone] = max(kalman.probation[tone], 4096)
    step = (cosine, sine, -lever * mean[s], lever * mean[c])
    _turn_rows(covariance, states(kalman), at, step)
    _turn_rows(covariance[:].T, states(kalman), at, step)
    _turn_rows(kalman.by_gain, WANDER + kalman.tones, at, step)
    covariance[c, c] += added
    covariance[s, s] += added
    covariance[turn, turn] += turn_noise * ahead


@compiled
def _turn_rows(rows: Floats, count: int, at: int, step: tuple[float, ...]) -> None:
    cosine, sine, c_by_turn, s_by_turn = step
    for row in range(count):
        c, s, turn = rows[row, at + COSINE], rows[row, at + SINE], rows[row, at + TURN]
        rows[row, at + COSINE] = cosine * c - sine * s + c_by_turn * turn
        rows[row, at + SINE] = sine * c + cosine * s + s_by_turn * turn
