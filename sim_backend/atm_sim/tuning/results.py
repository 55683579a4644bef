"""What `plan` and `tune` return."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from atm_sim.compare.schedule import Schedule
from atm_sim.tuning.choice import Candidate, Table
from atm_sim.tuning.device import Device
from atm_sim.tuning.outlook import Outlook, pi_gate_error
from atm_sim.tuning.writing import new_config
from atm_tracker.base.units import hz, seconds
from atm_tracker.calibration.result import Calibration
from atm_tracker.config import Config, load_config

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_NO_SHOTS = "none are left"


class Forecast(NamedTuple):
    """With one tracking shot in `every`, or with none. Without a gain, the figures are None.

    They are for the user's shots at the tracker's forecast, unless every shot is the tracker's.
    """

    every: int | None
    rms_hz: float | None
    t2_star_s: float | None

    @property
    def label(self) -> str:
        return label(self.every)


def label(every: int | None) -> str:
    return {None: "none", 1: "every shot"}.get(every, f"1 shot in {every}")


@dataclass(frozen=True, repr=False)
class Plan:
    """A tracker for a device, and its error in simulation. Printing it gives the summary."""

    device: Device
    table: Table
    """The config, as `load_config` takes it."""
    choice: Candidate
    forecasts: tuple[Forecast, ...]
    """The first is without tracking."""
    ramsey_rms_hz: float | None
    """Of single-shot Ramsey probes no longer than the pulse, at their best wait and gain."""
    notes: tuple[str, ...]
    schedule: Schedule | None = None
    outlooks: tuple[Outlook, ...] = ()
    """For `schedule`. Without one, for single tracking shots, one in 10 and one in 100."""

    @property
    def config(self) -> Config:
        return load_config(self.table)

    @property
    def gate_rabi_hz(self) -> float:
        return self.outlooks[0].gate_rabi_hz if self.outlooks else self.device.max_rabi_hz

    @property
    def untracked_gate_error(self) -> float:
        """What the detuning adds to the infidelity of a π gate with no tracking."""
        return pi_gate_error(self.device.untracked_hz(), self.gate_rabi_hz)

    def to_toml(self) -> str:
        """The whole config, with the summary and the reasons as comments."""
        return new_config(self.table, f"Written by `atm-tracker plan`.\n\n{self}")

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "device": asdict(self.device),
            "config": self.table,
            "forecasts": [forecast._asdict() for forecast in self.forecasts],
            "untracked_gate_error": self.untracked_gate_error,
            "outlooks": [one.to_dict() for one in self.outlooks],
            "ramsey_rms_hz": self.ramsey_rms_hz,
            "notes": list(self.notes),
        }

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the error with and without tracking. Saves the picture to `path`."""
        from atm_sim.tuning.plots import plot_plan

        return plot_plan(self, path)

    def __repr__(self) -> str:
        lines = [
            f"pulse       {self.choice.name_pulse()}, Rabi {self.choice.pulse['rabi']}",
            f"shot rate   {self.table['loop']['shot_rate']}",
            f"controller  {self.choice.name_controller()}",
        ]
        lines += [f"turns       {one.turns}" for one in self.outlooks if self.schedule]
        rabi_hz, untracked_hz = self.gate_rabi_hz, self.device.untracked_hz()
        rows = [("tracking", "your shots", "rms error", "T2*", "gain", _gate_heading(rabi_hz))]
        for tracking, use, rms_hz in self.rows():
            cells = [hz(rms_hz, 3), seconds(self.device.t2_star_at_s(rms_hz), 3), "", ""]
            if rms_hz != untracked_hz:
                cells[2] = f"{untracked_hz / rms_hz:.1f}"
            if use != _NO_SHOTS:
                cells[3] = f"{pi_gate_error(rms_hz, rabi_hz):.1e}"
            rows.append((tracking, use, cells[0], cells[1], cells[2], cells[3]))
        return "\n".join([*lines, "", *_aligned(rows), "", *_wrapped(self.notes)])

    def rows(self) -> list[tuple[str, str, float]]:
        """How much tracking, how the user's shots get their frequency, and the rms error in Hz."""
        rows = [("none", "set once", self.device.untracked_hz())]
        rows += [] if self.schedule else [("every shot", _NO_SHOTS, self.choice.rms_hz)]
        for one, forecast in zip(self.outlooks, self.forecasts[2:], strict=False):
            tracking = "these turns" if self.schedule else forecast.label
            rows += [(tracking, use, rms_hz) for use, rms_hz in one.rows().items()]
        return rows


