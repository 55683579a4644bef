"""A one-sided, log-spaced PSD of a stream of any length, in constant memory."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from atm_tracker.base.arrays import Floats

_SEGMENT = 1024
_DECIMATION = 4
_TAPS = 48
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
def _low_pass() -> Floats:
    offset = np.arange(_TAPS) - (_TAPS - 1) / 2
    taps = np.sinc(offset / _DECIMATION) * np.kaiser(_TAPS, 9.0)
    return np.asarray(taps / taps.sum())


class LogSpectrum:
    """Welch's method at the full rate, and again after each decimation by four."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._rate_hz = sample_rate_hz
        self._unsegmented = self._unfiltered = np.zeros(0)
        self._power, self._segments = np.zeros(_SEGMENT // 2 + 1), 0
        self._slower: LogSpectrum | None = None

    def add(self, samples: Floats) -> None:
        """Append samples that follow the last ones evenly. Pass offsets, not absolute GHz."""
        window = np.hanning(_SEGMENT + 1)[:-1]
        waiting = np.concatenate([self._unsegmented, samples])
        count = max(len(waiting) // (_SEGMENT // 2) - 1, 0)
        if count:
            segments = np.lib.stride_tricks.sliding_window_view(waiting, _SEGMENT)
            segments = segments[:: _SEGMENT // 2]
            spectra = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * window)
            scale = 2 / (self._rate_hz * (window**2).sum())
            self._power += scale * (spectra.real**2 + spectra.imag**2).sum(axis=0)
            self._segments += count
        self._unsegmented = waiting[count * _SEGMENT // 2 :].copy()
        waiting = np.concatenate([self._unfiltered, samples])
        count = max((len(waiting) - _TAPS) // _DECIMATION + 1, 0)
        if count:
            self._slower = self._slower or LogSpectrum(self._rate_hz / _DECIMATION)
            spans = np.lib.stride_tricks.sliding_window_view(waiting, _TAPS)[::_DECIMATION]
            self._slower.add(np.einsum("ij,j->i", spans, _low_pass()))
        self._unfiltered = waiting[count * _DECIMATION :].copy()

    def gap(self) -> None:
        """The next samples do not follow the last ones. No segment will span the break."""
        self._unsegmented = self._unfiltered = np.zeros(0)
        if self._slower:
            self._slower.gap()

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

    def levels(self, below_hz: float | None = None) -> list[Level]:
        """The estimate at each rate that has one, slowest first."""
        if not self._segments:
            return []
        width_hz, first = self._rate_hz / _SEGMENT, round(_PASSBAND / _DECIMATION * _SEGMENT)
        slower = self._slower.levels((first - 0.5) * width_hz) if self._slower else []
        end = _SEGMENT // 2 if below_hz is None else int(np.ceil(below_hz / width_hz))
        bins = range(first if slower else _LOWEST_BIN, end)
        return [*slower, Level(self._power / self._segments, width_hz, self._segments, bins)]


def tile(levels: list[Level]) -> Floats:
    """Rows of frequency, PSD, width and averages, with a column for each bin of each level."""
    columns = [np.zeros((4, 0))]
    for psd, width_hz, segments, bins in levels:
        at, ones = np.asarray(bins), np.ones(len(bins))
        columns.append(np.array([at * width_hz, psd[at], width_hz * ones, segments * ones]))
    return np.hstack(columns)
