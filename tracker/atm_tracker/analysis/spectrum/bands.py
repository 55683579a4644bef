"""The carrier's and the sign's spectra in logarithmic bands, with the lines left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atm_tracker.analysis.spectrum.cross import CrossSpectrum
from atm_tracker.analysis.spectrum.tones import Line, clear_of
from atm_tracker.base.arrays import Floats
from atm_tracker.base.spectrum import Level, tile

_PER_DECADE = 10
OVERLAP = 2.11  # periodogram values for each independent one: Hann's window, half overlapped


@dataclass(frozen=True, eq=False)
class Bands:
    """Means over the clear bins of each band. Bands without one are left out."""

    cross: CrossSpectrum
    bin_hz: Floats
    bin_width_hz: Floats
    _weights: Floats
    frequency_hz: Floats
    """The mean of the clear bins."""
    edges_hz: Floats
    counts: Floats
    """Independent values behind each mean."""
    fit_counts: Floats
    """Fewer in a narrow band, which shares its values with its neighbours."""

    @property
    def width_hz(self) -> Floats:
        return np.diff(self.edges_hz)

    @property
    def middle_hz(self) -> Floats:
        return self.edges_hz[:-1] + self.width_hz / 2

    def mean(self, bins: Floats) -> Floats:
        """From a value for each bin, along the last axis, to one for each band."""
        return np.asarray(bins @ self._weights.T)

    def whole(self, levels: list[Level]) -> Floats:
        """The mean over all bins of each band, lines included."""
        _, psd, width_hz, _ = tile(levels)
        band = np.searchsorted(self.edges_hz[1:-1], self.bin_hz)
        return np.asarray(np.bincount(band, psd * width_hz) / self.width_hz)

    def estimate(self, slope: Floats | float) -> Floats:
        """The PSD of `carrier + sign / slope`, with a row for each slope."""
        inverse = 1 / np.asarray(slope)[..., None]
        carrier, both, sign = self.parts
        return np.asarray(np.maximum(carrier + 2 * inverse * both + inverse**2 * sign, 1e-30))

    @cached_property
    def parts(self) -> Floats:
        """Rows for the carrier, the cross-spectrum and the sign."""
        return self.mean(self.cross.parts())


def make_bands(cross: CrossSpectrum, lines: list[Line]) -> Bands:
    bin_hz, _, width_hz, segments = tile(cross.levels(1, 0))
    clear = clear_of(lines, bin_hz, width_hz)
    for own_hz in (cross.rate_hz / 2, cross.rate_hz / 4):  # where the probe order has its line
        clear &= np.abs(bin_hz - own_hz) > 3.5 * width_hz
    band = np.round(_PER_DECADE * np.log10(bin_hz))  # 50 Hz and 1 kHz are in the middle of one
    # A band that a line fills joins the clear band below it, so that the bands still tile.
    alive = np.unique(band[clear])
    index = np.maximum(np.searchsorted(alive, band, side="right") - 1, 0)
    member = index == np.arange(len(alive))[:, None]
    weights = member * clear * width_hz
    weights /= weights.sum(axis=1, keepdims=True)
    widths_hz = member @ width_hz
    counts = 1 / (weights**2 @ (OVERLAP / (segments + 0.1)))
    least = np.where(member, segments, np.inf).min(axis=1)  # A lone bin has no neighbour to share.
    edges_hz = np.cumsum([bin_hz[0] - width_hz[0] / 2, *widths_hz])
    return Bands(
        cross,
        bin_hz,
        width_hz,
        weights,
        weights @ bin_hz,
        edges_hz,
        np.maximum(counts, least),
        counts,
    )
