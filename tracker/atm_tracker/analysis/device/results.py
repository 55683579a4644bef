"""What an analysis of several qubits finds. These structures are also the layout of its JSON."""

from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import Struct

from atm_tracker.analysis.results import Analysis, Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class CrossSpectra(Struct, frozen=True):
    """One entry a band, without tones and jumps. PSDs are one-sided, in Hz²/Hz."""

    frequency_hz: list[float]
    cross_psd: list[float]
    """The real part: positive where the qubits move together. Shot noise adds nothing to it."""
    quadrature_psd: list[float]
    """The imaginary part: positive where the second qubit lags."""
    error_psd: list[float]
    """The standard error of each part."""
    coherence: list[float]
    """Magnitude squared. Shot noise lowers it."""
    coherence_level: list[float]
    """What independent qubits exceed in one band of twenty."""


class SharedTone(Struct, frozen=True):
    frequency_hz: float
    lag_deg: float | None
    """Of the second qubit. None if the shots take turns too slowly to tell."""


class Coincidence(Struct, frozen=True):
    time_s: float
    sizes_hz: tuple[float, float]


class Pair(Struct, frozen=True, kw_only=True):
    qubits: tuple[str, str]
    correlation: Estimate | None = None
    """Of the two Larmor frequencies, without shot noise. None if one's own noise is hidden."""
    significance: float | None = None
    """Of the cross-spectrum as a whole, in standard errors and with its sign."""
    shared: bool = False
    """Whether that is beyond chance, given the number of pairs."""
    spectra: CrossSpectra | None = None
    floors_psd: tuple[float, float] | None = None
    tones: list[SharedTone] = []
    jumps: list[Coincidence] = []
    jumps_by_chance: float = 0.0
    """How many would coincide if the qubits were independent."""


class DeviceAnalysis(Struct, frozen=True, kw_only=True):
    """All that `analyze` finds in a folder with a record for each qubit."""

    format_version: int = FORMAT_VERSION
    version: str
    notes: list[str]
    correlation: list[list[float | None]]
    """The matrix, in the order of `qubits`. Its errors are in `pairs`."""
    pairs: list[Pair]
    qubits: dict[str, Analysis]

    def __repr__(self) -> str:
        from atm_tracker.analysis.report.device_wording import rows
        from atm_tracker.analysis.report.wording import table

        return table([row for row in rows(self) if row[0] != "note"])

    def __str__(self) -> str:
        from atm_tracker.analysis.report.device_wording import rows
        from atm_tracker.analysis.report.wording import table

        return table(rows(self))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the traces, the correlation matrix and the cross-spectra. Saves it to `path`."""
        from atm_tracker.analysis.report.device_figures import panels
        from atm_tracker.analysis.report.figures import stacked

        return stacked(panels(self), path)
