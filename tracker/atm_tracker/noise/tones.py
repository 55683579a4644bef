"""Find tones in what the filter did not expect. While its model is right, its scores are white."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from atm_tracker.base.arrays import Floats
from atm_tracker.noise import layout as f

_MAX_STEPS = 2**17  # of the usual spacing: the longest span that is searched
_LEAST_SHOTS = 128
_LEAST_CYCLES = 2.5  # With fewer, a tone looks like drift.
_FALSE_ALARM = 1e-3  # of one search. The filter's likelihood then has to agree too
_SURROUNDINGS = 40  # resolved frequencies on each side, which give the floor to 12 %


class Peak(NamedTuple):
    frequency_hz: float
    resolution_hz: float
    amplitude_hz: float
    """Roughly."""


def strongest_peak(shots: Floats, period_s: float) -> Peak | None:
    """Of rows that the filter has taken. Turns at even times give a tone aliases that fit them
    alike, and the slowest of those is returned."""
    time_s = shots[:, f.AT]
    waits_s = np.diff(time_s)
    step_s = max(float(np.quantile(waits_s, 0.1)), period_s / 2)
    step_s = min(step_s, max(period_s, float(np.median(waits_s)) / 16))
    shots = shots[time_s.searchsorted(time_s[-1] - (_MAX_STEPS - 1) * step_s) :]
    time_s, score = shots[:, f.AT] - shots[0, f.AT], shots[:, f.SCORE]
    if len(shots) < _LEAST_SHOTS or not time_s[-1] > 0:
        return None
    binned = np.bincount(np.rint(time_s / step_s).astype(np.int64), score)
    size = 2 ** math.ceil(math.log2(2 * len(binned)))
    power, energy = np.abs(rfft(binned, size)) ** 2, float(score @ score)
    resolved, bin_hz = size / len(binned), 1 / (size * step_s)
    first, last = math.ceil(_LEAST_CYCLES * resolved), len(power) - math.ceil(3 * resolved)
    if first >= last or not energy:
        return None
    highest = power[first:last].max()
    peak = first + int(np.argmax(power[first:last] > highest - 2 * energy - highest / 20))
    peak += int(power[peak : peak + math.ceil(resolved)].argmax())
    below, top, above = power[peak - 1 : peak + 2]
    reach = round(_SURROUNDINGS * resolved)
    floor = max(float(np.median(power[max(peak - reach, 0) : peak + reach])) / math.log(2), energy)
    if max(below, above) > top or top < floor * math.log(len(binned) / _FALSE_ALARM):
        return None
    frequency_hz = bin_hz * (peak + 0.5 * (above - below) / (2 * top - above - below + 1e-300))
    # The filter has followed part of the tone, and the scores hold the rest.
    followed = shots[:, f.EXPECTED] - shots[:, f.EXPECTED].mean()
    amplitude_hz = 2 * abs(np.mean(followed * np.exp(2j * np.pi * frequency_hz * time_s)))
    return Peak(frequency_hz, 1 / time_s[-1], amplitude_hz + 2 * math.sqrt(top) / energy)
