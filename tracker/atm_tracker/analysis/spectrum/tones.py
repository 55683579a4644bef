"""Find narrow lines in a spectrum, and tell the qubit's from those that tracking makes."""

import math
from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement, product
from statistics import median

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from atm_tracker.analysis.results import Estimate, Tone
from atm_tracker.analysis.shots.series import Piece
from atm_tracker.analysis.spectrum.cross import CrossSpectrum
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.spectrum import Level

_FALSE_ALARM = 3e-7  # a bin; a run has a thousand or two
_CORE, _SIDE = 3, 24  # bins that hold a line on each side of its peak, and bins of background
_LEAST_EXCESS = 0.15  # of the background, which is never quite straight
_PARENTS = 12


@dataclass(frozen=True)
class Line:
    level: int
    peak: int
    width_hz: float
    frequency_hz: Estimate
    relative_error: float
    """Of its amplitude."""
    reach_hz: float
    """How far its skirt matters."""

    def amplitude(self, levels: list[Level]) -> float:
        return math.sqrt(
            2 * max(_excess(levels[self.level], self.peak)[0].sum(), 0) * self.width_hz
        )


def find_lines(cross: CrossSpectrum, slope: float, below_hz: float) -> list[Line]:
    """The lines, strongest first."""
    levels, lines = cross.levels(1, 1 / slope), list[Line]()
    for number, level in enumerate(levels):
        psd, averages = level.psd, max(0.95 * level.segments, 1)
        bins = np.arange(max(level.bins.start - 1, _CORE + 2), min(level.bins.stop + 1, 508))
        peaks = (psd == maximum_filter1d(psd, 5))[bins] & (bins * level.width_hz <= below_hz)
        for peak in bins[peaks].tolist():
            excess, background, known = _excess(level, peak)
            limit = special.fdtri(2 * averages, 2 * averages * known, 1 - _FALSE_ALARM)
            if psd[peak] < background * max(limit, 1 + _LEAST_EXCESS) or excess.sum() <= 0:
                continue
            shoulders = np.median(psd[np.clip(peak + np.array([-5, -4, 4, 5]), 2, None)])
            if shoulders - background > excess[_CORE] / 4:  # a hump, not a line
                continue
            line = _measure(number, level, peak)
            if all(
                abs(line.frequency_hz.value - f.frequency_hz.value) > 2 * line.width_hz
                for f in lines
            ):
                lines.append(line)
    return sorted(lines, key=lambda line: -line.amplitude(levels))


def clear_of(lines: list[Line], frequency_hz: Floats, width_hz: Floats) -> Bools:
    """The bins that no line reaches."""
    clear = np.ones(len(frequency_hz), dtype=bool)
    for line in lines:
        reach_hz = line.reach_hz * np.maximum(width_hz / line.width_hz, 1)
        clear &= np.abs(frequency_hz - line.frequency_hz.value) > reach_hz
    return clear


def genuine(lines: list[Line], cross: CrossSpectrum, slope: float, sample: Piece) -> list[Line]:
    """Without the lines that the tracker itself may have made.

    The edge is not straight, so strong tones mix into weak ones. The probe's alternation,
    regular pauses and check shots give lines of their own, and sidebands to each tone.
    """
    whole, signs = cross.levels(1, 1 / slope), cross.levels(0, 1)
    time_s, edge = sample.run.time_s, np.abs(sample.side)
    rows = np.array(
        [np.ones(len(edge)), sample.side - edge * sample.side.sum() / max(edge.sum(), 1), 1 - edge]
    )
    rate_hz = 1 / float(np.median(np.diff(time_s[: 2**15])))
    kept, stronger = list[Line](), list[tuple[float, float, float]]()
    mixed_hz, mixed = np.zeros((2, 0))
    for line in lines:
        frequency_hz, size_hz = line.frequency_hz.value, line.amplitude(whole)
        slack_hz = line.width_hz / 2 + 3 * line.frequency_hz.error
        made_hz = float(mixed[np.abs(mixed_hz - frequency_hz) < slack_hz].sum()) / slope
        # Each has a size in the timing, in the probe order and in the check shots' rhythm. A pause
        # lets a strong tone run away from the carrier, so its harmonics get sidebands too.
        parents = [(0.0, np.array([1, 1, 0]) / slope)]
        parents += [
            (f, np.array([size, sign / slope, sign / slope])) for f, size, sign in stronger[:3]
        ]
        parents += [(n * f, sizes_hz / n**2) for f, sizes_hz in parents[1:2] for n in (3, 5)]
        sidebands = (
            2 * float(sizes_hz @ _rhythms(time_s, rows, offset_hz, line.width_hz))
            for parent_hz, sizes_hz in parents
            for offset_hz in {frequency_hz + parent_hz, abs(frequency_hz - parent_hz)}
        )
        least_hz = size_hz * max(1 - 3 * line.relative_error, 0.1)
        if all(total_hz < least_hz for total_hz in accumulate(sidebands, initial=made_hz)):
            kept.append(line)
        stronger.append((frequency_hz, size_hz, line.amplitude(signs)))
        if len(stronger) <= _PARENTS:
            mixed_hz, mixed = _mixtures(stronger, rate_hz)
    return kept


