"""A run, or a slice of one, in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from atm_tracker.base.arrays import Bools, Bytes, Floats, Ints
from atm_tracker.base.status import Event
from atm_tracker.record.event_log import EventLog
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
    """Those of the whole run, also in a slice. They are decoded when they are first used."""
    folder: Path | None
    shot: Ints
    """The shot's number. It skips where the disk refused shots."""
    time_s: Floats
    carrier_hz: Floats
    """The best estimate before the shot. In a search, where the shot was played."""
    outcome: Bytes
    probe: Bytes
    """0 is the pulse and 1 its mirror. Higher ones are the controller's own."""
    locked: Bools
    larmor_hz: Floats | None
    """The truth, for a simulated qubit."""
    sigma_hz: Floats | None
    """The standard deviation of a controller that has one. NaN in the shots of a search."""
    played_hz: Floats = None  # type: ignore[assignment]
    """Where the shot was played: beside the estimate in a check or a scouting shot."""
    check: Bools = None  # type: ignore[assignment]
    """Whether it was a check shot."""
    confirmed: Bools = None  # type: ignore[assignment]
    """Locked, and later evidence agreed. It leaves out the last shots before each loss."""
    _wall: NDArray[Any] | None = None

    def __post_init__(self) -> None:
        """A run that is made without the last three arrays had no checks."""
        no_checks = np.zeros(len(self), dtype=bool)
        usual = {"played_hz": self.carrier_hz, "check": no_checks, "confirmed": self.locked}
        for name, array in usual.items():
            if getattr(self, name) is None or len(getattr(self, name)) != len(self):
                object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.shot)

    def __getitem__(self, shots: slice | Bools) -> "Run":
        """The shots of a slice, or of a mask such as `run.confirmed`."""
        masked = isinstance(shots, np.ndarray) and shots.dtype == bool and len(shots) == len(self)
        if not (masked or (isinstance(shots, slice) and (shots.step or 1) > 0)):
            raise TypeError(
                f"A run takes a forward slice, as in run[1000:2000], or a mask with one entry a "
                f"shot, not {shots!r}. For one shot, index an array: run.carrier_hz[5]."
            )
        if isinstance(shots, slice):
            ends = (shots.start, shots.stop, shots.step)
            shots = slice(*(int(e) if isinstance(e, float) and e.is_integer() else e for e in ends))
        arrays: dict[str, Any] = {
            name: array for name, array in vars(self).items() if name != "_wall"
        }
        arrays = {name: a[shots] for name, a in arrays.items() if isinstance(a, np.ndarray)}
        return self._with(**arrays)

    def _with(self, **changes: Any) -> "Run":
        """As `dataclasses.replace`, which would decode all events."""
        return replace(self, events=vars(self)["_events"], **changes)

    def _news(self, kind: str | None = None) -> Iterator[Event]:
        """The events, or those of one kind, in constant memory. Routine turns may be left out."""
        events = vars(self)["_events"]
        if isinstance(events, EventLog):
            return events.lines(kind)
        return (event for event in events if kind is None or event.kind == kind)

    @property
    def unix_time_s(self) -> Floats:
        """Each shot's wall-clock time, in seconds since 1970 in UTC."""
        if self._wall is None:
            return self.time_s + datetime.fromisoformat(self.info.started).timestamp()
        origin_s = np.interp(self.time_s, self._wall["time_s"], self._wall["origin_unix_s"])
        return np.asarray(self.time_s + origin_s)

    def __repr__(self) -> str:
        return f"<Run of {self.info.qubit!r}: {len(self):,} shots, {self.info.status}>"

    def __str__(self) -> str:
        return f"{'qubit':<14}{self.info.qubit}\n{self.summary()}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def summary(self) -> "Summary":
        """The lock time, the share of locked shots and, for a simulated qubit, the error."""
        from atm_tracker.record.summary import summarise

        return summarise([self])

    def frequency_at(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        """The Larmor frequency at these times in hindsight, and its standard error, both in Hz.

        Each estimate rests on the confirmed shots before and after it. Times are on the clock of
        `time_s`. Both are NaN where nothing is known: outside these shots, and around a loss.
        """
        from atm_tracker.analysis.hindsight.frequency import frequency_at

        return frequency_at(self, time_s)

    def measurements(self) -> dict[str, NDArray[Any]]:
        """A row for each `Tracker.measurement`, as columns by name that `pandas.DataFrame` takes.

        It has the label, the values, the times, the frequency used, the detuning from it in
        hindsight with its standard error, and `keep`, with the `reason` if that is False.
        """
        from atm_tracker.analysis.hindsight.measurements import measurements

        return measurements(self)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the true and the tracked frequency, the error and the PSD. Saves it to `path`."""
        from atm_tracker.plots.figures import save
        from atm_tracker.plots.run import plot_run

        figure = plot_run([self], len(self))
        if path is not None:
            save(figure, Path(path))
        return figure


def _events(run: Run) -> tuple[Event, ...]:
    events = vars(run)["_events"]
    return events.all if isinstance(events, EventLog) else events


# Set here, as a dataclass would take a property in its body for the field's default.
Run.events = property(_events, lambda run, given: vars(run).update(_events=given))  # type: ignore[assignment]
