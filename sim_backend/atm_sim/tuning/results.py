"""What `plan` and `tune` return."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from atm_sim.tuning.choice import Candidate, Table
from atm_sim.tuning.device import Device
from atm_sim.tuning.writing import new_config
from atm_tracker.base.units import hz, seconds
from atm_tracker.calibration.result import Calibration
from atm_tracker.config import Config, load_config

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Forecast(NamedTuple):
    """With one tracking shot in `every`, or with none. Without a gain, the figures are None."""

    every: int | None
    rms_hz: float | None
    t2_star_s: float | None

    @property
    def label(self) -> str:
        return {None: "none", 1: "every shot"}.get(self.every, f"1 shot in {self.every}")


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

    @property
    def config(self) -> Config:
        return load_config(self.table)

    def to_toml(self) -> str:
        """The whole config, with the summary and the reasons as comments."""
        return new_config(self.table, f"Written by `atm-tracker plan`.\n\n{self}")

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "device": asdict(self.device),
            "config": self.table,
            "forecasts": [forecast._asdict() for forecast in self.forecasts],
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
            "",
            f"{'tracking':<16}{'rms error':<12}{'T2*':<10}gain",
        ]
        for one in self.forecasts:
            figures = "worse than none"
            if one.rms_hz and one.t2_star_s:
                gain = f"{self.device.untracked_hz() / one.rms_hz:.1f}" if one.every else ""
                figures = f"{hz(one.rms_hz, 3):<12}{seconds(one.t2_star_s, 3):<10}{gain}"
            lines.append(f"{one.label:<16}{figures}".rstrip())
        return "\n".join([*lines, "", *_wrapped(self.notes)])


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
        }

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the candidates' errors on the model and on the qubit. Saves it to `path`."""
        from atm_sim.tuning.plots import plot_tuning

        return plot_tuning(self, path)

    def __repr__(self) -> str:
        changed = ", ".join(self.changes) or "nothing"
        return "\n".join(
            _wrapped([f"After {self.shots:,} shots, changed {changed}.", *self.reasons])
        )


def _wrapped(notes: Iterable[str]) -> list[str]:
    return [line for note in notes for line in textwrap.wrap(note, 96, subsequent_indent="  ")]
