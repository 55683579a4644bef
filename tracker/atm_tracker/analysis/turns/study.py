"""Go through a record of turns an epoch at a time, and add up what the analysis reports."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.results import BetweenTurns, Estimate, Jump, Tone
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.turns.course import Course
from atm_tracker.analysis.turns.epochs import Epochs
from atm_tracker.analysis.turns.jumps import step_sizes_hz
from atm_tracker.analysis.turns.lines import phasors, values_hz
from atm_tracker.analysis.turns.model import Line
from atm_tracker.analysis.turns.pauses import MIN_PAUSES, find_pauses, held_carriers_hz
from atm_tracker.analysis.turns.spectrum import AcrossTurns, Band
from atm_tracker.base.arrays import Floats

_MODEL_DOUBT = 0.15  # of a variance that the model supplies, with pauses enough to learn it
_PROOF_NATS = 4.0
_SETTLING = 128  # shots after a jump
_GRID_HZ = np.geomspace(1e-9, 1e9, 181)


class Count(NamedTuple):
    pauses: int
    paused_s: float
    span_s: float


@dataclass
class Turns:
    """What the turns of a record show."""

    count: Count
    between: BetweenTurns | None = None
    own_hz2: Estimate | None = None
    """The mean square of Larmor − carrier at the tracker's own shots."""
    free_hz2: Estimate | None = None
    """The variance of the Larmor frequency at those shots."""
    bands: list[Band] = field(default_factory=list)
    tones: list[Tone] = field(default_factory=list)
    doubtful: list[Line] = field(default_factory=list)
    """Tones that the turns cannot place."""
    jumps: list[Jump] = field(default_factory=list)


def count_pauses(shots: Shots) -> Count:
    pauses, paused_s = 0, 0.0
    for start in range(0, len(shots), size := 2**17):
        found = find_pauses(shots, shots.read(start, start + size + 1))
        pauses, paused_s = (
            pauses + len(found.after),
            paused_s + (found.stop_s - found.start_s).sum(),
        )
    first_s, last_s = (shots.read(at, at + 1).time_s[0] for at in (0, len(shots) - 1))
    return Count(pauses, float(paused_s), float(last_s - first_s))


def study_turns(shots: Shots, count: Count, *, everywhere: bool) -> Turns:
    """Unless `everywhere`, it leaves out the epochs with no pause, and so has no spectrum."""
    epochs, turns, sums = Epochs(shots), Turns(count), _Sums(shots, count)
    for epoch in range(len(epochs)):
        wanted = everywhere or len(find_pauses(shots, epochs.run(epoch)).after)
        if wanted and (course := epochs.course(epoch)):
            low_s, high_s = epochs.edges_s[epoch : epoch + 2]
            sums.add_pauses(course, low_s, high_s)
            sums.add_shots(course, low_s, high_s)
            jumps = (step.jump() for step in course.steps)
            turns.jumps += [jump for jump in jumps if low_s <= jump.time_s < high_s]
    sums.fill(turns, spectrum=everywhere)
    return turns


