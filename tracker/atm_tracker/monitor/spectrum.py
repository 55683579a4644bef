"""The carrier's recent spectrum, and what the loop alone would put into it."""

import math
from typing import NamedTuple

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.spectrum import LogSpectrum, Spectrum
from atm_tracker.service.subscriber import Shots

_RENEW_S = 120.0  # The spectrum starts afresh after this long, so that it shows the present.
_STEP_SHOTS = 20_000  # over which the step is averaged
PAUSE_SHOTS = 50  # A longer wait between two shots is a pause.


class Floor(NamedTuple):
    """The carrier's spectrum on a quiet qubit: flat up to the loop's bandwidth, then falling."""

    psd: Floats
    bandwidth_hz: float


class CarrierSpectrum:
    """Takes the stream's shots, and uses those that were locked."""

    def __init__(self) -> None:
        self.period_s = 0.0
        self._shown: LogSpectrum | None = None
        self._newer: LogSpectrum | None = None
        self._reference_hz, self._next_shot = 0.0, -1
        self._last_s, self._last_hz, self._begun_s = 0.0, 0.0, 0.0
        self._sums = np.zeros(3)  # fading: of the shots, of those on the edge, and of the steps

    def add(self, shots: Shots) -> None:
        wait_s, self._last_s = shots.time_s[0] - self._last_s, shots.time_s[-1]
        before_hz, self._last_hz = self._last_hz, shots.carrier_hz[-1]
        follows, self._next_shot = shots.first_shot == self._next_shot, -1
        if not shots.locked.all():
            return
        self._next_shot = shots.first_shot + len(shots)
        if self._shown is None:
            if not follows:
                return
            self.period_s = (wait_s + shots.time_s[-1] - shots.time_s[0]) / len(shots)
            self._reference_hz, self._begun_s = shots.carrier_hz[0], self._last_s
            self._shown = LogSpectrum(1 / self.period_s)
        if self._last_s - self._begun_s > max(_RENEW_S, 8192 * self.period_s):
            self._shown, self._begun_s = self._newer or self._shown, self._last_s
            self._newer = LogSpectrum(1 / self.period_s)
        for spectrum in filter(None, (self._shown, self._newer)):
            if not follows or wait_s > PAUSE_SHOTS * self.period_s:
                spectrum.gap()
            spectrum.add(shots.carrier_hz - self._reference_hz)
        if follows:
            on_edge = np.count_nonzero(shots.played_hz == shots.carrier_hz)
            moved_hz = np.abs(np.diff(shots.carrier_hz, prepend=before_hz)).sum()
            self._sums *= math.exp(-len(shots) / _STEP_SHOTS)
            self._sums += np.array([len(shots), on_edge, moved_hz])

    def result(self) -> Spectrum | None:
        return self._shown.result() if self._shown else None

    def floor(self, frequency_hz: Floats, edge_width_hz: float, contrast: float) -> Floor | None:
        """For a loop that steps by its mean step. None if it has not moved.

        A step G takes back the share k = 2 G contrast / S of a small error. The outcomes' own
        noise then comes through as S² / (2 contrast² rate), filtered by k / (z − 1 + k).
        """
        shots, on_edge, moved_hz = self._sums.tolist()
        if not (on_edge and moved_hz and contrast > 0 and edge_width_hz > 0):
            return None
        share = min(2 * moved_hz / shots * contrast / edge_width_hz, 1.0)
        level = (edge_width_hz / contrast) ** 2 / 2 * self.period_s * shots / on_edge
        turn = np.exp(2j * np.pi * frequency_hz * self.period_s)
        sine = min(share / (2 * math.sqrt(max(1 - share, 1e-9))), 1.0)  # at half the power
        bandwidth_hz = math.asin(sine) / (math.pi * self.period_s)
        return Floor(level * np.abs(share / (turn - 1 + share)) ** 2, bandwidth_hz)
