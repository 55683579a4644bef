"""A one-sided, log-spaced PSD of a stream of any length, in constant memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from atm_tracker.base.arrays import Complexes, Floats

_SEGMENT = 1024
_DECIMATION = 4
_TAPS = 48
_BATCH = 2**16  # samples of all channels, which fit the processor's cache
_LOWEST_BIN = 3  # below this, removing the mean takes power away
_PASSBAND = 0.25  # of a decimated rate: below it, the filter is flat and lets nothing alias in


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A PSD in Hz²/Hz, averaged over bands that tile the frequency axis."""

    frequency_hz: Floats
    psd: Floats
    width_hz: Floats
    averages: Floats
    """Periodogram values behind each point. Its relative error is about 1.4 / √averages."""


class Level(NamedTuple):
    """Welch's estimate at one rate. Bin n is at n × `width_hz`."""

    psd: Floats
    width_hz: float
    segments: int
    bins: range
    """Those that no slower level resolves better, and that the filters leave alone."""


@cache
def _low_pass() -> tuple[Floats, Floats]:
    """Two matrices: what a row of samples, and the next row, give to a row of slower samples."""
    offset = np.arange(_TAPS) - (_TAPS - 1) / 2
    taps = np.sinc(offset / _DECIMATION) * np.kaiser(_TAPS, 9.0)
    matrix = np.zeros((2 * _TAPS, _TAPS // _DECIMATION))
    for column in range(matrix.shape[1]):
        matrix[column * _DECIMATION :][:_TAPS, column] = taps / taps.sum()
    return matrix[:_TAPS], matrix[_TAPS:]


class Cascade:
    """Welch's segments of several channels, at the full rate and after each decimation by four."""

    def __init__(self, sample_rate_hz: float, channels: int, segment: int = _SEGMENT) -> None:
        self._rate_hz, self._segment = sample_rate_hz, segment
        window = np.hanning(segment + 1)[:-1]
        self._window = window * np.sqrt(2 / (sample_rate_hz * (window**2).sum()))
        self._waiting = np.zeros((channels, 0))
        self._segmented = self._filtered = 0  # of the waiting samples
        self._slower: Cascade | None = None

    def feed(self, samples: Floats) -> Iterator[tuple[int, Complexes]]:
        """Append a row of samples to each channel. Yields the segments that are now whole.

        An entry is the number of decimations, and amplitudes by channel, segment and bin. Their
        squares are PSDs. A NaN spoils the segments that it reaches, in its own channel only.
        """
        batch = max(_BATCH // len(samples), self._segment)
        slow = []
        for start in range(0, samples.shape[1], batch):
            self._waiting = np.hstack([self._waiting, samples[:, start : start + batch]])
            if (amplitudes := self._transform()) is not None:
                yield 0, amplitudes
            slow.append(self._decimate())
            done = min(self._segmented, self._filtered)
            self._waiting = self._waiting[:, done:]
            self._segmented, self._filtered = self._segmented - done, self._filtered - done
        if any(part.size for part in slow):
            rate_hz = self._rate_hz / _DECIMATION
            self._slower = self._slower or Cascade(rate_hz, len(samples), self._segment)
            yield from ((depth + 1, one) for depth, one in self._slower.feed(np.hstack(slow)))

    def gap(self) -> None:
        """The next samples do not follow the last ones. No segment will span the break."""
        self._waiting, self._segmented, self._filtered = self._waiting[:, :0], 0, 0
        if self._slower:
            self._slower.gap()

    def bins(self, depth: int, depths: int) -> tuple[float, range]:
        """The bins' width after `depth` decimations, and the bins to use if there are `depths`."""
        first = round(_PASSBAND / _DECIMATION * self._segment)
        end = _DECIMATION * first - _DECIMATION // 2 if depth else self._segment // 2
        width_hz = self._rate_hz / self._segment / _DECIMATION**depth
        return width_hz, range(first if depth + 1 < depths else _LOWEST_BIN, end)

    def _transform(self) -> Complexes | None:
        waiting, hop = self._waiting[:, self._segmented :], self._segment // 2
        if waiting.shape[1] < self._segment:
            return None
        segments = sliding_window_view(waiting, self._segment, axis=1)[:, ::hop]
        self._segmented += segments.shape[1] * hop
        segments = segments - segments.mean(axis=2, keepdims=True)
        segments *= self._window
        return np.fft.rfft(segments)

    def _decimate(self) -> Floats:
        waiting = self._waiting[:, self._filtered :]
        count = waiting.shape[1] // _TAPS
        rows = waiting[:, : count * _TAPS].reshape(len(waiting), count, _TAPS)
        self._filtered += max(count - 1, 0) * _TAPS
        early, late = _low_pass()
        return np.asarray(rows[:, :-1] @ early + rows[:, 1:] @ late).reshape(len(waiting), -1)


class Products:
    """Sums over a cascade's segments: the real part of the cross-spectra of pairs of channels."""

    def __init__(self, sample_rate_hz: float, pairs: Sequence[tuple[int, int]]) -> None:
        self._pairs = pairs
        self._cascade = Cascade(sample_rate_hz, int(np.max(pairs)) + 1)
        self._sums: list[Floats] = []
        self._segments: list[int] = []

    def add(self, samples: Floats) -> None:
        for depth, amplitudes in self._cascade.feed(samples):
            if depth == len(self._sums):
                self._sums.append(np.zeros((len(self._pairs), amplitudes.shape[2])))
                self._segments.append(0)
            parts = amplitudes.view(np.float64)
            for total, (one, other) in zip(self._sums[depth], self._pairs, strict=True):
                products = np.einsum("sb,sb->b", parts[one], parts[other])
                total += products[::2] + products[1::2]
            self._segments[depth] += amplitudes.shape[1]

    def gap(self) -> None:
        self._cascade.gap()

    def levels(self, weights: Sequence[float]) -> list[Level]:
        """This weighted sum of the pairs' spectra, at each rate that has one, slowest first."""
        levels = []
        for depth, (sums, segments) in enumerate(zip(self._sums, self._segments, strict=True)):
            width_hz, bins = self._cascade.bins(depth, len(self._sums))
            levels.append(Level(np.dot(weights, sums) / segments, width_hz, segments, bins))
        return levels[::-1]


class LogSpectrum:
    """Welch's method at the full rate, and again after each decimation by four."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._products = Products(sample_rate_hz, [(0, 0)])

    def add(self, samples: Floats) -> None:
        """Append samples that follow the last ones evenly. Pass offsets, not absolute GHz."""
        self._products.add(samples[None])

    def gap(self) -> None:
        """The next samples do not follow the last ones. No segment will span the break."""
        self._products.gap()

    def result(self, points_per_decade: int = 20) -> Spectrum:
        """The spectrum so far. It is empty until 1024 samples have come without a gap."""
        frequency, power, width, averages = tile(self.levels())
        band = np.floor(points_per_decade * np.log10(frequency))
        _, index = np.unique(band, return_inverse=True)
        total = np.bincount(index, width)
        return Spectrum(
            np.bincount(index, frequency * width) / total,
            np.bincount(index, power * width) / total,
            np.asarray(total, dtype=np.float64),
            np.asarray(np.bincount(index, averages), dtype=np.float64),
        )

    def levels(self) -> list[Level]:
        """The estimate at each rate that has one, slowest first."""
        return self._products.levels([1.0])


def tile(levels: list[Level]) -> Floats:
    """Rows of frequency, PSD, width and averages, with a column for each bin of each level."""
    columns = [np.zeros((4, 0))]
    for psd, width_hz, segments, bins in levels:
        at, ones = np.asarray(bins), np.ones(len(bins))
        columns.append(np.array([at * width_hz, psd[at], width_hz * ones, segments * ones]))
    return np.hstack(columns)
