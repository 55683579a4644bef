"""What a calibration gives, and its picture."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from atm_tracker.driver_api import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curves(NamedTuple):
    """Shots in each bin: as seen, and of either state, fitted or prepared."""

    centres: Floats
    counts: Floats
    unflipped: Floats
    flipped: Floats


@dataclass(frozen=True, kw_only=True, repr=False)
class Threshold:
    """The threshold that makes `false_up + false_down` smallest, and those two error rates."""

    threshold: float
    invert_readout: bool
    """Whether a flipped spin gives the lower signal."""
    false_up: float
    """The chance of reading 1 though the spin did not flip."""
    false_down: float
    """The chance of reading 0 though it did."""
    unflipped_level: float
    flipped_level: float
    shots: int
    false_up_error: float | None = None
    """One standard error, for prepared states."""
    false_down_error: float | None = None
    misfit: float | None = None
    """For a fit, its deviance for each degree of freedom. It is near 1 if the model holds."""
    angle_deg: float | None = None
    """For I and Q: the threshold and the levels are those of I cos(angle) + Q sin(angle)."""
    unit: str | None = None
    """Of the threshold and the levels, if the file names one."""
    warnings: tuple[str, ...] = ()
    _curves: Curves = field(repr=False, compare=False)

    def __repr__(self) -> str:
        rows = summary_rows(self) + [("warning", warning) for warning in self.warnings]
        return "\n".join(f"{label:<12}{value}" for label, value in rows)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the histogram, the two states and the threshold. Saves it to `path`."""
        from atm_tracker.plots.figures import new_figure, save

        figure, curves = new_figure(7, 3.8), self._curves
        axes = figure.subplots()
        axes.fill_between(curves.centres, curves.counts, step="mid", color="0.85", label="shots")
        style = "default" if self.misfit is not None else "steps-mid"
        for counts, label in (
            (curves.unflipped, f"not flipped: {self.false_up:.2%} read 1"),
            (curves.flipped, f"flipped: {self.false_down:.2%} read 0"),
        ):
            axes.plot(curves.centres, counts, drawstyle=style, label=label)
        axes.axvline(self.threshold, color="k", ls="--", label=f"threshold {self.threshold:.4g}")
        name = "sensor value" if self.angle_deg is None else f"I and Q along {self.angle_deg:g}°"
        axes.set(
            xlabel=name + f" ({self.unit})" * bool(self.unit), ylabel="shots in a bin", yscale="log"
        )
        axes.set_ylim(0.5, 2 * curves.counts.max())
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        if path is not None:
            save(figure, Path(path))
        return figure


def summary_rows(found: Threshold) -> list[tuple[str, str]]:
    def rate(value: float, error: float | None) -> str:
        return f"{value:.2%}" + ("" if error is None else f" +- {error:.2%}")

    side, flag = ("low", "true") if found.invert_readout else ("high", "false")
    known = "measured" if found.misfit is None else "assumed"
    levels = f"{found.unflipped_level:.6g} not flipped, {found.flipped_level:.6g} flipped"
    rows = [
        ("threshold", f"{found.threshold:.7g} {found.unit or ''}".strip()),
        ("polarity", f"flipped reads {side} ({known}): backend.invert_readout = {flag}"),
        ("levels", levels),
        ("false up", rate(found.false_up, found.false_up_error)),
        ("false down", rate(found.false_down, found.false_down_error)),
        ("shots", f"{found.shots:,}"),
    ]
    if found.angle_deg is not None:
        rows.insert(1, ("projection", f"readout.angle_deg = {found.angle_deg:g}"))
    if found.misfit is not None:
        rows.append(("misfit", f"{found.misfit:.2f} (near 1 for a good fit)"))
    return rows
