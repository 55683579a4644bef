"""A comparison as one picture: a panel for each scenario, and a row for each controller."""

import math
import statistics

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from atm_sim.compare.results import Comparison
from atm_tracker.plots.figures import new_figure

_MARKS = (
    ("median_hz", "median", "<", "tab:green"),
    ("rms_hz", "rms (bar: range over seeds)", "o", "tab:blue"),
    ("p99_hz", "99th percentile", ">", "tab:orange"),
)


def plot_comparison(comparison: Comparison) -> Figure:
    names = list(comparison.scenarios)
    columns = min(len(names), 4)
    rows = math.ceil(len(names) / columns)
    controllers = len(comparison.scenarios[names[0]].controllers)
    figure = new_figure(max(2 * columns + 1, 7.5), rows * (0.17 * controllers + 0.7) + 0.7)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        _panel(axes, comparison, name)
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, fontsize=8)
    figure.supxlabel("error (kHz)", fontsize=10)
    return figure


def _panel(axes: Axes, comparison: Comparison, name: str) -> None:
    result = comparison.scenarios[name]
    places = range(len(result.controllers))
    for figure, label, marker, colour in _MARKS:
        values = [comparison.values(name, each, figure) for each in result.controllers]
        means = [statistics.fmean(seeds) / 1e3 for seeds in values]
        axes.plot(means, places, marker, color=colour, markersize=4, label=label)
        if figure == "rms_hz":
            least, most = ([pick(seeds) / 1e3 for seeds in values] for pick in (min, max))
            axes.hlines(places, least, most, color=colour)
    if result.kalman_limit_hz:
        label = "Kalman limit for the config's pulse"
        axes.axvline(result.kalman_limit_hz / 1e3, color="black", ls="--", lw=0.8, label=label)
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    margin = math.sqrt(max(10 * low / high, 1))  # Under a decade, the ticks would crowd.
    axes.set_xlim(low / margin, high * margin)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=6))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(places, list(result.controllers))
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.set_title(name, fontsize=10, parse_math=False)
    axes.tick_params(labelsize=8)
    axes.grid(axis="y", alpha=0.3)