class Measured(NamedTuple):
    """A trial on the qubit. Its rms error is estimated from the outcomes, if it locked."""

    locked: float
    rms_hz: float | None
    error_hz: float | None
    """Of the comparison with another trial. Both may miss the same fast noise."""

    def __str__(self) -> str:
        share = f"{math.floor(self.locked * 1000) / 10:g} % of its shots locked"
        return f"an error of about {hz(self.rms_hz, 2)} with {share}" if self.rms_hz else share


@dataclass(frozen=True, repr=False, kw_only=True)
class Tuning:
    """What `tune` measured and chose. Printing it gives the reasons."""

    changes: dict[str, Any]
    """For `Config.replace`: dotted keys, and `pulse` and `controller` as whole tables."""
    config: Config
    """With those changes."""
    reasons: tuple[str, ...]
    start: Candidate
    chosen: Candidate
    """`start` itself if that was kept."""
    candidates: tuple[Candidate, ...]
    """All that were played on the model, the best first."""
    measured: dict[str, Measured]
    """"start" and "choice". Empty if the model had nothing better to try."""
    model: Config
    """A simulated qubit that was fitted to the outcomes."""
    calibration: Calibration | None
    """None if it failed, and the qubit could be tracked all the same."""
    shots: int
    outlook: Outlook | None = None
    """With a schedule: the turns, and the errors at the user's shots on the model."""

    @property
    def kept_start(self) -> bool:
        """Whether the pulse and the controller stay. The calibration may still change keys."""
        return self.chosen is self.start

    def to_dict(self) -> dict[str, Any]:
        def plain(one: Candidate) -> dict[str, Any]:
            return asdict(one) | {"rms_hz": one.rms_hz if math.isfinite(one.rms_hz) else None}

        return {
            "format_version": FORMAT_VERSION,
            "changes": self.changes,
            "kept_start": self.kept_start,
            "reasons": list(self.reasons),
            "start": plain(self.start),
            "chosen": plain(self.chosen),
            "measured": {name: one._asdict() for name, one in self.measured.items()},
            "model": self.model.resolved()["sim"],
            "shots": self.shots,
            "outlook": self.outlook and self.outlook.to_dict(),
        }

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the candidates' errors on the model and on the qubit. Saves it to `path`."""
        from atm_sim.tuning.plots import plot_tuning

        return plot_tuning(self, path)

    def __repr__(self) -> str:
        changed = ", ".join(self.changes) or "nothing"
        lines = _wrapped([f"After {self.shots:,} shots, changed {changed}.", *self.reasons])
        if found := self.outlook:
            rows = [("your shots", "rms error", _gate_heading(found.gate_rabi_hz))]
            for use, rms_hz in found.rows().items():
                rows += [(use, hz(rms_hz, 3), f"{pi_gate_error(rms_hz, found.gate_rabi_hz):.1e}")]
            lines += ["", f"Play {found.turns}.", *_aligned(rows), *_wrapped(found.notes)]
        return "\n".join(lines)


def _gate_heading(rabi_hz: float) -> str:
    return f"added to a pi gate's error at {hz(rabi_hz, 3)}"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _wrapped(notes: Iterable[str]) -> list[str]:
    return [line for note in notes for line in textwrap.wrap(note, 96, subsequent_indent="  ")]
