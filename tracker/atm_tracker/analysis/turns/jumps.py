"""Find the qubit's jumps with the smoother, which knows how far it drifts in each pause."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from atm_tracker.analysis.kalman.filter import Filtered, Inputs, Smoothed
from atm_tracker.analysis.results import Estimate, Jump
from atm_tracker.analysis.turns.model import Model
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.jit import kernel

_ROUNDS = 8
_TRIED_SIGMAS, _KEPT_SIGMAS = 3.8, 4.5
_LONE_SIGMAS = 5.5  # Among all those shots, one or two steps would pass by chance.
_SURPRISE_NATS, _LEEWAY = 5.0, 0.15  # in all, and a shot
_APART = 24  # shots between two jumps that are tried in one round
_REACH = 96  # shots on each side, among which a jump is placed
_TEMPER = 0.7  # The levels were fitted to the same shots, and their errors are shared among them.


class Step(NamedTuple):
    """A jump. The smoother has it just before the shot `at`."""

    at: int
    size_hz: Estimate
    time_s: Floats
    passed: Floats
    """The chance that it had happened by each of those times."""

    def jump(self) -> Jump:
        early_s, time_s, late_s = np.interp([0.1, 0.5, 0.9], self.passed, self.time_s).tolist()
        return Jump(time_s, self.size_hz, (late_s - early_s) / 2.56)


class Switching(NamedTuple):
    """A fluctuator between two levels."""

    size_hz: float = 0.0
    rate_hz: float = 0.0

    def hidden_hz2(self, since_s: Floats, until_s: Floats) -> Floats:
        """The mean square that it adds between two shots which find it at one level."""
        since, until = np.tanh(self.rate_hz * since_s), np.tanh(self.rate_hz * until_s)
        return np.asarray(self.size_hz**2 * since * until / (1 + since * until))


def switching(inputs: Inputs, blur_hz: float) -> Switching:
    """From the steps that `inputs` have, if they mostly undo each other."""
    stepped, waits_s = np.abs(inputs.step_hz[1:]) > 4 * blur_hz, np.diff(inputs.time_s)
    sizes_hz = inputs.step_hz[1:][stepped]
    if len(sizes_hz) < 3 or np.mean(sizes_hz[1:] * sizes_hz[:-1] < 0) < 0.7:
        return Switching()
    # A wait shows a step if it had an odd number of jumps.
    rate_hz = len(sizes_hz) / waits_s.sum()
    for _ in range(8):
        rate_hz *= len(sizes_hz) / (-np.expm1(-2 * rate_hz * waits_s).sum() / 2)
    return Switching(float(np.median(np.abs(sizes_hz))), float(rate_hz))


def with_steps(inputs: Inputs, sizes_hz: dict[int, float], blur_hz: float) -> Inputs:
    """Each step is free to be about half as large, or larger by as much."""
    step_hz, step_hz2 = inputs.step_hz.copy(), inputs.step_hz2.copy()
    for at, size_hz in sizes_hz.items():
        step_hz[at] += size_hz
        step_hz2[at] += min(size_hz**2 / 4, (12 * blur_hz) ** 2) + 4 * blur_hz**2
    return inputs._replace(step_hz=step_hz, step_hz2=step_hz2)


def sizes_of(steps: list[Step]) -> dict[int, float]:
    """By shot. Two steps at one shot are one."""
    sizes_hz = dict[int, float]()
    for step in steps:
        sizes_hz[step.at] = sizes_hz.get(step.at, 0.0) + step.size_hz.value
    return sizes_hz


def step_sizes_hz(inputs: Inputs, found: Smoothed) -> Floats:
    """What all shots make of the steps that `inputs` allow."""
    return np.asarray(inputs.step_hz + inputs.step_hz2 * found.news[::-1].cumsum()[::-1])


def find_steps(model: Model, inputs: Inputs, before: list[Step]) -> list[Step]:
    """Beside the steps that `inputs` have. It starts from those found `before`.

    Each round frees the level at the likeliest places, measures each step, and places it anew.
    """
    sizes_hz, steps = sizes_of(before), list[Step]()
    tried = set[int]()
    for _ in range(_ROUNDS):
        free = with_steps(inputs, sizes_hz, model.blur_hz)
        filtered, found = model.smoothed(free)
        measured_hz, steps = step_sizes_hz(free, found), []
        places = sorted(sizes_hz)
        for low, at, high in zip(
            [0, *places], places, [*places[1:], len(measured_hz)], strict=False
        ):
            error_hz = math.sqrt(max(1 / max(found.firmness[at], 1e-30) - free.step_hz2[at], 1.0))
            size_hz = Estimate(float(measured_hz[at]), error_hz)
            if abs(size_hz.value) > _KEPT_SIGMAS * error_hz:
                steps.append(_placed(model, inputs, found, size_hz, (low, at, high)))
        moved = sizes_of(steps)
        new = _candidates(model, filtered, found, free)
        new = {at: new[at] for at in new.keys() - tried - moved.keys()}
        if not new and moved.keys() == sizes_hz.keys():
            break
        sizes_hz, tried = new | moved, tried | new.keys()
    clear = [step for step in steps if abs(step.size_hz.value) > _LONE_SIGMAS * step.size_hz.error]
    return steps if len(steps) > 2 else clear


def _candidates(
    model: Model, filtered: Filtered, found: Smoothed, inputs: Inputs
) -> dict[int, float]:
    """A small jump shows in the scores. A large one saturates them, and surprises the filter."""
    score, firmness = found.news[::-1].cumsum()[::-1], np.maximum(found.firmness, 1e-30)
    sigmas, sizes_hz = np.abs(score) / np.sqrt(firmness), {}
    width_hz = np.sqrt(2 * (model.blur_hz**2 + filtered.variance_hz2))
    sign, detuning_hz = _edge_signs(inputs), filtered.mean_hz - inputs.played_hz
    tries_hz = np.geomspace(2, 200, 40)[:, None] * [-model.blur_hz, model.blur_hz]
    tries_hz, tones_hz = tries_hz.reshape(-1, 1), sum(one.amplitude_hz for one in model.lines)
    nats = np.log1p(model.contrast * special.erf(detuning_hz / width_hz) * sign)
    for start, stop in _surprises(nats).tolist():
        these = slice(start, stop)
        means = special.erf((detuning_hz[these] + tries_hz) / width_hz[these])
        fits = np.log1p(model.contrast * means * sign[these]).sum(axis=1)
        size_hz = tries_hz.item(int(np.argmax(fits > fits.max() - 0.2)))
        # These shots only show that it is at least so large. The carrier then goes after it.
        went_hz = np.median(inputs.carrier_hz[stop - 1 :][: 2 * _APART]) - filtered.mean_hz[start]
        beyond = went_hz * np.sign(size_hz) - tones_hz > abs(size_hz)
        sizes_hz[start] = float(went_hz) if beyond else size_hz
        sigmas[max(start - _APART, 0) : stop + _APART] = 0
    peak = (sigmas > _TRIED_SIGMAS) & (sigmas == maximum_filter1d(sigmas, 2 * _APART + 1))
    sizes_hz |= {at: score.item(at) / firmness.item(at) for at in np.flatnonzero(peak).tolist()}
    return {at: size_hz for at, size_hz in sizes_hz.items() if at > _APART}


@kernel
def _surprises(nats: Floats) -> Ints:
    """The start and stop of each run of outcomes that a tossed coin would predict far better."""
    found, count = np.empty((len(nats) // 2 + 1, 2), np.int64), 0
    total, most, start, stop = 0.0, 0.0, 0, 0
    for at in range(len(nats)):
        total -= nats[at] + _LEEWAY
        if total > most:
            most, stop = total, at + 1
        if total <= 0 or total < most - _SURPRISE_NATS or most > 3 * _SURPRISE_NATS:
            if most > _SURPRISE_NATS:
                found[count, 0], found[count, 1], count = start, stop, count + 1
            total, most, start = 0.0, 0.0, at + 1
    return found[:count]


def _edge_signs(inputs: Inputs) -> Floats:
    return np.asarray(np.sign(np.nan_to_num(inputs.sign)) * (inputs.slope == 0))


def _placed(
    model: Model, inputs: Inputs, found: Smoothed, size_hz: Estimate, places: tuple[int, int, int]
) -> Step:
    """By the likelihood of each outcome under the two levels, and by the length of each wait."""
    previous, at, following = places
    near = slice(max(at - _REACH, previous - 1, 0), min(at + _REACH, following + 1))
    time_s, index = inputs.time_s[near], np.arange(len(found.news))[near]
    old_hz = found.mean_hz[near] - size_hz.value * (index >= at) - inputs.played_hz[near]
    # Across the jump, each level is only as well known as its size is.
    crossed = np.array([index >= at, index < at]) * size_hz.error**2
    width_hz = np.sqrt(2 * (model.blur_hz**2 + found.variance_hz2[near] + crossed))
    means = model.contrast * special.erf((old_hz + np.array([[0], [size_hz.value]])) / width_hz)
    sign = _edge_signs(Inputs(*(column[near] for column in inputs)))
    old, new = np.log1p(means * sign)
    evidence = _TEMPER * np.cumsum(old - new)[:-1]
    odds = np.maximum(np.diff(time_s), 1e-12) * np.exp(evidence - evidence.max())
    passed = np.append(0, odds.cumsum()) / odds.sum()
    return Step(int(index[passed.searchsorted(0.5)]), size_hz, time_s, passed)
