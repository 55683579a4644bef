"""Find steps in the carrier that stand out from its ordinary wander."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from atm_tracker.analysis.results import Estimate, Jump
from atm_tracker.analysis.shots import CHUNK, Shots
from atm_tracker.base.arrays import Floats

_BLOCKS = (16, 64, 256, 1024)
_MIN_BLOCKS = 24  # to learn the ordinary wander from
_MARGIN = 2**15


class Found(NamedTuple):
    jump: Jump
    start: int
    stop: int
    """The positions between which the loop was busy with it."""


def find_jumps(shots: Shots, sensitivity_hz: float) -> list[Found]:
    """Look at four time scales, the shortest first. A jump during a short break counts too."""
    found: list[Found] = []
    for start in range(0, len(shots), CHUNK):
        # A short last chunk is judged together with the shots before it.
        first = max(min(start, len(shots) - CHUNK) - _MARGIN, 0)
        chunk = shots.read(first, start + CHUNK + _MARGIN)
        kept = np.flatnonzero(shots.trusted(chunk))
        carrier_hz, time_s = chunk.carrier_hz[kept] - shots.info.reference_hz, chunk.time_s[kept]
        busy = np.zeros(len(kept), dtype=bool)
        for size in _BLOCKS:
            for at, jump in _steps(carrier_hz, time_s, size, sensitivity_hz):
                around = slice(at - 2 * size, at + 3 * size)
                if busy[max(at - 3 * size, 0) : at + 4 * size].any():
                    continue
                busy[around] = True
                low, high = first + kept[around][[0, -1]]
                # Two chunks may place one jump a block apart, so both look a little beyond.
                ours = start - 1024 <= first + kept[at] < start + CHUNK + 1024
                if ours and not any(jump.time_s == old.jump.time_s for old in found[-64:]):
                    found.append(Found(jump, int(low), int(high) + 1))
        found.sort(key=lambda one: one.start)
    return [one for i, one in enumerate(found) if not i or one.start >= found[i - 1].stop - 32]


def _steps(
    carrier_hz: Floats, time_s: Floats, size: int, sensitivity_hz: float
) -> Iterator[tuple[int, Jump]]:
    """Compare two blocks before with two after, skipping one in which the loop may settle."""
    count = len(carrier_hz) // size
    if count < _MIN_BLOCKS:
        return
    blocks = carrier_hz[: count * size].reshape(count, size)
    level = np.median(blocks, axis=1)  # not the mean: an adaptive gain makes brief excursions
    far_before, before, _, after, far_after = sliding_window_view(level, 5).T
    early, late = before - far_before, far_after - after
    # The second is blind to a slope and a bend, as of a strong slow tone, but it is noisier.
    choices = (after - before, after - before - (early + late))
    step = min(choices, key=lambda steps: float(np.quantile(np.abs(steps), 0.8)))
    moves_hz = np.abs(np.diff(blocks[:: max(count // 256, 1)]))
    gain_hz = max(float(np.median(moves_hz.mean(axis=1))), 1e-4 * sensitivity_hz)
    adaptive = np.mean(np.abs(moves_hz - gain_hz) > gain_hz / 1000) > 0.01
    # On a quiet qubit the carrier keeps to a few values, and most steps are exactly zero.
    least_hz = max(sensitivity_hz / np.sqrt(size) / 2, gain_hz / 3)
    spread_hz = max(np.quantile(np.abs(step), 0.8) / 1.28, least_hz)
    limit_hz = max(8 * spread_hz, 6 * spread_hz + 3 * gain_hz)
    # Beside a jump or a spike, one of the two sides is not level.
    clear = (np.abs(step) > limit_hz) & (np.abs(early - late) < np.abs(step) / 4)
    clear &= (after - before) * step > step**2 / 2
    score = np.where(clear, np.abs(step) - np.abs(early - late), 0)
    middle_s = time_s[size // 2 :: size][:count]
    breaks = (middle_s[4:] - middle_s[:-4]) / np.median(np.diff(middle_s)) - 4
    settling = round(4 * sensitivity_hz / gain_hz)  # shots
    for index in np.flatnonzero(clear & (score == maximum_filter1d(score, 5))):
        low, step_hz = int(index + 1) * size, float(step[index])
        allowed_hz, drift_hz = _drift(level, breaks[index])
        if adaptive:
            # Such a gain now and then sprints off by chance, and needs a while to come back.
            sides = (
                carrier_hz[max(low - settling, 0) : low],
                carrier_hz[low + settling :][:settling],
            )
            lasts = len(sides[1]) and (np.median(sides[1]) - np.median(sides[0])) / step_hz > 0.75
            allowed_hz += (1 if lasts else 4) * sensitivity_hz * np.exp(-size / settling)
        if abs(step_hz) > limit_hz + allowed_hz:
            halfway = (before[index] + after[index]) / 2
            short = (carrier_hz[low : low + 3 * size] - halfway) * step_hz < 0
            at_s = float(time_s[low + max(int(short.sum()) - 1, 0)])
            yield low + size, Jump(at_s, Estimate(step_hz, float(np.hypot(spread_hz, drift_hz))))


def _drift(level: Floats, blocks: float) -> tuple[float, float]:
    """The most that the qubit may have drifted over a break of this many blocks, and the rms."""
    if blocks < 0.05:
        return 0.0, 0.0
    steady_hz = blocks * float(np.quantile(np.abs(np.diff(level)), 0.9))
    lag, usual_hz = math.ceil(blocks), math.inf
    if lag < len(level) / 4:
        usual_hz = float(np.quantile(np.abs(level[lag:] - level[:-lag]), 0.9))
    return min(1.5 * steady_hz, 4 * usual_hz), min(steady_hz, usual_hz) / 1.64
