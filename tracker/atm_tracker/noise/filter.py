"""A Kalman filter for single shots at their real times, which learns its own noise.

After each outcome the filter is the Gaussian with the exact posterior's mean and variance. Copies
of it run alongside, each with one parameter of the noise a little larger. How they change the
chance of each outcome gives the likelihood's gradient, and a second Kalman filter, over the
parameters, follows that. So the first shots after each pause teach it the slow noise.

The kernels take the arrays of a `Filter` one by one, and change them in place.
"""

import math

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import kernel_part, lean_kernel
from atm_tracker.noise import layout as f
from atm_tracker.noise.gaussian import advance, moments, relax, update

_NUDGE = 0.05
_CAUTION = 1.5  # An uncertain noise counts with its mean, but as e^this times its median at most.
_JUMP_NATS, _LEEWAY = 11.0, 0.02  # in all and a shot. By chance, once in some 10^5 shots
_RESTLESS, _LEAST_RESTLESS, _RESTLESS_NATS = 100.0, 5e-9, 7.0  # The mains wander by about 1e-8.
_MAX_STEP = 0.3  # of a logarithm, in one shot


@lean_kernel
def take(
    means: Floats,
    covariances: Floats,
    strengths: Floats,
    work: Floats,
    learned: Floats,
    scalars: Floats,
    probes: Floats,
    shots: Floats,
) -> None:
    """Take in rows of shots."""
    used, last_wait_s = learned[f.USED], -1.0
    for index in range(len(shots)):
        shot = shots[index]
        if scalars[f.SHOTS] % 8 == 0:
            _weigh_noise(learned, strengths)
        wait_s = max(shot[f.AT] - scalars[f.TIME], 0.0)
        if abs(wait_s - last_wait_s) > 1e-4 * wait_s:
            last_wait_s = wait_s
            relax(work, wait_s)
        scalars[f.TIME], scalars[f.SHOTS] = shot[f.AT], scalars[f.SHOTS] + 1
        for copy in range(f.COPIES):
            advance(means[copy], covariances[copy], strengths[copy], work, wait_s)
        if shot[f.FRESH]:  # The qubit is within about S of the carrier.
            off_hz = shot[f.CARRIER] - moments(means[0], covariances[0], work)[0]
            _shift(means, covariances, scalars, off_hz, off_hz**2 + 6 * used[f.BLUR] ** 2)
        probe, sign = probes[int(shot[f.PROBE])], 2 * shot[f.OUTCOME] - 1
        dark = learned[f.VALUE, f.DARK]
        contrast = max(learned[f.VALUE, f.BRIGHT] - dark, 0.1)
        for copy in range(f.COPIES - 1, -1, -1):  # The filter itself comes last, and so stays.
            frequency, variance = moments(means[copy], covariances[copy], work)
            flip, slope, bend, by_own = _flip(probe, used, frequency - shot[f.PLAYED], variance)
            ones = dark + contrast * flip
            chance = ones if sign > 0 else 1 - ones
            score, bend = sign * contrast / chance * slope, sign * contrast / chance * bend
            information = min(max(score**2 - bend, -1 / variance), 0.9 / variance)
            update(means[copy], covariances[copy], work, score, information)
            if copy == f.RESTLESS:
                restless = chance
            elif copy:
                work[f.GRADIENT, copy - 1] = ones
        shot[f.SCORE], shot[f.EXPECTED] = score, frequency
        scalars[f.LOG_LIKELIHOOD] += math.log(chance)

        gradient = work[f.GRADIENT]
        for parameter in range(f.BLUR):
            gradient[parameter] = (gradient[parameter] - ones) * (1 / _NUDGE)
        gradient[f.BLUR] = 0.0 if probe[f.FRINGE] else contrast * by_own
        gradient[f.DEPHASING] = contrast * by_own - gradient[f.BLUR]
        gradient[f.DARK], gradient[f.BRIGHT] = 1 - flip, flip
        _learn(learned, work, shot[f.OUTCOME] - ones, ones * (1 - ones))
        scalars[f.WANDERING] = max(scalars[f.WANDERING] + math.log(restless / chance), 0.0)
        if scalars[f.WANDERING] > _RESTLESS_NATS:
            _let_wander(means, covariances, strengths, learned, scalars)

        # Three cumulative scores weigh the filter against: the qubit is at the carrier, far above
        # all shots, or far below them.
        there = _flip(probe, used, shot[f.CARRIER] - shot[f.PLAYED], used[f.BLUR] ** 2 / 4)[0]
        above = flip if probe[f.FRINGE] else (1 + probe[f.SIDE]) / 2
        below = flip if probe[f.FRINGE] else 1 - above
        for test, other in ((f.ASTRAY, there), (f.ABOVE, above), (f.BELOW, below)):
            other = dark + contrast * other
            nats = math.log((other if sign > 0 else 1 - other) / chance) - _LEEWAY
            scalars[test] = max(scalars[test] + nats, 0.0)
        if max(scalars[f.ASTRAY], scalars[f.ABOVE], scalars[f.BELOW]) > _JUMP_NATS:
            width_hz, off_hz = math.sqrt(variance + used[f.BLUR] ** 2), shot[f.CARRIER] - frequency
            if scalars[f.ASTRAY] <= _JUMP_NATS:
                off_hz += 2 * width_hz * (1 if scalars[f.ABOVE] > _JUMP_NATS else -1)
            _shift(means, covariances, scalars, off_hz, off_hz**2 + width_hz**2)
            scalars[f.JUMPS] += 1


