"""The spectrum below the turns' rate, by least squares on the products of the turns' means.

Each band gives two means a covariance that follows from their true times. So pauses of any length
leak nothing, and faster noise, which turns see only as its aliases, is fitted beside the bands.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from atm_tracker.base.arrays import Floats

PER_DECADE = 3
_BINS, _WINDOWS, _RATIO = 256, 5, 4  # A level has so many windows of bins, each longer by _RATIO.
_EXPONENT = 1.5  # of the power law that is assumed within a band
_MODEL_ERROR = 0.08  # as the shots' weights rest on a model of the noise and of the edge
_BAND_DOUBT, _ALIAS_DOUBT, _FLOOR_DOUBT = 10.0, 0.7, 0.15  # as shares of what the model expects
_LEAST_BINS = 12


class Band(NamedTuple):
    low_hz: float
    high_hz: float
    psd: float
    """The mean over the band."""
    error: float
    expected: float
    """The PSD for which the error holds."""


class _Level:
    """Sums over bins of time, in a few windows that are spread over the record."""

    def __init__(self, start_s: float, span_s: float, width_s: float, bins: int) -> None:
        self.width_s, self._bins = width_s, bins
        count = min(math.ceil(span_s / (bins * width_s) - 1e-9), _WINDOWS)
        self._starts_s = start_s + span_s / count * np.arange(count)
        self._sums = np.zeros((5, count * bins))

    def add(self, time_s: Floats, value_hz: Floats, weight: Floats, turns: Floats) -> None:
        window = np.maximum(self._starts_s.searchsorted(time_s, "right") - 1, 0)
        place, since = np.divmod((time_s - self._starts_s[window]) / self.width_s, 1)
        inside = (place >= 0) & (place < self._bins)
        slot = (window * self._bins + place.astype(np.int64))[inside]
        terms = weight, weight * since, weight * since**2, weight * value_hz, turns
        self._sums += [np.bincount(slot, term[inside], self._sums.shape[1]) for term in terms]

    def windows(self) -> list[Floats]:
        """Rows of the bins' time, its variance, their mean, its variance, and 1 / their turns."""
        found = []
        for sums in np.split(self._sums, len(self._starts_s), axis=1):
            if len(place := np.flatnonzero(sums[0] > 0)) >= _LEAST_BINS:
                weight, turns = sums[0, place], np.maximum(sums[4, place], 1)
                since, square, mean_hz = sums[1:4, place] / weight
                times = (place + since) * self.width_s, (square - since**2) * self.width_s**2
                found.append(np.array([*times, mean_hz - mean_hz.mean(), 1 / weight, 1 / turns]))
        return found


class AcrossTurns:
    """Takes the shots of a record in parts. Its memory goes with the logarithm of their number."""

    def __init__(self, start_s: float, span_s: float, turns: int) -> None:
        self._top_hz, width_s = turns / span_s / 2, span_s / turns / 2
        self._levels = [_Level(start_s, span_s, width_s, 2 * _BINS)]
        while width_s * _BINS < span_s / 1.01:
            width_s = min(width_s * _RATIO, span_s / _BINS)
            self._levels.append(_Level(start_s, span_s, width_s, _BINS))
        self._span_s = span_s

    def add(self, time_s: Floats, value_hz: Floats, weight: Floats, turns: Floats) -> None:
        """Each shot's measure of the frequency, 1 / its variance, and its share of its turn."""
        for level in self._levels:
            level.add(time_s, value_hz, weight, turns)

    def bands(self, guess: Callable[[Floats], Floats]) -> list[Band]:
        """`guess` is a PSD. It sets the weights, and the aliases that the turns leave open."""
        best = dict[int, Band]()
        for level in self._levels:
            length_s = min(level.width_s * _BINS * (1 + (level is self._levels[0])), self._span_s)
            top_hz = min(self._top_hz, 0.25 / level.width_s)
            first, stop = (
                math.floor(PER_DECADE * math.log10(hz)) for hz in (1.5 / length_s, top_hz)
            )
            if stop > first + 1 and (windows := level.windows()):
                for number, band in _solve(windows, range(first + 1, stop), guess).items():
                    if number not in best or band.error / band.expected < (
                        best[number].error / best[number].expected
                    ):
                        best[number] = band
        return [best[number] for number in sorted(best)]


