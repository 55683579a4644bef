"""One shot of `bayes`. Both filters take in every outcome, and the estimate joins them.

The Kalman filter knows 1/f noise and tones, but is one Gaussian. The belief knows jumps and the
repeats of a fringe, and moves with the tones that the Kalman filter predicts. So the Kalman filter
speaks for the belief's peak, and is moved when the belief's weight has gone elsewhere.
"""

import hashlib
import math
from functools import cache
from pathlib import Path
from typing import Any

import numba

from atm_tracker.control import checks
from atm_tracker.control.base import KERNEL, SHOT_HEADER, advance_schedule, aim
from atm_tracker.control.bayes import belief, kalman, probes, tones
from atm_tracker.control.bayes.memory import CELLS_PER_S, MAX_CELLS, MEMORY, WALK, Fields, compiled

NO_SHOT = -1
"""In place of an outcome: only carry the state on to the head's time."""
ON_TIME = 1e-3
"""Of a period. A shot within this of its expected time differs by rounding."""

_PEAK_SIGMAS, _PEAK_CELLS = 4.0, 2.0  # the peak's reach: a Gaussian's, and the cells' coarseness
_LEAST_PEAK = 0.3  # of the belief. With less, the qubit has left the Kalman filter behind
_TRUST_SHOTS = 20_000  # over which the two filters are compared
_PAUSE_SHOTS = 32  # More than may be blind, so that one long pause is still followed by ATM probes.
_PACE = 0.05  # how far one interval may change the usual spacing, so that a hold hardly does


@compiled
def _keep_time(head: Fields, memory: Fields, measured: bool) -> None:
    """Carry both filters on to the head's time, if the shot is not when it was expected.

    Only `measured` times change the usual spacing: a back end with even shots gives none.
    """
    time = head.time_s / head.period_s
    late = time - memory.time
    if math.isnan(memory.time):  # A caller that never tells the time starts at zero.
        memory.time = 0.0 if math.isnan(time) else time
    elif abs(late) > ON_TIME + 1e-15 * time:
        before, memory.time = memory.kalman.variance, time
        memory.belief.middle += kalman.predict(memory.kalman, late)
        if memory.placed and late > memory.spacing / 2:
            added = max(memory.kalman.variance - before, 0.0)
            belief.idle(memory.belief, late / memory.spacing, added)
            memory.paused += late / memory.spacing / _PAUSE_SHOTS
        if measured and memory.placed:
            memory.spacing += min(max(late, -_PACE * memory.spacing), _PACE * memory.spacing)
    if not memory.placed:
        memory.placed, memory.belief.middle = 1, head.carrier * memory.setup.step
        # A search leaves the carrier within about S of the qubit.
        memory.kalman.covariance[WALK, WALK] += CELLS_PER_S**2
        kalman.predict(memory.kalman, 0.0)
        kalman.move(memory.kalman, memory.belief.middle)


@compiled
def _weigh_belief(head: Fields, memory: Fields, outcome: int) -> belief.Sums:
    grid, wait = memory.belief, probes.wait_of(memory, head.probe)
    first = MAX_CELLS + grid.middle - grid.half - head.played * memory.setup.step
    first = min(max(first, 0.0), 2.0 * (MAX_CELLS - grid.half) - 1)
    flips = memory.setup.flips[head.probe, int(first) :]
    base, slope = probes.likelihood(memory.readout, memory.blur.value * wait, outcome)
    sums = belief.weigh(grid, flips, first % 1, base, slope)
    belief.learn(grid, sums)
    return sums


@compiled
def _weigh_kalman(head: Fields, memory: Fields, outcome: int, stretch: float) -> float:
    """Returns the chance of reading 1."""
    gauss, wait = memory.kalman, probes.wait_of(memory, head.probe)
    flips, played = memory.setup.flips[head.probe], head.played * memory.setup.step
    flip, first, second = kalman.expect(gauss, flips, played, stretch)
    base, slope = probes.likelihood(memory.readout, memory.dephasing.value * wait, outcome)
    chance = base + slope * flip
    score = slope * first / chance / math.sqrt(gauss.variance)
    information = score**2 - slope * second / chance / gauss.variance
    # Had the belief's peak been nearer the truth, the score would point towards it.
    ahead = memory.ahead
    memory.agreement += score * ahead - memory.agreement / _TRUST_SHOTS
    memory.difference += (score * ahead) ** 2 - memory.difference / _TRUST_SHOTS
    kalman.update(gauss, score, min(information, 0.9 / gauss.variance))
    tones.note(memory.history, gauss, memory.time, score)
    return chance if outcome else 1 - chance


