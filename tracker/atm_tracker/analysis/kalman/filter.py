"""A Kalman filter and smoother for single shots on an error-function edge.

The Larmor frequency is the sum of a random walk, of terms that each relax at their own rate, and of
tones with two slowly wandering quadratures. A shot enters with the edge's slope averaged over what
is known before it, so shots beside the estimate and saturated ones get their true weight.
"""

import math
from typing import NamedTuple

import numpy as np

from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.jit import kernel

_TRIAL = 2048
_LEEWAY = 0.02  # nats a shot
_ALARM = 16.0  # nats by which the carrier must explain the signs better than the filter does


class Process(NamedTuple):
    """One entry a state: the walk, the relaxing terms, and then two for each tone."""

    rate_hz: Floats
    """At which it relaxes. Zero for the walk and the tones."""
    diffusion: Floats
    """The variance that it gains in a short time, in Hz²/s."""
    first_hz2: Floats
    """Its variance before the first shot."""
    tones_hz: Floats
    blur_hz2: float
    """The edge is `contrast` × erf(detuning / √(2 × this))."""
    contrast: float


class Inputs(NamedTuple):
    """One entry a moment. Frequencies are offsets from a reference."""

    time_s: Floats
    carrier_hz: Floats
    played_hz: Floats
    sign: Floats
    """Less the readout's bias. NaN at a moment with no shot to learn from."""
    slope: Floats
    """Zero on the edge. Else the shot is a linear sensor of this slope, with unit noise."""
    step_hz: Floats
    """A known jump just before it."""
    step_hz2: Floats
    """That jump's variance."""


class Filtered(NamedTuple):
    """What is known of each moment before its shot, and what the shot adds."""

    mean_hz: Floats
    variance_hz2: Floats
    score: Floats
    """The derivative of the shot's log-likelihood by the frequency."""
    information: Floats
    doubt_hz: Floats
    """How far off the filter may have been, before it was found astray and reset."""
    log_likelihood: float
    kept: Floats
    """For the smoother, by moment: each state's decay, weight and covariance with the frequency."""


class Smoothed(NamedTuple):
    """What is known of each moment, given all shots."""

    mean_hz: Floats
    variance_hz2: Floats
    news: Floats
    """The shot's score, less what all other shots explain. The mean is their weighted sum."""
    firmness: Floats
    """The information, in 1/Hz², on a step just before it. The later news add up to its score."""
    group_hz2: Floats
    """The variance of the sum over each group of moments."""


def start(process: Process, inputs: Inputs) -> tuple[Floats, Floats]:
    """The states and their covariance at the first moment, which `forward` carries on in place."""
    state, variance_hz2 = np.zeros(len(process.rate_hz)), process.first_hz2.copy()
    state[0] = inputs.carrier_hz[0]
    if count := 2 * len(process.tones_hz):
        # With the phases unknown the edge says little. So a trial over the first shots finds them.
        tried, covariance = state.copy(), np.diag(variance_hz2)
        forward(process, Inputs(*(column[:_TRIAL] for column in inputs)), tried, covariance, False)
        state[-count:] = tried[-count:]
        variance_hz2[-count:] = 16 * covariance.diagonal()[-count:]
        turned = np.exp(2j * np.pi * process.tones_hz * inputs.time_s[0])
        state[0] -= state[-count:] @ turned.view(np.float64)
    return state, np.diag(variance_hz2)


