"""A run, or a slice of one, in memory."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from atm_tracker.base.arrays import Bools, Bytes, Floats, Ints
from atm_tracker.base.status import Event
from atm_tracker.record.layout import RunInfo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from atm_tracker.record.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Each array has one entry a shot."""

    info: RunInfo
    """The format version, run id, qubit name, status, seed, resolved config and versions."""
    events: tuple[Event, ...]
    """Those of the whole run, also in a slice."""
    folder: Path | None
    shot: Ints
    """The shot's number. It skips where the disk refused shots."""
    time_s: Floats
    carrier_hz: Floats
    """The carrier at which the shot was played, which is the best estimate before it."""
    outcome: Bytes
    probe: Bytes
    """0 is the pulse and 1 its mirror. Higher ones are the controller's own."""
    locked: Bools
    larmor_hz: Floats | None
    """The truth, for a simulated qubit."""
    sigma_hz: Floats | None
    """The standard deviation of a controller that has one. NaN in the shots of a search."""

    def __len__(self) -> int:
        return len(self.shot)

    def __repr__(self) -> str:
        return f"<Run of {self.info.qubit!r}: {len(self):,} shots, {self.info.status}>"

    def summary(self) -> "Summary":
        """The lock time, the share of locked shots and, for a simulated qubit, the error."""
        from atm_tracker.record.summary import summarise

        return summarise([self])

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the true and the tracked frequency, the error and the PSD. Saves it to `path`."""
        from atm_tracker.plots.figures import save
        from atm_tracker.plots.run import plot_run

        figure = plot_run([self], len(self))
        if path is not None:
            save(figure, Path(path))
        return figure
