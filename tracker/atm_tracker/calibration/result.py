"""What `calibrate` measured."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from atm_tracker.base.arrays import Floats
from atm_tracker.base.units import hz

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLAGS = ("invert_readout", "swap_sideband")


class Estimate(NamedTuple):
    value: float
    error: float
    """One standard deviation."""


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` measured. The two flags are the values that `[backend]` should have."""

    resonance_hz: Estimate
    """At the end of the measurement."""
    sensitivity_hz: Estimate
    """S of the real edge, with dephasing and drive error, but without the readout's errors."""
    false_up: Estimate
    false_down: Estimate
    """It includes what the pulse itself fails to flip."""
    contrast: Estimate
    invert_readout: bool
    swap_sideband: bool
    wander_hz: float
    """How far the qubit moved between two dwells, rms. It widens the measured S."""
    detuning_hz: Floats = field(repr=False)
    """Of each dwell, with the share of ones after the pulse and after its mirror, as corrected."""
    ones: Floats = field(repr=False)
    fitted: Floats = field(repr=False)
    """Rows of detuning and of the fitted share of ones after the pulse."""
    warnings: tuple[str, ...] = ()
    misfit: float = 0.0
    """The share of the contrast by which the pulse's response surely misses the shots, or 0."""

    def rows(self) -> list[tuple[str, str]]:
        """Labels and values, for printing."""
        resonance, sensitivity = self.resonance_hz, self.sensitivity_hz
        shares = {name: getattr(self, name) for name in ("contrast", "false_up", "false_down")}
        return [
            ("resonance", f"{hz(resonance.value, 10)} +- {hz(resonance.error, 2)}"),
            ("S", f"{hz(sensitivity.value, 3)} +- {hz(sensitivity.error, 2)}"),
            *(("warning", warning) for warning in self.warnings),
            *((name, f"{share.value:.3f} +- {share.error:.3f}") for name, share in shares.items()),
        ]

    def __str__(self) -> str:
        flags = [(name, str(getattr(self, name)).lower()) for name in _FLAGS]
        return "\n".join(f"{label:<16}{value}" for label, value in self.rows() + flags)

    __repr__ = __str__

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the measured response and its fit. Saves it to `path`."""
        from atm_tracker.plots.calibration import plot_calibration
        from atm_tracker.plots.figures import save

        figure = plot_calibration(self)
        if path is not None:
            save(figure, Path(path))
        return figure

    def config_lines(self) -> str:
        """The lines to put into the config."""
        return (
            f'[loop]\ncarrier = "{hz(round(self.resonance_hz.value, -2), None)}"\n\n'
            f"[backend]\ninvert_readout = {str(self.invert_readout).lower()}\n"
            f"swap_sideband = {str(self.swap_sideband).lower()}\n\n"
            '# Under [controller], with kind = "bayes":\n'
            f"# false_up = {self.false_up.value:.3f}\n"
            f"# false_down = {max(self.false_down.value, 0):.3f}\n"
        )
