"""A comparison's result, as data and as a table."""

import statistics
import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atm_tracker.base.units import hz, seconds
from atm_tracker.config.fields import key_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
# A figure's heading, and the factor from SI units to those in the heading.
COLUMNS = {
    "rms_hz": ("rms kHz", 1e-3),
    "median_hz": ("median kHz", 1e-3),
    "p99_hz": ("99 % kHz", 1e-3),
    "unlocked_fraction": ("unlocked %", 100),
    "recovery_s": ("recovery ms", 1e3),
    "coverage": ("covered %", 100),
    "constant_hz": ("best constant kHz", 1e-3),
    "held_hz": ("held kHz", 1e-3),
}


@dataclass(frozen=True)
class Draw:
    """One controller on one seed's noise. A figure that does not apply is None."""

    seed: int
    figures: dict[str, float | None]
    tuned: dict[str, float]


@dataclass(frozen=True)
class ScenarioResult:
    kalman_limit_hz: float | None
    note: str
    config: dict[str, Any]
    controllers: dict[str, list[Draw]]


@dataclass(frozen=True, repr=False)
class Comparison:
    """Every controller's figures on every scenario. Printing it gives the table."""

    shots: int
    seeds: list[int]
    scenarios: dict[str, ScenarioResult]

    def values(self, scenario: str, controller: str, figure: str = "rms_hz") -> list[float]:
        """One figure for each seed on which it applies."""
        draws = self.scenarios[scenario].controllers[controller]
        return [value for draw in draws if (value := draw.figures.get(figure)) is not None]

    def to_dict(self) -> dict[str, Any]:
        """All of it, as in compare.json."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the rms, median and 99th-percentile errors. Saves the picture to `path`."""
        from atm_sim.compare.plot import plot_comparison
        from atm_tracker.plots.figures import save

        figure = plot_comparison(self)
        if path is not None:
            save(figure, Path(path))
        return figure

    def __repr__(self) -> str:
        spread = "the mean ± the standard deviation over" if len(self.seeds) > 1 else "from"
        heading = f"Runs of {self.shots:,} shots. Figures are {spread} {len(self.seeds)} seed"
        heading += "s." if len(self.seeds) > 1 else "."
        return "\n\n".join([heading, *map(self._table, self.scenarios)])

    def _table(self, name: str) -> str:
        result = self.scenarios[name]
        columns = [["controller", *result.controllers]]
        for figure, (heading, scale) in COLUMNS.items():
            cells = [_cell(self.values(name, each, figure), scale) for each in result.controllers]
            columns += [[heading, *cells]] if any(cells) else []
        if any(tuned := [_settings(draws) for draws in result.controllers.values()]):
            columns.append(["tuned in hindsight", *tuned])
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        if result.kalman_limit_hz:
            name += f" (Kalman limit for ATM probes: {hz(result.kalman_limit_hz, 3)})"
        return "\n".join([name, *textwrap.wrap(result.note, 100), *lines])


def _cell(values: list[float], scale: float) -> str:
    if not values:
        return ""
    mean = statistics.fmean(values) * scale
    places = 0 if mean >= 100 or not mean else 1 if mean >= 9.995 else 2 if mean >= 0.1 else 3
    if len(values) == 1 or not mean:
        return f"{mean:.{places}f}"
    return f"{mean:.{places}f} ± {statistics.stdev(values) * scale:.{places}f}"


def _settings(draws: list[Draw]) -> str:
    """The median of each setting over the seeds."""
    texts = []
    for name in draws[0].tuned:
        value = statistics.median_low(draw.tuned[name] for draw in draws)
        unit = hz if name.endswith("_hz") else seconds if name.endswith("_s") else None
        texts.append(f"{key_of(name)} {unit(value, 2) if unit else f'{value:.3g}'}")
    return ", ".join(texts)