@kernel
def forward(
    process: Process, inputs: Inputs, state: Floats, covariance: Floats, keep: bool
) -> Filtered:
    size, count, tones = len(state), len(inputs.time_s), len(process.tones_hz)
    mean_hz, variance_hz2, doubt_hz = np.empty(count), np.empty(count), np.zeros(count)
    score, information = np.zeros(count), np.zeros(count)
    kept = np.empty((count if keep else 0, 3, size))
    decay, gained, weight, shared = np.ones(size), np.zeros(size), np.ones(size), np.empty(size)
    phase, turn = np.ones(tones, np.complex128), np.ones(tones, np.complex128)
    last_wait_s, total, astray, since = -1.0, 0.0, 0.0, 0
    for at in range(count):
        time_s = inputs.time_s[at]
        wait_s = time_s - inputs.time_s[max(at - 1, 0)]
        if abs(wait_s - last_wait_s) > 1e-6 * wait_s or at % 256 == 0:
            last_wait_s = wait_s
            for i in range(size):
                relaxed = process.rate_hz[i] * wait_s
                decay[i] = math.exp(-relaxed) if relaxed else 1.0
                share = -math.expm1(-2 * relaxed) / (2 * relaxed) if relaxed else 1.0
                gained[i] = process.diffusion[i] * wait_s * share
            for i in range(tones):
                turn[i] = np.exp(2j * np.pi * process.tones_hz[i] * wait_s)
                phase[i] = np.exp(2j * np.pi * process.tones_hz[i] * (time_s - wait_s))
        for i in range(tones):
            phase[i] *= turn[i]
            weight[size - 2 * (tones - i)] = phase[i].real
            weight[size - 2 * (tones - i) + 1] = phase[i].imag
        state[0] += inputs.step_hz[at]
        covariance[0, 0] += inputs.step_hz2[at]
        mean, variance = 0.0, 0.0
        shared[:] = 0.0
        for i in range(size):
            state[i] *= decay[i]
            mean += weight[i] * state[i]
            own_decay, own_weight = decay[i], weight[i]
            for j in range(size):
                entry = covariance[i, j] * own_decay * decay[j]
                covariance[i, j] = entry
                shared[j] += entry * own_weight
            covariance[i, i] += gained[i]
            shared[i] += gained[i] * own_weight
        for i in range(size):
            variance += weight[i] * shared[i]
            if keep:
                kept[at, 0, i], kept[at, 1, i], kept[at, 2, i] = decay[i], weight[i], shared[i]
        mean_hz[at], variance_hz2[at] = mean, variance

        sign, slope, detuning_hz = inputs.sign[at], inputs.slope[at], mean - inputs.played_hz[at]
        if math.isnan(sign):
            continue
        if slope:
            expected, scatter = slope * detuning_hz, 1 + slope**2 * variance
            total -= (math.log(scatter) + (sign - expected) ** 2 / scatter) / 2
        else:
            width_hz = math.sqrt(2 * (process.blur_hz2 + variance))
            expected = process.contrast * math.erf(detuning_hz / width_hz)
            slope = 2 * process.contrast / math.sqrt(math.pi) / width_hz
            slope *= math.exp(-((detuning_hz / width_hz) ** 2))
            scatter = 1 - expected**2
            evidence = math.log(1 + expected if sign > 0 else 1 - expected)
            total += evidence
            if inputs.played_hz[at] == inputs.carrier_hz[at]:
                astray = max(astray - evidence - _LEEWAY, 0.0)
                since = since if astray else at
        score[at], information[at] = slope * (sign - expected) / scatter, slope**2 / scatter
        for i in range(size):
            state[i] += shared[i] * score[at]
            pull = shared[i] * information[at]
            for j in range(size):
                covariance[i, j] -= pull * shared[j]
        if astray > _ALARM:  # The qubit made a move that the model does not allow.
            state[0] -= detuning_hz
            covariance[0, 0] += detuning_hz**2 + process.blur_hz2
            doubt_hz[max(2 * since - at - 32, 0) : at + 1] = abs(detuning_hz)
            astray, since = 0.0, at
    return Filtered(mean_hz, variance_hz2, score, information, doubt_hz, total, kept)


def backward(filtered: Filtered) -> tuple[Floats, Floats]:
    """The mean and variance at each moment, given all shots."""
    return smooth(filtered, np.full(len(filtered.score), -1), 0)[:2]


@kernel
def smooth(filtered: Filtered, group: Ints, groups: int) -> Smoothed:
    """Bryson and Frazier's recursion. `group` is each moment's, or −1. Groups may not overlap."""
    count, _, size = filtered.kept.shape
    mean_hz, variance_hz2 = np.empty(count), np.empty(count)
    all_news, firmness, group_hz2 = np.empty(count), np.empty(count), np.zeros(groups)
    later, curvature, bent = np.zeros(size), np.zeros((size, size)), np.empty(size)
    summed, summing = np.zeros(size), -1  # what the group's later moments share with the states
    for at in range(count - 1, -1, -1):
        decay, weight, shared = filtered.kept[at, 0], filtered.kept[at, 1], filtered.kept[at, 2]
        information, variance = filtered.information[at], filtered.variance_hz2[at]
        pulled, known = 0.0, 0.0
        bent[:] = 0.0
        for i in range(size):
            pulled += shared[i] * later[i]
            for j in range(size):
                bent[j] += curvature[i, j] * shared[i]
        for i in range(size):
            known += shared[i] * bent[i]
        news, left = filtered.score[at] - information * pulled, 1 - information * variance
        mean_hz[at] = filtered.mean_hz[at] + pulled + variance * news
        variance_hz2[at] = max(variance * left - known * left**2, 0.0)
        own = information * (1 + information * known)
        all_news[at], firmness[at] = news, curvature[0, 0] + own - 2 * information * bent[0]
        member = 1.0 if group[at] >= 0 else 0.0
        if member and group[at] != summing:
            summed[:], summing = 0.0, group[at]
        if summing >= 0:
            with_later = 0.0
            for i in range(size):
                with_later += shared[i] * summed[i]
            group_hz2[summing] += member * (variance_hz2[at] + 2 * left * with_later)
            for i in range(size):
                summed[i] += member * left * (weight[i] * (1 + information * known) - bent[i])
                summed[i] = (summed[i] - weight[i] * information * with_later) * decay[i]
        for i in range(size):
            later[i] = (later[i] + weight[i] * news) * decay[i]
            along, across = own * weight[i] - information * bent[i], information * weight[i]
            for j in range(size):
                entry = curvature[i, j] + along * weight[j] - across * bent[j]
                curvature[i, j] = entry * decay[i] * decay[j]
    return Smoothed(mean_hz, variance_hz2, all_news, firmness, group_hz2)