@compiled
def _take_outcome(head: Fields, memory: Fields, outcome: int) -> belief.Sums:
    """Update both filters, and whatever this kind of shot tells of the probes and the readout."""
    readout, wait = memory.readout, probes.wait_of(memory, head.probe)
    check, contrast = checks.is_check(head.schedule), readout.bright - readout.dark
    far = check and not checks.is_near(head.schedule)
    stretch = 1.0 if wait else math.exp(memory.sharpness.value)
    by_sharpness = 0.0
    if check and not far:
        flips, played = memory.setup.flips[head.probe], head.played * memory.setup.step
        sharper = kalman.expect(memory.kalman, flips, played, stretch * 1.1)[0]
        blunter = kalman.expect(memory.kalman, flips, played, stretch / 1.1)[0]
        by_sharpness = contrast * (sharper - blunter) / (2 * math.log(1.1))
    sums = _weigh_belief(head, memory, outcome)
    ones = sums[0] if outcome else 1 - sums[0]
    kalman_ones = _weigh_kalman(head, memory, outcome, stretch)

    if wait:
        if (head.probe - probes.FIRST_RAMSEY) % probes.PER_WAIT == probes.CREST:
            memory.crest_shots += 1
            probes.learn_dephasing(memory.blur, readout, outcome, ones, wait)
            probes.learn_dephasing(memory.dephasing, readout, outcome, kalman_ones, wait)
        else:
            memory.ramsey_shots += 1
    elif far or not head.every:
        probes.learn_readout(readout, outcome - ones, ones, (ones - readout.dark) / contrast)
    elif not check:  # On the edge, a poor contrast cannot be told from a small error.
        probes.learn_readout(readout, outcome - ones, ones, 0.5)
    elif memory.peak > 0.9:
        probes.learn_sharpness(memory.sharpness, outcome - kalman_ones, kalman_ones, by_sharpness)
    if not (wait or check):
        memory.ones += (outcome - memory.ones) / 16
    return sums


@compiled
def _estimate(head: Fields, memory: Fields) -> None:
    grid, gauss = memory.belief, memory.kalman
    _, mean, variance = belief.moments(grid, grid.middle, grid.half)
    reach = _PEAK_SIGMAS * math.sqrt(gauss.variance) + _PEAK_CELLS
    mass, peak, peak_variance = belief.moments(grid, gauss.frequency, reach)
    if mass < _LEAST_PEAK:
        kalman.move(gauss, mean)
        mass, peak, peak_variance = belief.moments(grid, mean, reach)
    memory.peak, memory.ahead = mass, gauss.frequency - peak
    trust = min(max(1 + memory.agreement / (memory.difference + 1), 0.0), 1.0)
    shifted = peak + trust * memory.ahead
    estimate = mean + mass * (shifted - peak)
    head.carrier = round(min(max(estimate / memory.setup.step, 0), head.max_index))
    carrier = head.carrier * memory.setup.step
    whole = variance + (mean - carrier) ** 2
    outside = max(whole - mass * (peak_variance + (peak - carrier) ** 2), 0.0)
    inside = mass * (gauss.variance + (shifted - carrier) ** 2)
    head.sigma_hz = math.ceil(memory.setup.cell_hz * math.sqrt(inside + outside))


@compiled
def _choose(head: Fields, memory: Fields) -> None:
    aim(head, 0)
    if memory.setup.rungs and not checks.is_check(head.schedule):
        head.probe = probes.choose_ramsey(memory, head.carrier * memory.setup.step) or head.probe


@compiled
def _advance(outcome: int, head: Fields, memory: Fields) -> None:
    _keep_time(head, memory, outcome != NO_SHOT)
    if outcome == NO_SHOT:
        _estimate(head, memory)
        _choose(head, memory)
        return
    sums, grid, before = _take_outcome(head, memory, outcome), memory.belief, head.schedule
    if tones.revise(memory.history, memory.kalman):
        grid.jumps = 0.0  # What passed for jumps may have been the tone's doing.
    centre = head.carrier * memory.setup.step
    belief.spread(grid, sums, centre, grid.diffusion, belief.jump_rate(grid))
    grid.middle += kalman.predict(memory.kalman, memory.spacing)
    memory.time += memory.spacing
    head.time_s = memory.time * head.period_s
    _estimate(head, memory)

    memory.shots += 1
    advance_schedule(head, int(outcome == head.probe))
    if head.probe >= probes.FIRST_RAMSEY:  # Only ATM shots take turns with the mirror.
        head.schedule += (before & checks.SHOT_COUNT) - (head.schedule & checks.SHOT_COUNT)
    memory.paused -= memory.paused / _PAUSE_SHOTS
    _choose(head, memory)


@cache
def compiled_step() -> Any:
    # numba keys its cache on the closure's values. With this in it, any edited part is recompiled.
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "base.py", here.parent / "checks.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    def step(outcome: int, head: Any, own: Any, floats: Any) -> None:
        _ = digest
        _advance(outcome, numba.carray(head, 1, SHOT_HEADER)[0], numba.carray(own, 1, MEMORY)[0])

    return numba.cfunc(KERNEL, cache=True, error_model="numpy")(step)
