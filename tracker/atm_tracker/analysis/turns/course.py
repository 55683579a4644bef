"""The qubit's frequency through some turns and the pauses between them, from the shots around."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.analysis.kalman.filter import Inputs, smooth
from atm_tracker.analysis.kalman.process import read_inputs
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.turns.fit import Fitter
from atm_tracker.analysis.turns.jumps import find_steps, sizes_of, switching, with_steps
from atm_tracker.analysis.turns.model import Model
from atm_tracker.analysis.turns.pauses import find_pauses
from atm_tracker.analysis.turns.sight import healthy_shots, unconfirmed_ends
from atm_tracker.base.arrays import Bools, Floats, Ints
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.record.run import Run

MARGIN = 2**12  # shots on each side
_WINDOW = 2**17  # times that are smoothed at once
_HIDING = 0.47  # switches in a pause, at which one pause in ten with no net jump has two
_MAX_SAMPLES = 4096  # of one stretch


class Estimates(NamedTuple):
    frequency_hz: Floats
    variance_hz2: Floats
    excess_hz2: Floats
    """What a mean square over many pauses has besides.

    Rare pairs of jumps add to it. A tone at a doubtful phase takes from it, as the frequency has
    that tone already.
    """
    group_hz2: Floats
    """The variance of the mean over each group of the times."""


class Course:
    """Of the shots `run`. `known_hz` are the frequencies of tones that are known to be there."""

    def __init__(self, shots: Shots, run: Run, used: Bools, known_hz: Sequence[float]) -> None:
        self.run, self.pauses, self._lost_s = run, find_pauses(shots, run), shots.lost_s
        pulse = shots.config.pulse.probe()
        self._free_hz = 5 * measure_edge(pulse).sensitivity_hz
        given = pulse, self.pauses, known_hz
        model = Fitter(run[used], self._inputs(used, None), *given).first_model()
        model, steps = Fitter(run[used], self._inputs(used, model), *given).with_jumps(model)
        self.used = self._with_healthy_ends(used, model)
        inputs, place = self._inputs(self.used, model), np.cumsum(self.used)[used] - 1
        self.steps = find_steps(
            model, inputs, [one._replace(at=place.item(one.at)) for one in steps]
        )
        self.inputs = with_steps(inputs, sizes_of(self.steps), model.blur_hz)
        self._astray = np.append(0, np.cumsum(model.filtered(self.inputs).doubt_hz > 0))
        self.switching = switching(self.inputs, model.blur_hz)
        self.model, self._offset_hz = model, 0.0
        if abs(run.probe[used & (run.probe <= 1)].mean() - 0.5) > 0.47:  # There is no mirror.
            blur_hz = (1 - model.contrast) * model.blur_hz
            self._offset_hz = math.hypot(measure_edge(pulse).lock_offset_hz, blur_hz)

    def knows(self, start_s: Floats, stop_s: Floats) -> Bools:
        """Whether each stretch has shots in sight before it and after it, and no other between."""
        good_s, slack_s = self.inputs.time_s, self.pauses.period_s / 2
        before = good_s.searchsorted(start_s + slack_s, "right") - 1
        after = good_s.searchsorted(stop_s - slack_s)
        inside = (before >= 0) & (after < len(good_s))
        before, after = (np.clip(at, 0, len(good_s) - 1) for at in (before, after))
        breaks = self._lost_s.searchsorted(good_s, "right") + np.cumsum(~self.used)[self.used]
        return np.asarray(inside & (breaks[before] == breaks[after]))

    def jump_chance(self, start_s: Floats, stop_s: Floats) -> Floats:
        """That one of the jumps which the shots show fell within each of these stretches."""
        chance = np.zeros(len(start_s))
        for step in self.steps:
            chance += np.diff(np.interp([start_s, stop_s], step.time_s, step.passed), axis=0)[0]
        # Where the filter lost the qubit for a while, it made a move that no step explains.
        first, last = self.inputs.time_s.searchsorted([start_s, stop_s])
        last = np.minimum(last + 1, len(self._astray) - 1)
        return np.where(self._astray[last] > self._astray[first], 1.0, chance)

    def may_hide_jumps(self, start_s: Floats, stop_s: Floats) -> Bools:
        """Whether a fluctuator may well have switched twice in a pause that each stretch meets."""
        good_s, rate_hz = self.inputs.time_s, self.switching.rate_hz
        long = np.append(0, np.cumsum(rate_hz * np.diff(good_s) > _HIDING))
        first = np.maximum(good_s.searchsorted(start_s, "right") - 1, 0)
        return np.asarray(
            long[np.minimum(good_s.searchsorted(stop_s), len(long) - 1)] > long[first]
        )

    def at(self, time_s: Floats, group: Ints | None = None) -> Estimates:
        """At times that rise, which `group` numbers from 0. It does not ask what it `knows`."""
        group = np.zeros(len(time_s), np.int64) if group is None else group
        cuts = np.arange(0, len(time_s), _WINDOW)
        if group[-1]:
            cuts = np.unique(group.searchsorted(group[cuts]))
        parts = [slice(*ends) for ends in pairwise([*cuts.tolist(), len(time_s)])]
        found = [self._smooth(time_s[part], group[part] - group[part][0]) for part in parts]
        return Estimates(*map(np.concatenate, zip(*found, strict=True)))

    def samples(
        self, start_s: Floats, stop_s: Floats, parts: Ints | int = 1
    ) -> Iterator[tuple[slice, Floats, Ints]]:
        """For some of these stretches at a time: times that stand for them, and whose each is."""
        fastest_hz = max((line.frequency_hz for line in self.model.lines), default=0.0)
        counts = np.minimum(
            np.ceil(8 * np.maximum(parts, 1) + 8 * fastest_hz * (stop_s - start_s)), _MAX_SAMPLES
        )
        cuts = np.flatnonzero(np.diff(counts.cumsum() // _WINDOW, prepend=-1)).tolist()
        for low, high in pairwise([*cuts, len(counts)]):
            count = counts[low:high].astype(np.int64)
            group = np.arange(len(count)).repeat(count)
            step = np.arange(len(group)) - (count.cumsum() - count)[group]
            # Too few even steps could keep time with a tone.
            within = np.where(count[group] < _MAX_SAMPLES, 0.5, step**2 * 0.618034 % 1)
            share = (step + within) / count[group]
            yield (
                slice(low, high),
                start_s[low + group] + share * (stop_s - start_s)[low + group],
                group,
            )

    def _smooth(self, time_s: Floats, group: Ints) -> Estimates:
        low, high = self.inputs.time_s.searchsorted(time_s[[0, -1]])
        inputs = Inputs(*(each[max(low - MARGIN, 0) : high + MARGIN] for each in self.inputs))
        at = inputs.time_s.searchsorted(time_s, "right")
        fills: tuple[ArrayLike, ...] = time_s, inputs.carrier_hz[0], 0, np.nan, 0, 0, 0
        moments = Inputs(*(np.insert(one, at, x) for one, x in zip(inputs, fills, strict=True)))
        moments.step_hz[: 1 + int(at.searchsorted(0, "right"))] = 0
        asked, counts = at + np.arange(len(at)), np.bincount(group)
        filtered = self.model.filtered(moments, keep=True)
        found = smooth(filtered, np.insert(np.full(len(inputs.sign), -1), at, group), len(counts))
        mean_hz, doubt_hz2 = (
            found.mean_hz[asked],
            self._offset_hz**2 + filtered.doubt_hz[asked] ** 2,
        )
        for step in self.steps:  # Near a jump, the time may be on its other side.
            near = slice(*time_s.searchsorted(step.time_s[[0, -1]]))
            passed = np.interp(time_s[near], step.time_s, step.passed)
            mean_hz[near] += step.size_hz.value * (
                passed - (time_s[near] >= self.inputs.time_s[step.at])
            )
            doubt_hz2[near] += step.size_hz.value**2 * passed * (1 - passed)
        around_s = inputs.time_s[np.clip([at - 1, at], 0, len(inputs.sign) - 1)]
        apart_s = np.abs(around_s - time_s)
        away_s, blind_hz2 = apart_s.min(axis=0), np.zeros(len(at))
        hidden_hz2 = self.switching.hidden_hz2(*apart_s)
        likely = self.switching.rate_hz * apart_s.sum(axis=0) > _HIDING
        doubt_hz2 += hidden_hz2 * likely
        for line in self.model.lines:
            if line.aliased or line.in_step:
                turned = np.minimum(2 * np.pi * max(line.frequency_hz, 50) * away_s, 1)
                blind_hz2 += (line.amplitude_hz * turned) ** 2
        doubt_hz2 += blind_hz2
        group_hz2 = found.group_hz2 / counts**2 + np.bincount(group, doubt_hz2) / counts
        mean_hz += self.run.info.reference_hz
        variance_hz2 = found.variance_hz2[asked] + doubt_hz2
        return Estimates(mean_hz, variance_hz2, hidden_hz2 * ~likely - blind_hz2, group_hz2)

    def _inputs(self, used: Bools, model: Model | None) -> Inputs:
        """Across a loss, the qubit is free to be wherever the tracker found it again."""
        inputs = read_inputs(self.run[used], model.bias if model else 0.0)
        found = 1 + np.flatnonzero(np.diff(self._lost_s.searchsorted(inputs.time_s, "right")))
        inputs.step_hz[found] = inputs.carrier_hz[found] - inputs.carrier_hz[found - 1]
        tones_hz = sum(line.amplitude_hz for line in model.lines) if model else 0.0
        inputs.step_hz2[found] = (self._free_hz + tones_hz) ** 2
        return inputs

    def _with_healthy_ends(self, used: Bools, model: Model) -> Bools:
        """The lock leaves up to a thousand shots unconfirmed there, which can be as many turns."""
        more, good = used.copy(), np.flatnonzero(used)
        for span, lost in unconfirmed_ends(self.run, used, self._lost_s):
            low = good[max(good.searchsorted(span.start) - MARGIN // 8, 0)]
            mask = np.zeros(len(used), dtype=bool)
            mask[low : span.start], mask[span] = used[low : span.start], True
            inputs, last = self._inputs(mask, model), slice(span.start - span.stop, None)
            # A jump that the tracker followed is no trouble.
            steps = find_steps(model, inputs, [])
            steps = [one for one in steps if not lost or one.at < len(inputs.sign) + last.start]
            inputs = with_steps(inputs, sizes_of(steps), model.blur_hz)
            filtered = model.filtered(inputs)
            expected = (filtered.mean_hz - inputs.played_hz)[last], filtered.variance_hz2[last]
            count = healthy_shots(self.run[span], model, *expected, lost=lost)
            more[span.start : span.start + count] = True
        return more
