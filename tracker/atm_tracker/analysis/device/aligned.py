"""Put each qubit's `carrier + sign / slope` on one grid of time, and take all cross-spectra."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_tracker.analysis.qubit.findings import Study
from atm_tracker.analysis.shots.reader import CHUNK
from atm_tracker.analysis.spectrum.estimate import Spectral
from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.spectrum import Cascade

_BRIDGED = 16  # empty cells in a row, across which a line is drawn
_MANY_TURNS = 20


class Channel:
    """One qubit, read forwards only."""

    def __init__(self, found: Study, spectral: Spectral) -> None:
        self.spectral, moments = spectral, spectral.moments
        self._pieces = found.series.pieces(moments.bias, moments.share)
        self._slope = spectral.fit.slope.value
        if spectral.predicted:
            self._pieces, self._slope = spectral.predicted.pieces(), spectral.predicted.slope
        self._jumps_s = np.array([one.jump.time_s for one in found.sorted.lone])
        self._time_s = self._level_hz = np.zeros(0)
        self._sums = np.zeros(4)
        starts_s, ends_s = found.survey.rows[:, 3:].T
        self.start_s, self.end_s = float(starts_s[0]), float(ends_s[-1])
        self._read()
        self.cell_s = float(np.quantile(np.diff(self._time_s), 0.9995, method="lower"))
        """The longest wait that comes back regularly, as for another qubit's turn."""
        self.duty = min(moments.usual_wait_s / moments.period_s, 1)
        breaks_s = starts_s[1:] - ends_s[:-1]
        paused = float(breaks_s.sum()) / (self.end_s - self.start_s)
        if len(breaks_s) >= _MANY_TURNS and np.median(breaks_s) > 0.4 * np.median(
            ends_s - starts_s
        ):
            self.cell_s, self.duty = float(np.quantile(breaks_s, 0.9)), self.duty * (1 - paused)

    @property
    def delay(self) -> float:
        """How far into its cell the mean shot was, as a share of it."""
        return float(self._sums[2] / max(self._sums[3], 1))

    def floor_psd(self, cell_s: float) -> float:
        """On the grid, where a cell with few shots is noisier."""
        variance = self.spectral.noise.floor.value / self.spectral.moments.period_s
        return variance * cell_s * float(self._sums[1] / max(self._sums[0], 1))

    def take(self, origin_s: float, cell_s: float, first: int, stop: int) -> Floats:
        """The mean in each of these cells. NaN in a long gap, and where the qubit jumped."""
        low, size = first - _BRIDGED - 1, stop - first + 2 * (_BRIDGED + 1)
        ends_s = origin_s + cell_s * np.array([low, low + size])
        while not (len(self._time_s) and self._time_s[-1] >= ends_s[1]) and self._read():
            pass
        past, inside = self._time_s.searchsorted(ends_s)
        place = ((self._time_s[past:inside] - ends_s[0]) / cell_s).clip(0, size - 1e-6)
        cell = place.astype(np.int64)
        counts, sums = (np.bincount(cell, w, size) for w in (None, self._level_hz[past:inside]))
        self._time_s, self._level_hz = self._time_s[past:], self._level_hz[past:]
        full, wanted = np.flatnonzero(counts), np.arange(first, stop) - low
        if not len(full):
            return np.full(stop - first, np.nan)
        self._sums += len(full), (1 / counts[full]).sum(), (place - cell).sum(), len(cell)
        means = np.interp(wanted, full, sums[full] / counts[full], np.nan, np.nan)
        after = full.searchsorted(wanted).clip(0, len(full) - 1)
        means[(counts[wanted] == 0) & (np.diff(full, prepend=0)[after] > _BRIDGED + 1)] = np.nan
        jumped = np.floor((self._jumps_s - origin_s) / cell_s).astype(np.int64) - first
        means[jumped[(jumped >= 0) & (jumped < len(means))]] = np.nan
        return means

    def _read(self) -> bool:
        if piece := next(self._pieces, None):
            self._time_s = np.append(self._time_s, piece.run.time_s)
            self._level_hz = np.append(self._level_hz, piece.carrier_hz + piece.sign / self._slope)
        return piece is not None


@dataclass(frozen=True, eq=False)
class Bins:
    """One pair's means over the segments in which both qubits were tracked. One entry a bin."""

    frequency_hz: Floats
    width_hz: Floats
    segments: Floats
    cross: Complexes
    psds: Floats
    """A row for each qubit."""


class Aligned:
    """Reads all channels once, a stretch of time after the other."""

    def __init__(self, channels: list[Channel]) -> None:
        self.channels = channels
        self.cell_s = cell_s = float(f"{max(channel.cell_s for channel in channels):.7g}")
        fastest_s = min(channel.spectral.moments.usual_wait_s for channel in channels)
        # No shot of a regular clock then falls on the border between two cells.
        origin_s = sorted(channel.start_s for channel in channels)[1] - 0.191 * fastest_s
        end_s = sorted(channel.end_s for channel in channels)[-2]
        cells = max(math.ceil((end_s - origin_s) / cell_s), 1)
        segment = 2 ** min(max(int(math.log2(cells)) - 4, 6), 10)
        self._cascade = Cascade(1 / cell_s, len(channels), segment)
        self._sums: list[list[Any]] = []
        step = max(round(4 * CHUNK / len(channels) * fastest_s / cell_s), 4 * _BRIDGED)
        for first in range(0, cells, step):
            stop = min(first + step, cells)
            rows = np.array([channel.take(origin_s, cell_s, first, stop) for channel in channels])
            for depth, amplitudes in self._cascade.feed(rows):
                self._add(depth, amplitudes)

    def _add(self, depth: int, amplitudes: Complexes) -> None:
        valid = np.isfinite(amplitudes[:, :, 0])
        by_bin = np.where(valid[:, :, None], amplitudes, 0).transpose(2, 0, 1).copy()
        both = valid.T.astype(np.float64)
        new = [valid @ both, by_bin @ by_bin.conj().transpose(0, 2, 1), np.abs(by_bin) ** 2 @ both]
        if depth == len(self._sums):
            self._sums.append(new)
        else:
            self._sums[depth] = [a + b for a, b in zip(self._sums[depth], new, strict=True)]

    def bins(self, one: int, other: int) -> Bins | None:
        """None if the two were never tracked together for a whole segment."""
        levels = [sums for sums in self._sums if sums[0][one, other]]
        if not levels:
            return None
        delay_s = (self.channels[one].delay - self.channels[other].delay) * self.cell_s
        columns = []
        for depth, (counts, cross, powers) in enumerate(levels):
            width_hz, bins = self._cascade.bins(depth, len(levels))
            at, segments, ones = np.asarray(bins), counts[one, other], np.ones(len(bins))
            turned = cross[at, one, other] * np.exp(-2j * np.pi * at * width_hz * delay_s)
            means = np.array([turned, powers[at, one, other], powers[at, other, one]]) / segments
            columns.append(np.vstack([at * width_hz, width_hz * ones, segments * ones, means]))
        rows = np.hstack(columns[::-1])
        return Bins(rows[0].real, rows[1].real, rows[2].real, rows[3], rows[4:].real)
