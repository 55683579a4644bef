"""The Larmor frequency at any time, from the shots before it and after it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.analysis.kalman.filter import Inputs, backward, forward, start
from atm_tracker.analysis.kalman.process import Picture, fit_picture, read_inputs
from atm_tracker.analysis.qubit.findings import Study, study
from atm_tracker.analysis.results import Jump
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.turns.course import Course
from atm_tracker.analysis.turns.epochs import Epochs
from atm_tracker.analysis.turns.pauses import MIN_PAUSES, find_pauses
from atm_tracker.base.arrays import Bools, Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.record.run import Run

EPOCH = 2**19  # the most shots that share one model of the noise
_WINDOW = 2**17  # moments that are smoothed at once
_MARGIN = 2**14  # shots on each side of them
_LEAST_SHOTS = 32
_FEW_SHOTS = 2**14  # for a spectrum to say what lies below the floor
_PAUSE = 4  # usual waits


@dataclass(frozen=True, eq=False)
class _Learned:
    picture: Picture
    bias: float
    offset_hz: float
    """What a loop without the mirror may be off by for good."""
    jumps: list[Jump]
    excursions_s: list[tuple[float, float]]


class _Kept(NamedTuple):
    """By epoch, for the next call."""

    runs: dict[int, _Learned | None]
    courses: dict[int, Course | None]


class Hindsight:
    """Learns the noise of each epoch of the shots when it is first needed."""

    def __init__(self, shots: Shots, learned: _Kept | None = None) -> None:
        self._shots, self._learned = shots, learned or _Kept({}, {})
        self._edges = np.linspace(0, len(shots), -(-len(shots) // EPOCH) + 1).astype(np.int64)
        self._starts_s = [shots.read(at, at + 1).time_s[0] for at in self._edges[1:-1]]
        self._turns = Epochs(shots, self._learned.courses)

    def at(self, time_s: Floats) -> Floats:
        """Rows of frequency and of its standard error, for times that rise."""
        found = np.full((2, len(time_s)), np.nan)
        cuts = [0, *time_s.searchsorted(self._starts_s), len(time_s)]
        for epoch in np.flatnonzero(np.diff(cuts)).tolist():
            low, high = self._edges[epoch : epoch + 2].tolist()
            run = self._shots.read(low - _MARGIN, high + _MARGIN)
            asked = np.arange(cuts[epoch], cuts[epoch + 1])
            if len(find_pauses(self._shots, run).after) >= MIN_PAUSES:
                found[:, asked] = self._between_turns(time_s[asked])
                continue
            asked = asked[_known(run, time_s[asked], self._shots.lost_s)]
            run = run if run.confirmed.all() else run[run.confirmed]
            if not len(asked) or len(run) < _LEAST_SHOTS:
                continue
            if epoch not in self._learned.runs:
                around = Shots(self._shots.read(low - _MARGIN, high + _MARGIN), None, None)
                self._learned.runs[epoch] = _learn(study(around), run)
            if learned := self._learned.runs[epoch]:
                inputs = _with_jumps(read_inputs(run, learned.bias), learned.jumps)
                for part in _windows(run.time_s.searchsorted(time_s[asked])):
                    found[:, asked[part]] = _smooth(learned, inputs, time_s[asked[part]])
        found[0] += self._shots.info.reference_hz
        return found

    def _between_turns(self, time_s: Floats) -> Floats:
        found, epochs = np.full((2, len(time_s)), np.nan), self._turns
        cuts = time_s.searchsorted(epochs.edges_s)
        for epoch in np.flatnonzero(np.diff(cuts)).tolist():
            if course := epochs.course(epoch):
                asked = np.arange(cuts[epoch], cuts[epoch + 1])
                if len(asked := asked[course.knows(time_s[asked], time_s[asked])]):
                    frequency_hz, variance_hz2 = course.at(time_s[asked])[:2]
                    found[:, asked] = (
                        frequency_hz - self._shots.info.reference_hz,
                        variance_hz2**0.5,
                    )
        return found


_LEARNED: WeakKeyDictionary[Run, _Kept] = WeakKeyDictionary()


def frequency_at(run: Run, time_s: ArrayLike) -> tuple[Floats, Floats]:
    """See `Run.frequency_at`."""
    given = None
    with suppress(TypeError, ValueError):
        given = np.asarray(time_s)
    if given is None or given.dtype.kind not in "fiu":
        raise InputError(f"time_s: {time_s!r:.60} must be numbers, in seconds on the run's clock.")
    times_s, back = np.unique(given.astype(np.float64).ravel(), return_inverse=True)
    found = np.full((2, len(times_s)), np.nan)
    if len(run):
        kept = _LEARNED.setdefault(run, _Kept({}, {}))
        found = Hindsight(Shots(run, None, None), kept).at(times_s)
    frequency_hz, sigma_hz = found[:, back].reshape(2, *given.shape)
    return frequency_hz, sigma_hz


def _known(run: Run, time_s: Floats, lost_s: Floats) -> Bools:
    """At a confirmed shot, or in a pause that has confirmed shots around it and no loss."""
    good_s = run.time_s[run.confirmed]
    if not len(good_s):
        return np.zeros(len(time_s), dtype=bool)
    usual_s = float(np.median(np.diff(run.time_s[: 2**15]))) if len(run) > 1 else 0.0
    time_s = np.where(np.abs(time_s - good_s[0]) < usual_s / 2, good_s[0], time_s)
    time_s = np.where(np.abs(time_s - good_s[-1]) < usual_s / 2, good_s[-1], time_s)
    inside = (time_s >= good_s[0]) & (time_s <= good_s[-1])
    time_s = np.where(inside, time_s, good_s[0])

    def around(times_s: Floats) -> tuple[Ints, Ints]:
        return times_s.searchsorted(time_s, "right") - 1, times_s.searchsorted(time_s)

    before, after = around(run.time_s)
    paused = run.time_s[after] - run.time_s[before] > _PAUSE * usual_s
    known = paused | (run.confirmed[before] & run.confirmed[after])
    losses = [lost_s.searchsorted(good_s[at], "right") for at in around(good_s)]
    return np.asarray(inside & known & (losses[0] == losses[1]))


def _learn(found: Study, run: Run) -> _Learned | None:
    """From the spectrum where there is a good one, else from the filter's own likelihood."""
    if found.dead:
        return None
    prior, whole, spectral = found.prior, found.whole, found.spectral
    jumps, duration_s = [one.jump for one in found.jumps], float(np.ptp(run.time_s))
    if not duration_s:
        return None
    period_s = whole.period_s if whole.count > 1 else duration_s / len(run)
    blur_hz = prior.contrast * math.sqrt(2 / math.pi) / prior.rough_slope()
    picture = Picture(period_s, duration_s, blur_hz, prior.contrast)
    inputs, trusted = _with_jumps(read_inputs(run, whole.bias), jumps), False
    if spectral:
        picture = replace(spectral.picture(inputs), duration_s=duration_s)
        trusted = spectral.noise.model.good and not (spectral.blind or whole.own_probes)
        trusted &= bool(picture.laws) and spectral.moments.count > max(len(run) / 2, _FEW_SHOTS)
    if not trusted or picture.tones:
        picture = fit_picture(picture, inputs, law=not trusted, blur=False)
    offset_hz = 0.0
    if not whole.mirrored:
        edge = measure_edge(found.series.shots.config.pulse.probe())
        offset_hz = math.hypot(edge.lock_offset_hz, (1 - prior.contrast) * blur_hz)
    read = found.series.shots.read
    excursions_s = [tuple(read(*span).time_s[[0, -1]]) for span in found.excursions]
    return _Learned(picture, whole.bias, offset_hz, jumps, excursions_s)


