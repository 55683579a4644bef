"""Find the qubit's jumps, and the other moments at which the carrier was far from it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import median_filter, uniform_filter1d

from atm_tracker.analysis.jumps.steps import MIN_WINDOWS, Scale, Step, spread
from atm_tracker.analysis.results import Estimate, Jump
from atm_tracker.analysis.shots.reader import CHUNK, Shots
from atm_tracker.analysis.shots.series import Span, on_edge, signs
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.record.run import Run

_BLOCK = 16  # shots
_SCALES = (1, 2, 4, 8, 16, 64)  # blocks
_EARLY = 10  # blocks
_MARGIN = 2**13


class Found(NamedTuple):
    jump: Jump
    start: int
    stop: int
    """The positions between which the loop was busy with it."""


def find_jumps(shots: Shots, slope: float, contrast: float) -> tuple[list[Found], list[Span]]:
    """The jumps, and the excursions: brief pairs of jumps, and strays of the carrier.

    A jump during a break counts too, if it is more than the qubit drifts in that time.
    """
    found, excursions = list[Found](), list[Span]()
    for start in range(0, len(shots), CHUNK):
        # A short last chunk is judged together with the shots before it.
        first = max(min(start, len(shots) - CHUNK) - _MARGIN, 0)
        chunk = shots.read(first, start + CHUNK + _MARGIN)
        confirmed = chunk.confirmed
        position = first + np.flatnonzero(confirmed)
        if len(position) < MIN_WINDOWS * _BLOCK:
            continue
        search = _Search(
            chunk if confirmed.all() else chunk[confirmed], shots.lost_s, slope, contrast
        )
        # Two chunks may place one jump a little apart, so both look beyond their own shots.
        earlier = found[-64:]
        for jump, low, high in search.jumps():
            one = Found(_before_loss(jump, chunk), int(position[low]), int(position[high - 1]) + 1)
            ours = start - 1024 <= one.start < start + CHUNK + 1024
            if ours and not any(_same(one, old) for old in earlier):
                found.append(one)
        for low, high in search.excursions():
            span = max(int(position[low]), start), min(int(position[high - 1]) + 1, start + CHUNK)
            excursions += [span] * (span[0] < span[1])
    kept = list[Found]()
    for burst in _bursts(sorted(found, key=lambda one: one.start)):
        sizes_hz = np.array([one.jump.size_hz.value for one in burst])
        if abs(sizes_hz.sum()) < np.abs(sizes_hz).max() / 3:  # It came back before it had settled.
            excursions.append((burst[0].start, max(one.stop for one in burst)))
        else:
            kept += burst
    return kept, excursions


def _bursts(found: list[Found]) -> list[list[Found]]:
    """Groups of jumps with too few shots between them to show a level."""
    bursts: list[list[Found]] = []
    for one in found:
        if not bursts or one.start >= max(last.stop for last in bursts[-1][-4:]) + 2 * _BLOCK:
            bursts.append([])
        bursts[-1].append(one)
    return bursts


def _before_loss(jump: Jump, chunk: Run) -> Jump:
    """Time a jump that fell among the unconfirmed shots, by when their outcomes changed."""
    at = int(chunk.time_s.searchsorted(jump.time_s))
    if chunk.confirmed[max(at - 1, 0) : at + 1].all():
        return jump
    run = chunk[max(at - _MARGIN, 0) : at + _MARGIN]
    run = run[
        run.locked & ~run.confirmed & (np.abs(run.time_s - jump.time_s) < 2 * jump.time_error_s)
    ]
    if len(run) < _BLOCK:
        return jump
    sign = signs(run, run.probe <= 1)
    before = np.log1p(0.7 * sign * np.sign(run.carrier_hz - run.played_hz))
    # Afterwards the qubit is where the next confirmed shots find it, or out of range and unflipped.
    found_hz = chunk.carrier_hz[at:][chunk.confirmed[at:]][: 4 * _BLOCK].mean()
    towards = np.tanh(3 * (found_hz - run.played_hz) / abs(jump.size_hz.value))
    after = np.log1p(0.8 * np.array([sign * towards, np.abs(sign) * (1.0 - 2 * run.outcome)]))
    evidence = np.cumsum((after - before)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    odds = np.exp(evidence - evidence.max())
    time_s = float(run.time_s[odds.argmax()])
    error_s = math.sqrt(np.average((run.time_s - time_s) ** 2, weights=odds))
    least_s = 4 * float(np.median(np.diff(run.time_s)))
    return Jump(time_s, jump.size_hz, math.hypot(error_s, least_s))


def _same(one: Found, other: Found) -> bool:
    alike = one.jump.size_hz.value * other.jump.size_hz.value > 0
    return alike and one.start < other.stop + 256 and other.start < one.stop + 256


class _Search:
    """Works on block means of `carrier + sign / slope`, and takes out each jump that it finds."""

    def __init__(self, run: Run, lost_s: Floats, slope: float, contrast: float) -> None:
        self._run, self._lost_s, self._contrast = run, lost_s, min(contrast, 0.96)
        self._width_hz = 2 * contrast / slope
        self._origin_hz, end = run.carrier_hz[0], len(run) // _BLOCK * _BLOCK
        sign, ones = signs(run, on_edge(run))[:end].reshape(-1, _BLOCK), np.ones(_BLOCK)
        self._signs = np.array([sign @ ones, np.abs(sign) @ ones])
        carrier_hz = run.carrier_hz[:end].reshape(-1, _BLOCK) @ ones
        self._level_hz = (carrier_hz + self._signs[0] / slope) / _BLOCK - self._origin_hz
        self._removed_hz = np.zeros(len(carrier_hz))
        self._time_s = run.time_s[_BLOCK // 2 : end : _BLOCK]
        self._least_hz = 1 / slope / math.sqrt(_BLOCK)

    def jumps(self) -> Iterator[Found]:
        """The shortest time scale first. Each size is measured again at the quietest scale."""
        found = []
        for size in _SCALES:
            if len(self._level_hz) >= MIN_WINDOWS * size:
                scale = self._scale(size)
                steps = list(scale.steps(self._signs, self._contrast))
                placed = [self._place(step, size) for step in steps]
                found += [(one, scale) for one in placed]
                self._remove(placed)
        sizes = [size for size in _SCALES if found and len(self._level_hz) >= MIN_WINDOWS * size]
        scales = sorted(map(self._scale, sizes), key=lambda scale: scale.spread_hz)
        for (jump, start, stop), first in found:
            middle = (start + stop) // 2 // _BLOCK
            rests = ((one.step_at(middle), one) for one in scales if one.size >= first.size)
            rest_hz, best = next((pair for pair in rests if pair[0] is not None), (0.0, first))
            size_hz = Estimate(
                jump.size_hz.value + (rest_hz or 0), math.hypot(best.spread_hz, jump.size_hz.error)
            )
            if abs(size_hz.value) > 4 * size_hz.error:
                yield Found(Jump(jump.time_s, size_hz, jump.time_error_s), start, stop)

    def excursions(self) -> list[Span]:
        """Call this after `jumps`."""
        level_hz = uniform_filter1d(self._level_hz, 2)
        rest_hz = level_hz - median_filter(level_hz, 31, mode="nearest")
        odd = _widened(np.abs(rest_hz) > 7 * max(spread(rest_hz), self._least_hz), 2)
        for size in (4, 16):
            total, count = uniform_filter1d(self._signs, size)
            sign = total / np.maximum(count, 0.4 * _BLOCK)
            odd |= _widened(np.abs(sign) > max(6 * spread(sign), 0.4 * self._contrast), size)
        edges = np.flatnonzero(np.diff(odd, prepend=False, append=False)).reshape(-1, 2) * _BLOCK
        return [(start, stop) for start, stop in edges.tolist()]

    def _scale(self, size: int) -> Scale:
        return Scale(self._level_hz, self._time_s, size, self._least_hz)

    def _place(self, step: Step, size: int, early: int = 0) -> Found:
        """Find the very shot, by the likelihood of each outcome under the two levels.

        It is sought from `early` blocks before the step's own windows on.
        """
        blocks, window = slice(step.at - size - early, step.at + 3 * size), size * _BLOCK
        low = blocks.start * _BLOCK
        run = self._run[low : blocks.stop * _BLOCK]
        path_hz = step.middle_hz + step.trend_hz * (np.arange(-len(run), 0) / window + 2.5)
        path_hz += self._origin_hz + self._removed_hz[blocks].repeat(_BLOCK)
        levels_hz = path_hz + np.array([[-0.5], [0.5]]) * step.size_hz
        width_hz = math.hypot(self._width_hz, 0.2 * step.size_hz)
        mean = special.erf(math.sqrt(math.pi) * (levels_hz - run.played_hz) / width_hz)
        before, after = np.log1p(self._contrast * mean * signs(run, run.probe <= 1))
        # It may have come at any moment between two shots, but no later than a loss was declared.
        times_s = run.time_s[:-window]
        until_s = np.minimum(
            times_s[1:], self._lost_s[self._lost_s.searchsorted(times_s[:-1], "right")]
        )
        waits_s = np.maximum(until_s - times_s[:-1], 1e-12)
        evidence = np.cumsum(before - after)[: len(waits_s)]
        odds = waits_s * np.exp(evidence - evidence.max())
        odds /= odds.sum()
        at = min(int(np.searchsorted(odds.cumsum(), 0.5)), len(odds) - 1)
        if at < _BLOCK and not early and blocks.start:  # A slow loop was late to follow.
            return self._place(step, size, min(_EARLY, blocks.start))
        middles_s = until_s - waits_s / 2
        error_s = math.sqrt(odds @ ((middles_s - middles_s[at]) ** 2 + waits_s**2 / 12))
        off_hz = np.abs(run.carrier_hz - levels_hz[1])
        far = np.flatnonzero(off_hz > max(0.6 * self._width_hz, 3.5 * spread(off_hz[-window:])))
        start = min(int(np.searchsorted(odds.cumsum(), 0.02)), at) - 2
        stop = max(at, far[-1] if len(far) else 0, int(np.searchsorted(odds.cumsum(), 0.98))) + 4
        jump = Jump(float(middles_s[at]), Estimate(step.size_hz, step.drift_hz), error_s)
        return Found(jump, low + max(start, 0), low + min(int(stop), len(run)))

    def _remove(self, found: list[Found]) -> None:
        """Take out the steps, and draw the level straight across the loop's way to each."""
        if not found:
            return
        steps_hz, busy = np.zeros(len(self._level_hz)), np.zeros(len(self._level_hz), dtype=bool)
        for jump, start, stop in found:
            steps_hz[start // _BLOCK] += jump.size_hz.value
            busy[start // _BLOCK : -(-stop // _BLOCK)] = True
        self._removed_hz += steps_hz.cumsum()
        level_hz, calm = self._level_hz - steps_hz.cumsum(), np.flatnonzero(~busy)
        level_hz[busy] = np.interp(np.flatnonzero(busy), calm, level_hz[calm])
        self._level_hz, self._signs[0, busy] = level_hz, 0


def _widened(marked: Bools, blocks: int) -> Bools:
    if not marked.any():
        return marked
    return np.asarray(np.convolve(marked, np.ones(2 * blocks + 1), "same")[: len(marked)] > 0)
