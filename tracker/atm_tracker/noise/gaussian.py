"""The steps of one Kalman filter over terms that each relax at their own rate, and over tones."""

import math

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import kernel_part
from atm_tracker.noise.forecast import AMPLITUDE_SHARE, ANGULAR, COSINE, PER_TONE, SINE
from atm_tracker.noise.layout import DECAY, DIFFUSED, RATE, SHARED, TERMS

_MAX_SPREAD = 0.02  # of a tone's frequency


@kernel_part
def relax(work: Floats, wait_s: float) -> None:
    """Note each term's decay in this wait, and the time for which it diffuses in effect."""
    for term in range(TERMS):
        lost = _share(work[RATE, term] * wait_s)
        work[DECAY, term] = 1 - lost
        work[DIFFUSED, term] = lost * (2 - lost) / (2 * work[RATE, term])


@kernel_part
def advance(
    mean: Floats, covariance: Floats, strengths: Floats, work: Floats, wait_s: float
) -> None:
    """Let the time pass that `relax` was given."""
    for row in range(TERMS):
        decay = work[DECAY, row]
        mean[row] *= decay
        for column in range(TERMS):
            covariance[row, column] *= decay * work[DECAY, column]
        covariance[row, row] += strengths[row] * work[DIFFUSED, row]
    for row in range(TERMS, len(mean)):
        for column in range(TERMS):
            covariance[row, column] *= work[DECAY, column]
    for at in range(TERMS, len(mean), PER_TONE):
        _turn(mean, covariance, at, strengths[TERMS], strengths[TERMS + 1], wait_s)


@kernel_part
def moments(mean: Floats, covariance: Floats, work: Floats) -> tuple[float, float]:
    """Of the frequency. The row `SHARED` gets each state's covariance with it."""
    frequency = variance = 0.0
    for row in range(len(mean)):
        total = 0.0
        for column in range(TERMS):
            total += covariance[row, column]
        work[SHARED, row] = total
    for at in range(TERMS + COSINE, len(mean), PER_TONE):
        for column in range(len(mean)):
            work[SHARED, column] += covariance[at, column]
    for term in range(TERMS):
        frequency, variance = frequency + mean[term], variance + work[SHARED, term]
    for at in range(TERMS + COSINE, len(mean), PER_TONE):
        frequency, variance = frequency + mean[at], variance + work[SHARED, at]
    return frequency, max(variance, 1e-6)


@kernel_part
def update(
    mean: Floats, covariance: Floats, work: Floats, score: float, information: float
) -> None:
    """Take in the first derivative of an outcome's log-likelihood, and minus the second."""
    for row in range(len(mean)):
        shared = work[SHARED, row]
        mean[row] += shared * score
        for column in range(TERMS):
            covariance[row, column] -= information * (shared * work[SHARED, column])
    for row in range(TERMS, len(mean)):
        for column in range(TERMS, len(mean)):
            covariance[row, column] -= information * (work[SHARED, row] * work[SHARED, column])
    # A tone's error lies along its circle, and so has to turn with each correction of its phase.
    # Otherwise shots that always meet it at one phase would seem to tell its amplitude.
    for at in range(TERMS, len(mean), PER_TONE):
        c, s = at + COSINE, at + SINE
        size = mean[c] ** 2 + mean[s] ** 2 + 4 * (covariance[c, c] + covariance[s, s])
        half = score * (mean[c] * work[SHARED, s] - mean[s] * work[SHARED, c]) / size / 2
        scale = 1 / (1 + half**2)
        _rotate(covariance, at, (1 - half**2) * scale, 2 * half * scale, 0.0, 0.0)


@kernel_part
def _turn(
    mean: Floats, covariance: Floats, at: int, wander: float, slip: float, wait_s: float
) -> None:
    """`forecast._tone_ahead` has the formulas."""
    c, s, w = at + COSINE, at + SINE, at + ANGULAR
    tone = complex(mean[c], mean[s])
    with_angle = complex(-wait_s * covariance[s, w], wait_s * covariance[c, w])
    power = mean[c] ** 2 + mean[s] ** 2 + covariance[c, c] + covariance[s, s]
    square = tone + with_angle + with_angle
    square = square * square + complex(covariance[c, c] - covariance[s, s], 2 * covariance[c, s])
    diffusion, slipped = wander * mean[w] ** 2, slip * abs(mean[w]) * wait_s * (0.5 / math.pi)
    spread = (covariance[w, w] + diffusion * wait_s * (1 / 3)) * wait_s**2 + slipped
    kept = 1 - _share((spread + AMPLITUDE_SHARE * slipped) / 2)
    turn = complex(kept * math.cos(mean[w] * wait_s), kept * math.sin(mean[w] * wait_s))
    tone, square = (tone + with_angle) * turn, square * turn * turn * (1 - _share(spread))
    x_by_w, y_by_w = -wait_s * tone.imag, wait_s * tone.real
    _rotate(covariance, at, turn.real, turn.imag, x_by_w, y_by_w)
    covariance[c, c] = (power + square.real) / 2 - tone.real**2
    covariance[s, s] = (power - square.real) / 2 - tone.imag**2
    covariance[c, s] = covariance[s, c] = square.imag / 2 - tone.real * tone.imag
    gained = min(diffusion * wait_s, max((_MAX_SPREAD * mean[w]) ** 2 - covariance[w, w], 0.0))
    covariance[w, c] = covariance[c, w] = covariance[c, w] + gained * x_by_w / 2
    covariance[w, s] = covariance[s, w] = covariance[s, w] + gained * y_by_w / 2
    covariance[w, w] += gained
    mean[c], mean[s] = tone.real, tone.imag


@kernel_part
def _rotate(
    covariance: Floats, at: int, cosine: float, sine: float, x_by_w: float, y_by_w: float
) -> None:
    c, s, w = at + COSINE, at + SINE, at + ANGULAR
    for other in range(len(covariance)):
        a, b, rate = covariance[c, other], covariance[s, other], covariance[w, other]
        covariance[c, other] = cosine * a - sine * b + x_by_w * rate
        covariance[s, other] = sine * a + cosine * b + y_by_w * rate
    for other in range(TERMS, len(covariance)):
        a, b, rate = covariance[other, c], covariance[other, s], covariance[other, w]
        covariance[other, c] = cosine * a - sine * b + x_by_w * rate
        covariance[other, s] = sine * a + cosine * b + y_by_w * rate


@kernel_part
def _share(exponent: float) -> float:
    """1 − exp(−exponent). Between two shots it is often tiny."""
    return exponent * (1 - exponent / 2) if exponent < 1e-4 else -math.expm1(-exponent)