def _solve(
    windows: list[Floats], wanted: range, guess: Callable[[Floats], Floats]
) -> dict[int, Band]:
    """Two steps of Fisher scoring. Four bands below and three above the wanted ones take part."""
    numbers = np.arange(wanted.start - 4, wanted.stop + 3)
    edges_hz = 10 ** ((numbers[:, None] + np.arange(3) / 2) / PER_DECADE)
    middles_hz = np.sqrt(edges_hz[:, 1:] * edges_hz[:, :-1])
    shape = middles_hz**-_EXPONENT
    shape /= np.average(shape, 1, np.diff(edges_hz), keepdims=True)
    above_hz = edges_hz[-1, -1] * np.geomspace(1, 1e6, 200)
    white_hz2 = np.trapezoid(guess(above_hz), above_hz)
    prior = np.append(np.average(guess(middles_hz), 1, np.diff(edges_hz)), [white_hz2, 1.0])
    free = np.isin(numbers, wanted)
    doubt = np.append(np.where(free, _BAND_DOUBT, _ALIAS_DOUBT), [_ALIAS_DOUBT, _FLOOR_DOUBT])
    doubt[:4], used = 3.0, prior
    parts = [_covariances(window, edges_hz, middles_hz, shape) for window in windows]
    for _ in range(2):
        expected, fisher, score = used, np.diag(doubt**-2.0), doubt**-2.0
        for window, part in zip(windows, parts, strict=True):
            inverse = _inverse(np.tensordot(expected, part, 1))
            weighted = (inverse @ part * expected[:, None, None]).astype(np.float32)
            flat, turned = (m.reshape(len(prior), -1) for m in (weighted, weighted.swapaxes(1, 2)))
            whitened = inverse @ window[2]
            fisher = fisher + flat @ turned.T / 2
            score = score + expected * (part @ whitened @ whitened) / 2
        covariance = np.linalg.inv(fisher)
        found, error = expected * (covariance @ score), expected * np.sqrt(covariance.diagonal())
        # The errors have to hold if there is more noise than guessed. Chance should not set them.
        least = found + error * np.append(np.where(free, 0.7, -1.0), [-1.0, -1.0])
        used = np.maximum(np.clip(prior, least, found + 2 * error), prior / 100)
    error = np.hypot(error, _MODEL_ERROR * expected)
    rows = np.column_stack([edges_hz[:, [0, -1]], found[:-2], error[:-2], expected[:-2]]).tolist()
    return {int(numbers[at]): Band(*rows[at]) for at in np.flatnonzero(free)}


def _covariances(window: Floats, edges_hz: Floats, middles_hz: Floats, shape: Floats) -> Floats:
    """Of the bins' means: for a PSD of 1 in each band, 1 Hz² in each turn, and shot noise."""
    time_s, spread_s2, _, noise_hz2, per_turn = window
    angle = 2 * np.pi * (np.abs(time_s[:, None] - time_s) + 1e-12)
    found = np.zeros((len(edges_hz) + 2, *angle.shape))
    below = np.sin(edges_hz[0, 0] * angle)
    for band, half in np.ndindex(shape.shape):
        above = np.sin(edges_hz[band, half + 1] * angle)
        kept = np.exp(-2 * np.pi**2 * middles_hz[band, half] ** 2 * spread_s2)
        found[band] += (above - below) / angle * np.outer(shape[band, half] * kept, kept)
        below = above
    found[-2], found[-1] = np.diag(per_turn), np.diag(noise_hz2)
    return found


def _inverse(covariance: Floats) -> Floats:
    """With nothing known of the mean."""
    inverse = cho_solve(cho_factor(covariance), np.eye(len(covariance)))
    sums = inverse.sum(axis=0)
    return np.asarray(inverse - np.outer(sums, sums) / sums.sum())
