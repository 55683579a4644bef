"""Find tones in what the Kalman filter did not expect, and drop those that have ended.

While its model is right, the filter's scores are white. A missing tone is a peak in their spectrum.
"""

import math

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.control.bayes.kalman import scale, states
from atm_tracker.control.bayes.memory import (
    COSINE,
    MAX_HISTORY,
    MAX_TONES,
    PER_TONE,
    SINE,
    TONES,
    TURN,
    WALK,
    WANDER,
    Fields,
    allocating,
    compiled,
)

_FIRST_SEARCH = 2048  # shots. Each search that finds nothing doubles them, for weaker tones
_SETTLING = 8 * _FIRST_SEARCH  # where there is one tone, there are often more
_REVIEW_EVERY = 256  # shots, so that it costs nothing
_MAX_BINS = 2 * MAX_HISTORY
_LEAST_CYCLES = 3  # with fewer, a tone looks like drift
_FALSE_ALARM = 1e-4  # the chance that one search of white scores finds a tone
_PEAK, _SURROUNDINGS = 3, 40  # half widths in resolved bins. The latter gives the floor to 12 %
_LEAST_POWER = 2.0  # over its variance. Below that, predicting a tone adds about what it removes


@compiled
def note(history: Fields, kalman: Fields, time: float, score: float) -> None:
    history.time[history.shots], history.score[history.shots] = time, score
    history.gain += score**2 * kalman.variance
    history.shots += 1
    history.unsettled = max(history.unsettled - 1, 0)


@compiled
def revise(history: Fields, kalman: Fields) -> bool:
    """Call after each `note`. Now and then it drops or adds a tone. True if it did."""
    shots, before = history.shots, kalman.tones
    if shots % _REVIEW_EVERY == 0:
        _review(kalman)
    found = shots >= _FIRST_SEARCH and shots & (shots - 1) == 0 and _search(history, kalman)
    if found or shots == MAX_HISTORY:
        history.shots, history.gain = 0, 0.0
    return bool(found or kalman.tones != before)


@compiled
def _review(kalman: Fields) -> None:
    mean, covariance = kalman.means, kalman.covariance
    for row in range(states(kalman)):  # rounding would otherwise add up over days
        for column in range(row):
            covariance[row, column] = covariance[column, row]
    for tone in range(kalman.tones - 1, -1, -1):
        c, s = TONES + PER_TONE * tone + COSINE, TONES + PER_TONE * tone + SINE
        kalman.probation[tone] = max(kalman.probation[tone] - _REVIEW_EVERY, 0)
        faint = mean[c] ** 2 + mean[s] ** 2 < _LEAST_POWER * (covariance[c, c] + covariance[s, s])
        if faint and not kalman.probation[tone]:
            _drop(kalman, tone)


@allocating
def _search(history: Fields, kalman: Fields) -> bool:
    shots = history.shots
    time, score = history.time[:shots], history.score[:shots]
    # Shots go into bins of their usual spacing, so that holds leave gaps.
    pitch = _usual_spacing(time)
    binned, oldest, energy = np.zeros(min(4 * shots, _MAX_BINS), np.complex128), 0, 1e-300
    used = 0
    for shot in range(shots):
        age = (time[-1] - time[shot]) / pitch + 0.5
        if 0 <= age < len(binned) // 2:
            binned[int(age)] += score[shot]
            oldest, energy, used = max(oldest, int(age)), energy + score[shot] ** 2, used + 1
    power = _power_spectrum(binned)
    resolved = len(binned) / (oldest + 1)  # bins of the spectrum that make one independent one
    first, last = math.ceil(_LEAST_CYCLES * resolved), len(power) - math.ceil(_PEAK * resolved)
    if first >= last:
        return False
    peak = first
    for index in range(first, last):
        peak = index if power[index] > power[peak] else peak
    floor = max(_floor(power, peak, resolved), energy)
    if power[peak] < floor * math.log(len(power) / _FALSE_ALARM):
        return False
    below, top, above = power[peak - 1], power[peak], power[peak + 1]
    if below > top:  # the flank of something slower
        return False
    history.unsettled = _SETTLING
    per_bin = 2 * math.pi / (len(binned) * pitch)
    turn = per_bin * (peak + 0.5 * (above - below) / (2 * top - above - below + 1e-300))
    # The loop has followed most of a slow tone, so the tone is larger than the error that it left.
    amplitude = 2 * math.sqrt(top) / energy * (1 + history.gain / shots / (turn * pitch))
    return _add(kalman, turn, per_bin * resolved, amplitude, used)