def _with_jumps(inputs: Inputs, jumps: list[Jump]) -> Inputs:
    for jump in jumps:
        at = min(int(inputs.time_s.searchsorted(jump.time_s)), len(inputs.time_s) - 1)
        inputs.step_hz[at] += jump.size_hz.value
        inputs.step_hz2[at] += (3 * jump.size_hz.error) ** 2
    return inputs


def _windows(shot: Ints) -> list[slice]:
    """Ranges of the moments, each with few enough of them and of shots between them."""
    number = np.cumsum(np.diff(shot // _WINDOW, prepend=0) > 0) + np.arange(len(shot)) // _WINDOW
    starts = np.flatnonzero(np.diff(number, prepend=-1)).tolist()
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(shot)], strict=True)]


def _smooth(learned: _Learned, inputs: Inputs, time_s: Floats) -> tuple[Floats, Floats]:
    low, high = inputs.time_s.searchsorted(time_s[[0, -1]])
    inputs = Inputs(*(column[max(low - _MARGIN, 0) : high + _MARGIN] for column in inputs))
    # A time between two shots becomes a moment with no shot.
    extra_s = np.setdiff1d(time_s, inputs.time_s, assume_unique=True)
    at = inputs.time_s.searchsorted(extra_s)
    fills: tuple[ArrayLike, ...] = (extra_s, inputs.carrier_hz[0], 0, np.nan, 0, 0, 0)
    moments = Inputs(*(np.insert(one, at, fill) for one, fill in zip(inputs, fills, strict=True)))
    jumps = [one for one in learned.jumps if inputs.time_s[0] < one.time_s <= inputs.time_s[-1]]
    moments.step_hz[:] = moments.step_hz2[:] = 0
    process, white_hz2 = learned.picture.process()
    filtered = forward(process, _with_jumps(moments, jumps), *start(process, inputs), True)
    asked = moments.time_s.searchsorted(time_s)
    mean_hz, variance_hz2 = backward(filtered)
    doubt_hz = filtered.doubt_hz
    for ends_s in learned.excursions_s:  # The qubit may have been where the carrier went.
        during = slice(*moments.time_s.searchsorted(ends_s))
        shots = ~np.isnan(moments.sign[during])
        went_hz = np.abs(moments.carrier_hz[during] - mean_hz[during])[shots]
        doubt_hz[during] = np.maximum(doubt_hz[during], went_hz.max(initial=0) / 2)
    mean_hz, variance_hz2 = mean_hz[asked], variance_hz2[asked]
    variance_hz2 += white_hz2 + learned.offset_hz**2 + doubt_hz[asked] ** 2
    for jump in jumps:  # Near a jump, the time may be on its other side.
        near = slice(*time_s.searchsorted(jump.time_s + 12 * jump.time_error_s * np.array([-1, 1])))
        wrong_side = np.exp(-np.abs(time_s[near] - jump.time_s) / jump.time_error_s) / 2
        variance_hz2[near] += jump.size_hz.value**2 * wrong_side
    return mean_hz, np.sqrt(variance_hz2)