class _Sums:
    def __init__(self, shots: Shots, count: Count) -> None:
        self._across = AcrossTurns(shots.read(0, 1).time_s[0], count.span_s, count.pauses + 1)
        self._pauses, self._shots, self._psd = np.zeros(6), np.zeros(5), np.zeros(len(_GRID_HZ))
        self._stair_hz, self._origin_hz, self._epochs = 0.0, math.nan, 0
        self._unproven = 0  # epochs whose shots allow far less noise, as on a quiet qubit
        self._lines = list[list[tuple[Line, Tone]]]()
        self._hidden_hz = list[tuple[float, float]]()

    def add_pauses(self, course: Course, low_s: float, high_s: float) -> None:
        pauses = course.pauses
        ours = (pauses.start_s >= low_s) & (pauses.start_s < high_s)
        ours &= course.knows(pauses.start_s, pauses.stop_s) & course.used[pauses.after]
        held_hz = held_carriers_hz(course.run, pauses)[ours]
        start_s, stop_s = pauses.start_s[ours], pauses.stop_s[ours]
        for part, time_s, group in course.samples(start_s, stop_s):
            found, length_s = course.at(time_s, group), (stop_s - start_s)[part]
            off_hz2 = (found.frequency_hz - held_hz[part][group]) ** 2
            parts_hz2 = off_hz2, found.variance_hz2 + found.excess_hz2, np.abs(found.excess_hz2)
            seen, unseen, blind = (np.bincount(group, x) / np.bincount(group) for x in parts_hz2)
            # What no shot saw scatters from pause to pause, and about half of it averages out.
            scatter = length_s**2 @ (unseen * (unseen + 2 * seen) + blind**2 / 8)
            totals = (length_s @ hz2 for hz2 in (seen, unseen, blind))
            self._pauses += np.array([len(length_s), length_s.sum(), *totals, scatter])

    def add_shots(self, course: Course, low_s: float, high_s: float) -> None:
        inputs, model = course.inputs, course.model
        filtered, found = model.smoothed(inputs)
        ours = (inputs.time_s >= low_s) & (inputs.time_s < high_s)
        if not ours.any():
            return
        self._psd, self._epochs = self._psd + model.psd(_GRID_HZ), self._epochs + 1
        calmer = replace(model, diffusions=model.diffusions / 4).filtered(inputs)
        self._unproven += calmer.log_likelihood > filtered.log_likelihood - _PROOF_NATS
        if math.isnan(self._origin_hz):
            self._origin_hz = found.mean_hz[0]
        level_hz, off_hz = found.mean_hz - self._origin_hz, found.mean_hz - inputs.carrier_hz
        steady = course.run.confirmed[course.used] & (filtered.doubt_hz == 0)
        for step in course.steps:
            steady[max(step.at - _SETTLING // 8, 0) : step.at + _SETTLING] = False
        terms = ours, level_hz, level_hz**2, off_hz**2, found.variance_hz2
        self._shots += [term[ours & steady].sum() for term in terms]

        stairs_hz = self._stair_hz + (step_sizes_hz(inputs, found) * ours).cumsum()
        self._stair_hz, information = stairs_hz[-1], filtered.information
        # A shot far from the edge tells next to nothing, and its rare surprise is no Gaussian's.
        ours &= (information > 0.05 * np.quantile(information, 0.75)) & (filtered.doubt_hz == 0)
        # As a measurement with Gaussian noise, each shot would move the filter just as it did.
        weight = information / (1 - information * filtered.variance_hz2)
        value_hz = filtered.mean_hz + filtered.score / np.where(ours, information, 1) - stairs_hz
        value_hz -= values_hz(model.lines, inputs.time_s, found.news)
        turn = course.pauses.stop_s.searchsorted(inputs.time_s, "right")
        share = 1 / np.bincount(turn)[turn]
        self._across.add(*(each[ours] for each in (inputs.time_s, value_hz, weight, share)))
        for line in model.lines:
            self._add_line(course, line, found.news, weight)

    def _add_line(self, course: Course, line: Line, news: Floats, weight: Floats) -> None:
        inputs, span_s = course.inputs, float(np.ptp(course.inputs.time_s))
        found = phasors(line, inputs.time_s, news)
        seen_hz = math.sqrt(np.mean(np.abs(found) ** 2))
        # The noise near its frequency and near its alias adds to the shots' own.
        turn_hz = course.pauses.even_rate_hz() or len(course.pauses.after) / span_s
        near_hz = np.array([line.frequency_hz, max(line.frequency_hz / 4, turn_hz / 2)])
        near_hz2 = course.model.psd(near_hz) * [
            1 / span_s,
            near_hz[1] / (len(course.pauses.after) + 1),
        ]
        error_hz = math.sqrt(2 / weight.sum() + near_hz2.sum())
        if seen_hz < 4 * error_hz and not line.in_step:
            return
        if rate_hz := course.pauses.even_rate_hz():  # The tone takes the noise at its alias along.
            alias_hz = abs(math.remainder(line.frequency_hz, rate_hz))
            level = course.model.psd(np.array(alias_hz + 1 / span_s)) + 2 * span_s / weight.sum()
            reach_hz = math.sqrt(line.rate_hz / level / 2) * line.amplitude_hz / math.pi
            self._hidden_hz.append((alias_hz, max(reach_hz, 0.5 / span_s)))
        amplitude = Estimate(
            seen_hz, math.hypot(error_hz, seen_hz - line.amplitude_hz, seen_hz / 100)
        )
        wander_hz = max(math.sqrt(line.rate_hz / span_s) / 2, line.rate_hz / 6)
        frequency = Estimate(line.frequency_hz, math.hypot(wander_hz, error_hz / seen_hz / span_s))
        followed_hz = inputs.carrier_hz - inputs.step_hz.cumsum()
        turned = np.conj(found) * np.exp(-2j * np.pi * line.frequency_hz * inputs.time_s) / seen_hz
        carrier_hz = abs(np.polyfit(turned.real, followed_hz, 1)[0])
        entry = line, Tone(frequency, amplitude, float(carrier_hz))
        for same in self._lines:
            if line.is_at(same[0][0].frequency_hz):
                return same.append(entry) if len(same) < 1000 else None
        return self._lines.append([entry])

    def fill(self, turns: Turns, *, spectrum: bool) -> None:
        pauses, time_s, seen, unseen, blind, scatter = self._pauses.tolist()
        doubt, count = math.hypot(_MODEL_DOUBT, 2 / math.sqrt(pauses + 1)), turns.count
        doubt = max(doubt, self._unproven / max(self._epochs, 1))
        if pauses >= MIN_PAUSES:
            rms_hz = math.sqrt((seen + unseen) / time_s)
            error_hz2 = math.hypot(doubt * unseen, blind / 8, math.sqrt(scatter)) / time_s
            rms = Estimate(rms_hz, math.hypot(error_hz2 / rms_hz / 2, 0.02 * rms_hz))
            shares = count.paused_s / count.span_s, min(time_s / count.paused_s, 1.0)
            turns.between = BetweenTurns(count.pauses, *shares, rms)
        if not self._shots[0]:
            return
        level, square, off, unknown = (self._shots[1:] / self._shots[0]).tolist()
        turns.own_hz2 = Estimate(off + unknown, math.hypot(doubt * unknown, 0.04 * off))
        free_hz2 = square - level**2 + unknown
        turns.free_hz2 = Estimate(free_hz2, math.hypot(doubt * unknown, 0.02 * free_hz2))
        for same in self._lines:
            if placed := [tone for line, tone in same if not line.aliased]:
                turns.tones.append(_mean_tone(placed))
            turns.doubtful += [line for line, _ in same if line.aliased or line.in_step][:1]
        turns.tones.sort(key=lambda tone: tone.frequency_hz.value)
        if spectrum:
            logs = np.log(_GRID_HZ), np.log(self._psd / self._epochs)
            bands = self._across.bands(lambda hz: np.exp(np.interp(np.log(hz), *logs)))
            turns.bands = [band for band in bands if not self._is_hidden(band)]

    def _is_hidden(self, band: Band) -> bool:
        return any(
            min(at_hz + reach_hz, band.high_hz) - max(at_hz - reach_hz, band.low_hz)
            > 0.25 * (band.high_hz - band.low_hz)
            for at_hz, reach_hz in self._hidden_hz
        )


def _mean_tone(tones: list[Tone]) -> Tone:
    def mean(found: list[Estimate]) -> Estimate:
        values, errors = np.array([(one.value, one.error) for one in found]).T
        return Estimate(float(values.mean()), math.hypot(errors.mean(), values.std()))

    frequency, amplitude = [one.frequency_hz for one in tones], [one.amplitude_hz for one in tones]
    carrier_hz = float(np.mean([one.carrier_amplitude_hz for one in tones]))
    return Tone(mean(frequency), mean(amplitude), carrier_hz)
