"""The spectrum of `carrier + sign / slope` for any slope, from one pass over the shots."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial.legendre import legvander

from atm_tracker.analysis.shots.series import Piece
from atm_tracker.base.arrays import Floats
from atm_tracker.base.spectrum import Level, LogSpectrum, Products, tile

FINE = 4  # slots for each usual wait, when uneven shots are put on an even grid
_CYCLES = 200  # of a tone, over which its phase is followed
_MIN_CYCLES = 4


class CrossSpectrum:
    """The spectra of the carrier and the sign, and their cross-spectrum."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._products = Products(rate_hz, [(0, 0), (0, 1), (1, 1)])

    def add(self, carrier_and_sign: Floats, continues: bool) -> None:
        if not continues:
            self._products.gap()
        self._products.add(carrier_and_sign)

    def levels(self, carrier: float, sign_hz: float) -> list[Level]:
        """The spectrum of `carrier` × the carrier + `sign_hz` × the sign."""
        levels = self._products.levels([carrier**2, 2 * carrier * sign_hz, sign_hz**2])
        return [level._replace(psd=np.maximum(level.psd, 1e-30)) for level in levels]

    def parts(self) -> Floats:
        """Rows for the carrier, the cross-spectrum and the sign, with a column for each bin."""
        return np.array([tile(self._products.levels(row))[1] for row in np.eye(3).tolist()])


def by_time(pieces: Iterable[Piece], usual_wait_s: float, period_s: float) -> CrossSpectrum:
    """For uneven shots: each at its true time, so that a tone stays a line."""
    slot_s = usual_wait_s / FINE
    cross, origin_s, done = CrossSpectrum(1 / slot_s), 0.0, 0
    for piece in pieces:
        time_s = piece.run.time_s
        if not piece.continues:
            origin_s, done = time_s[0], 0
        slot = np.maximum(np.rint((time_s - origin_s) / slot_s), done).astype(np.int64)
        for first in range(done, slot[-1] + 1, 2**18):
            size = min(2**18, slot[-1] + 1 - first)
            inside = slice(*np.searchsorted(slot, [first, first + size]))
            sign = np.bincount(slot[inside] - first, piece.sign[inside], size) * period_s / slot_s
            carrier_hz = np.interp(np.arange(first, first + size), slot, piece.carrier_hz)
            cross.add(np.array([carrier_hz, sign]), continues=first > 0)
        done = slot[-1] + 1
    return cross


def by_shot(
    pieces: Iterable[Piece], period_s: float, remove_hz: Iterable[float] = ()
) -> tuple[CrossSpectrum, LogSpectrum]:
    """With the shots taken as evenly spaced, which keeps shot noise white. Also the truth's.

    Uneven shots would smear a tone all over this spectrum, so such tones are removed first.
    """
    cross, truth = CrossSpectrum(1 / period_s), LogSpectrum(1 / period_s)
    for piece in pieces:
        true = [] if piece.true_hz is None else [piece.true_hz]
        series = np.array([piece.carrier_hz, piece.sign, *true])
        for frequency_hz in remove_hz:
            remove_tone(series, piece.run.time_s, frequency_hz)
        cross.add(series[:2], piece.continues)
        if true:
            if not piece.continues:
                truth.gap()
            truth.add(series[2])
    return cross, truth


def remove_tone(series: Floats, time_s: Floats, frequency_hz: float) -> None:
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