@lean_kernel
def look_ahead(
    means: Floats,
    covariances: Floats,
    strengths: Floats,
    work: Floats,
    wait_s: float,
    shots: int,
    edge: tuple[float, float, float],
) -> tuple[float, float]:
    """Make the spare copy the filter as it would be after a wait, and then after these shots.

    `edge` has their period, their contrast and their blur. Returns the frequency and its variance.
    """
    mean, covariance, (period_s, contrast, blur_hz) = means[-1], covariances[-1], edge
    _copy(means, covariances, 0, len(means) - 1)
    for shot in range(max(shots, 1)):
        if shot < 2:
            wait_s = period_s if shot else max(wait_s, 0.0)
            relax(work, wait_s)
        advance(mean, covariance, strengths[0], work, wait_s)
        frequency, variance = moments(mean, covariance, work)
        if shots:
            update(mean, covariance, work, 0.0, 2 / math.pi * contrast**2 / (variance + blur_hz**2))
    return frequency, variance


@kernel_part
def _weigh_noise(learned: Floats, strengths: Floats) -> None:
    """Bring the strengths, and the row `USED`, up to date with the parameters."""
    used, own = learned[f.USED], strengths[0]
    for index in range(f.DARK):
        caution = min(learned[f.COVARIANCE + index, index] / 2, _CAUTION) if index < f.BLUR else 0.0
        used[index] = math.exp(learned[f.VALUE, index] + caution)
    for term in range(f.TERMS):
        own[term] = math.sqrt(used[term // 2] * used[(term + 1) // 2])
    own[f.TERMS], own[f.TERMS + 1] = used[f.WANDER], used[f.SLIP]
    for copy in range(1, f.COPIES):
        for term in range(f.TERMS):
            shares = (term // 2 == copy - 1) + ((term + 1) // 2 == copy - 1)
            strengths[copy, term] = own[term] * (1 + _NUDGE / 2 * shares)
        strengths[copy, f.TERMS] = used[f.WANDER] * (1 + _NUDGE * (copy - 1 == f.WANDER))
        strengths[copy, f.TERMS + 1] = used[f.SLIP] * (1 + _NUDGE * (copy - 1 == f.SLIP))
    strengths[f.RESTLESS, f.TERMS] = max(_RESTLESS * used[f.WANDER], _LEAST_RESTLESS)


@kernel_part
def _flip(
    probe: Floats, used: Floats, detuning_hz: float, variance: float
) -> tuple[float, float, float, float]:
    """The chance of a flip, its two derivatives by the frequency, and that by blur or dephasing."""
    fringe = probe[f.FRINGE]
    if fringe:
        fading = used[f.DEPHASING] * fringe
        size = probe[f.SIDE] * math.exp(-fading - fringe**2 * variance / 2)
        angle = fringe * (detuning_hz - probe[f.OFFSET])
        swing, slope = size * math.cos(angle), -size * fringe * math.sin(angle)
        return probe[f.MIDDLE] + swing, slope, -swing * fringe**2, -swing * fading
    per_hz = probe[f.SIDE] / math.sqrt(used[f.BLUR] ** 2 + variance)
    z = (detuning_hz - probe[f.OFFSET]) * per_hz
    density = math.exp(-z * z / 2) * (1 / math.sqrt(2 * math.pi))
    bend = -density * z * per_hz**2
    return (1 + math.erf(z * 0.5**0.5)) / 2, density * per_hz, bend, bend * used[f.BLUR] ** 2


@kernel_part
def _learn(learned: Floats, work: Floats, surprise: float, scatter: float) -> None:
    """One step of the filter over the parameters. `GRADIENT` is of the chance of reading 1."""
    for row in range(f.PARAMETERS):
        pull = 0.0
        for column in range(f.PARAMETERS):
            pull += learned[f.COVARIANCE + row, column] * work[f.GRADIENT, column]
        work[f.PULL, row], scatter = pull, scatter + pull * work[f.GRADIENT, row]
    for row in range(f.PARAMETERS):
        pull, known = work[f.PULL, row], learned[f.COVARIANCE + row]
        value = learned[f.VALUE, row] + min(max(pull * surprise / scatter, -_MAX_STEP), _MAX_STEP)
        learned[f.VALUE, row] = min(max(value, learned[f.LEAST, row]), learned[f.MOST, row])
        for column in range(f.PARAMETERS):
            known[column] -= (pull * work[f.PULL, column]) * (1 / scatter)
        room = 1 - known[row] / learned[f.FIRST_VARIANCE, row]
        known[row] += learned[f.DRIFT, row] * max(room, 0.0)


@kernel_part
def _shift(means: Floats, covariances: Floats, scalars: Floats, by_hz: float, hz2: float) -> None:
    """The qubit has made a move that the noise does not explain."""
    for copy in range(f.COPIES):
        means[copy, f.SLOWEST] += by_hz
        covariances[copy, f.SLOWEST, f.SLOWEST] += hz2
    scalars[f.ASTRAY] = scalars[f.ABOVE] = scalars[f.BELOW] = 0.0


@kernel_part
def _let_wander(
    means: Floats, covariances: Floats, strengths: Floats, learned: Floats, scalars: Floats
) -> None:
    """Take over from the restless copy.

    A tone counts as steady until then: where its wander is far too low, the gradient cannot tell.
    """
    for copy in range(f.RESTLESS):
        _copy(means, covariances, f.RESTLESS, copy)
    wander = math.log(strengths[f.RESTLESS, f.TERMS])
    learned[f.VALUE, f.WANDER], scalars[f.WANDERING] = min(wander, learned[f.MOST, f.WANDER]), 0.0
    known = learned[f.COVARIANCE + f.WANDER]
    known[f.WANDER] = max(known[f.WANDER], learned[f.FIRST_VARIANCE, f.WANDER])


@kernel_part
def _copy(means: Floats, covariances: Floats, source: int, target: int) -> None:
    for row in range(means.shape[1]):
        means[target, row] = means[source, row]
        for column in range(means.shape[1]):
            covariances[target, row, column] = covariances[source, row, column]