@compiled
def _usual_spacing(time: Floats) -> float:
    """The mean of the intervals that are no holds."""
    spacing = math.inf
    for _ in range(4):
        limit, span, intervals = 3 * spacing, 0.0, 0
        for shot in range(1, len(time)):
            interval = time[shot] - time[shot - 1]
            if interval <= limit:
                span, intervals = span + interval, intervals + 1
        spacing = max(span / intervals, 1e-6)
    return spacing


@compiled
def _floor(power: Floats, peak: int, resolved: float) -> float:
    """Jumps and a model that is still settling raise broad humps, which are no tones."""
    level, bins = 0.0, 0
    reach = min(int(_SURROUNDINGS * resolved), max(peak, int(4 * _PEAK * resolved)))
    for index in range(max(peak - reach, 0), min(peak + reach, len(power))):
        if abs(index - peak) > _PEAK * resolved:
            level, bins = level + power[index], bins + 1
    return level / max(bins, 1)


@allocating
def _power_spectrum(values: Complexes) -> Floats:
    """Stockham's radix-2 FFT, up to half the sampling rate. numba cannot call numpy's."""
    half, other, stride = len(values) // 2, np.empty(len(values), np.complex128), 1
    while stride <= half:
        for group in range(half // stride):
            angle, first = -math.pi * group * stride / half, group * stride
            twiddle = complex(math.cos(angle), math.sin(angle))
            for index in range(first, first + stride):
                a, b = values[index], values[index + half]
                other[first + index], other[first + index + stride] = a + b, (a - b) * twiddle
        values, other, stride = other, values, 2 * stride
    power = np.empty(half)
    for index in range(half):
        power[index] = values[index].real ** 2 + values[index].imag ** 2
    return power


@compiled
def _add(kalman: Fields, turn: float, resolution: float, amplitude: float, shots: int) -> bool:
    """A known tone at this peak has changed, and is learned afresh. Else a weak one makes room."""
    replaced, weakest = -1, amplitude / 2 if kalman.tones == MAX_TONES else 0.0
    for tone in range(kalman.tones):
        at = TONES + PER_TONE * tone
        known = math.hypot(kalman.means[at + COSINE], kalman.means[at + SINE])
        if abs(kalman.means[at + TURN] - turn) < resolution:
            replaced, amplitude = tone, amplitude + known
            break
        if known < weakest:
            replaced, weakest = tone, known
    if replaced >= 0:
        _drop(kalman, replaced)
    if kalman.tones == MAX_TONES:
        return False
    tone, at, covariance = kalman.tones, states(kalman), kalman.covariance
    kalman.tones += 1
    for index in range(at, at + PER_TONE):
        scale(kalman, index, 0.0)
        kalman.means[index] = 0.0
    kalman.by_gain[WANDER + tone, :] = 0.0
    kalman.means[at + TURN], covariance[at + TURN, at + TURN] = turn, (resolution / 5) ** 2
    # The sum is as well known as before, so what the tone has of it, the walk has not.
    covariance[at + COSINE, at + COSINE] = covariance[at + SINE, at + SINE] = amplitude**2
    covariance[WALK, at + COSINE] = covariance[at + COSINE, WALK] = -(amplitude**2)
    covariance[WALK, WALK] += amplitude**2
    kalman.noise[WANDER + tone], kalman.probation[tone] = kalman.variance * 1e-5, shots
    return True


@compiled
def _drop(kalman: Fields, tone: int) -> None:
    """The walk takes over the tone's present value, and the last tone takes its place."""
    size, at, last = states(kalman), TONES + PER_TONE * tone, kalman.tones - 1
    mean, covariance, by_gain = kalman.means, kalman.covariance, kalman.by_gain
    mean[WALK] += mean[at + COSINE]
    for other in range(size):
        covariance[WALK, other] += covariance[at + COSINE, other]
    for other in range(size):
        covariance[other, WALK] += covariance[other, at + COSINE]
    for part in range(PER_TONE):
        new, old = at + part, size - PER_TONE + part
        mean[new] = mean[old]
        for other in range(size):
            covariance[new, other] = covariance[old, other]
        for other in range(size):
            covariance[other, new] = covariance[other, old]
    by_gain[:, :] = 0.0
    kalman.noise[WANDER + tone] = kalman.noise[WANDER + last]
    kalman.probation[tone], kalman.tones = kalman.probation[last], last
