"""The spectrum of `carrier + vote / slope` for any slope, from one pass over the shots."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial.legendre import legvander

from atm_tracker.analysis.votes import Piece
from atm_tracker.base.arrays import Floats
from atm_tracker.base.spectrum import Level, LogSpectrum

FINE = 4  # slots for each usual wait, when uneven shots are put on an even grid
_CYCLES = 200  # of a tone, over which its phase is followed
_MIN_CYCLES = 4


class CrossSpectrum:
    """That spectrum is quadratic in 1 / slope, so three spectra give it for all slopes."""

    def __init__(self, rate_hz: float, scale_hz: float) -> None:
        self.rate_hz, self.scale_hz = rate_hz, scale_hz
        self._spectra = [LogSpectrum(rate_hz) for _ in range(3)]

    def add(self, carrier_hz: Floats, vote: Floats, continues: bool) -> None:
        vote_hz = vote * self.scale_hz
        series = (carrier_hz, carrier_hz + vote_hz, vote_hz)
        for spectrum, samples in zip(self._spectra, series, strict=True):
            if not continues:
                spectrum.gap()
            spectrum.add(samples)

    def levels(self, carrier: float, vote_hz: float) -> list[Level]:
        """The spectrum of `carrier` × the carrier + `vote_hz` × the vote."""
        vote = vote_hz / self.scale_hz
        weights = (carrier * (carrier - vote), carrier * vote, vote * (vote - carrier))
        return [
            three[0]._replace(psd=np.maximum(np.dot(weights, [one.psd for one in three]), 1e-30))
            for three in zip(*(spectrum.levels() for spectrum in self._spectra), strict=True)
        ]


def by_time(
    pieces: Iterable[Piece], usual_wait_s: float, period_s: float, scale_hz: float
) -> CrossSpectrum:
    """For uneven shots: each at its true time, so that a tone stays a line."""
    slot_s = usual_wait_s / FINE
    cross, origin_s, done = CrossSpectrum(1 / slot_s, scale_hz), 0.0, 0
    for piece in pieces:
        if not piece.continues:
            origin_s, done = piece.time_s[0], 0
        slot = np.maximum(np.rint((piece.time_s - origin_s) / slot_s), done).astype(np.int64)
        for first in range(done, slot.max() + 1, 2**18):
            size = min(2**18, slot.max() + 1 - first)
            inside = (slot >= first) & (slot < first + size)
            votes = np.bincount(slot[inside] - first, piece.vote[inside], size) * period_s / slot_s
            carrier_hz = np.interp(np.arange(first, first + size), slot, piece.carrier_hz)
            cross.add(carrier_hz, votes, continues=first > 0)
        done = slot.max() + 1
    return cross


def by_shot(
    pieces: Iterable[Piece], period_s: float, scale_hz: float, remove_hz: Iterable[float] = ()
) -> tuple[CrossSpectrum, LogSpectrum]:
    """With the shots taken as evenly spaced, which keeps shot noise white. Also the truth's.

    Uneven shots would smear a tone all over this spectrum, so such tones are removed first.
    """
    cross, truth = CrossSpectrum(1 / period_s, scale_hz), LogSpectrum(1 / period_s)
    for piece in pieces:
        true = [] if piece.true_hz is None else [piece.true_hz]
        series = np.array([piece.carrier_hz, piece.vote, *true])
        for frequency_hz in remove_hz:
            _remove(series, piece.time_s, frequency_hz)
        cross.add(series[0], series[1], piece.continues)
        if true:
            if not piece.continues:
                truth.gap()
            truth.add(series[2])
    return cross, truth


def _remove(series: Floats, time_s: Floats, frequency_hz: float) -> None:
    """Subtract a sine of slowly changing amplitude and phase from each row, in place."""
    cycles = (time_s[-1] - time_s[0]) * frequency_hz
    if cycles < _MIN_CYCLES:
        return
    edges = np.linspace(0, len(time_s), int(cycles // _CYCLES) + 2).astype(np.int64)
    for part in map(slice, edges, edges[1:]):
        since_s = time_s[part] - time_s[part][:1]
        if len(since_s) < 100:
            continue
        slow = legvander(2 * since_s / since_s[-1] - 1, 3)
        envelope = slow[:, : 1 + min(int(cycles // 10), 2)]
        angle = 2 * np.pi * frequency_hz * since_s[:, None]
        basis = np.hstack([slow, envelope * np.cos(angle), envelope * np.sin(angle)])
        fitted = np.linalg.lstsq(basis.T @ basis, basis.T @ series[:, part].T)[0]
        series[:, part] -= (basis[:, 4:] @ fitted[4:]).T