def as_tone(line: Line, cross: CrossSpectrum, slope: Estimate) -> Tone:
    amplitude_hz, low_hz, high_hz = (
        line.amplitude(cross.levels(1, math.exp(sigmas * slope.error / slope.value) / slope.value))
        for sigmas in (0, -1, 1)
    )
    error_hz = math.hypot(amplitude_hz * line.relative_error, (high_hz - low_hz) / 2)
    carrier_hz = line.amplitude(cross.levels(1, 0))
    return Tone(line.frequency_hz, Estimate(amplitude_hz, error_hz), carrier_hz)


def _excess(level: Level, peak: int) -> tuple[Floats, float, float]:
    """The line's bins less the background, the background, and the independent values behind it."""
    reach = min(_SIDE, peak - _CORE - 1)
    left = level.psd[peak - _CORE - reach + 1 : peak - _CORE + 1]
    right = level.psd[peak + _CORE : peak + _CORE + reach]
    averages = max(0.95 * level.segments, 1)
    to_mean = averages / special.gammaincinv(averages, 0.5)
    # On a falling spectrum, the mean of the two sides errs on the safe side.
    background = (median(left.tolist()) + median(right.tolist())) / 2 * to_mean
    return level.psd[peak - _CORE : peak + _CORE + 1] - background, background, max(reach / 2, 1)


def _measure(number: int, level: Level, peak: int) -> Line:
    excess, background, _ = _excess(level, peak)
    power, averages = float(excess.sum()), max(0.95 * level.segments, 1)
    ratio = background / power
    offset = float(np.clip(excess[1:-1] @ np.arange(1 - _CORE, _CORE) / power, -1, 1))
    relative_error = math.sqrt((2.2 * ratio + 20 * ratio**2) / averages + 1e-3**2) / 2
    bins_error = math.sqrt((1.0 * ratio + 20 * ratio**2) / averages + 0.003**2)
    # Hann's sidelobes fall as 1 / (π n³) in amplitude. They matter down to 1 % of the background.
    reach = max((100 / ratio / math.pi**2) ** (1 / 6) + 1, _CORE + 0.5)
    frequency_hz = Estimate((peak + offset) * level.width_hz, bins_error * level.width_hz)
    return Line(number, peak, level.width_hz, frequency_hz, relative_error, reach * level.width_hz)


def _mixtures(lines: list[tuple[float, float, float]], rate_hz: float) -> Floats:
    """Rows of frequency and of the most that two or three lines can give the signs there."""
    mixtures = [
        (np.dot((1, *signs), [line[0] for line in parents]), math.prod(line[2] for line in parents))
        for order in (2, 3)
        for parents in combinations_with_replacement(lines, order)
        for signs in product((1, -1), repeat=order - 1)
    ]
    frequency_hz, size = np.array(mixtures).T
    return np.array([np.abs((frequency_hz + rate_hz / 2) % rate_hz - rate_hz / 2), size * 0.75])


def _rhythms(time_s: Floats, rows: Floats, frequency_hz: float, width_hz: float) -> Floats:
    """The strength of a line in each row, or 0 if there is none."""
    if frequency_hz < 8 * width_hz:
        return np.zeros(3)
    end = np.searchsorted(time_s, time_s[0] + 4 / width_hz)
    since_s = time_s[:end] - time_s[0]
    window = np.sin(np.pi * since_s * width_hz) ** 2
    starts = np.flatnonzero(np.diff(np.floor(since_s * width_hz), prepend=-1))
    offsets_hz = frequency_hz + width_hz * np.array([0, -6, 6])
    turning = window * np.exp(2j * np.pi * offsets_hz[:, None] * since_s)
    sums = [np.add.reduceat(turning * row, starts, axis=1) for row in rows[:, :end]]
    strength = np.linalg.norm(sums, axis=2) / np.linalg.norm(np.add.reduceat(window, starts))
    clear = strength[:, 0] > np.maximum(2 * strength[:, 1:].mean(axis=1), 1e-3)
    return np.where(clear, strength[:, 0], 0)
