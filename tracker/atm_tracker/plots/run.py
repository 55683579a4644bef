"""The picture of a run: true and tracked frequency, error, and PSD."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.plots.figures import new_figure
from atm_tracker.plots.outline import RunOutline, Traces
from atm_tracker.record.run import Run

_COLOURS = {"tracked": "tab:blue", "true": "tab:orange", "error": "tab:blue"}
_HZ = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"))
_SECONDS = ((86_400.0, "days"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"))


def plot_run(chunks: Iterable[Run], shots: int) -> Figure:
    """Plot the consecutive slices of a run of `shots` shots, in constant memory."""
    sums = RunOutline(shots)
    for run in filter(len, chunks):
        sums.add(run)
    if (info := sums.info) is None:
        raise InputError("The run has no shots to plot.")

    outline, close_up = sums.columns(), sums.close_up
    figure = new_figure(10, 6.5)
    figure.suptitle(info.qubit, parse_math=False)
    (whole, last), (error, psd) = figure.subplots(2, 2)
    label = f"frequency − {hz(info.reference_hz, None)}"
    _draw(whole, outline, ("true", "tracked"), "whole run: lowest and highest", label)
    # After a large jump, the close-up needs a zero of its own.
    near_hz = close_up.get("true", close_up["tracked"])
    lowest_hz, highest_hz = np.fmin.reduce(near_hz), np.fmax.reduce(near_hz)
    if abs(lowest_hz) > 10 * max(highest_hz - lowest_hz, 100):
        zero_hz = round(lowest_hz, -3)
        close_up |= {name: close_up[name] - zero_hz for name in close_up.keys() & _COLOURS}
        label = f"frequency − {hz(info.reference_hz + zero_hz, 11)}"
    _draw(last, close_up, ("true", "tracked"), f"last {len(close_up['time']):,} shots", label)
    if "error" in outline:
        _draw_error(error, outline)
    else:
        close_up["error"] = np.diff(close_up["tracked"], append=np.nan)
        _draw(error, close_up, ("error",), "last steps", "step of the carrier")
    _draw_spectra(psd, sums.spectra())
    return figure


def _unit(values: Iterable[Floats], units: tuple[tuple[float, str], ...]) -> tuple[float, str]:
    largest = max(np.fmax.reduce(np.abs(array), axis=None, initial=0) for array in values)
    return next((unit for unit in units if largest >= 2 * unit[0]), units[-1])


def _frame(axes: Axes, traces: Traces, title: str) -> Floats:
    """Label the time, shade what was not locked, and return the times in the axis' unit."""
    outlined = traces["time"].ndim == 2
    time_s, unlocked = (traces[n][2] if outlined else traces[n] for n in ("time", "unlocked"))
    size, unit = _unit([time_s], _SECONDS)
    if unlocked.any():
        edges = traces["time"][:2].T.ravel() if outlined else time_s
        shade = np.repeat(unlocked, 2) if outlined else unlocked
        style = {"color": "tab:red", "alpha": 0.2, "linewidth": 0, "label": "not locked"}
        where, across = (shade > 0).tolist(), axes.get_xaxis_transform()
        axes.fill_between(edges / size, 0, 1, where=where, transform=across, **style)  # type: ignore[arg-type]
    axes.set(title=title, xlabel=f"time ({unit})")
    return time_s / size


def _draw(axes: Axes, traces: Traces, names: tuple[str, ...], title: str, ylabel: str) -> None:
    time, shown = _frame(axes, traces, title), {n: traces[n] for n in names if n in traces}
    size, unit = _unit((t[:2] if t.ndim == 2 else t for t in shown.values()), _HZ)
    for name, trace in shown.items():
        # The truth is the wider and paler of the two, so that the carrier shows on top of it.
        colour, (width, alpha) = _COLOURS[name], (2.0, 0.45) if name == "true" else (0.8, 1.0)
        lines = trace[:2] / size if trace.ndim == 2 else [trace / size]
        if trace.ndim == 2:
            axes.fill_between(time, *lines, color=colour, alpha=0.1, lw=0)
        for index, line in enumerate(lines):
            axes.plot(
                time, line, color=colour, lw=width, alpha=alpha, label=None if index else name
            )
    axes.set(ylabel=f"{ylabel} ({unit})")
    if len(names) > 1:
        _legend(axes)


def _draw_error(axes: Axes, outline: Traces) -> None:
    """The rms error of each column, against that of the best constant carrier."""
    time, true = _frame(axes, outline, "error while locked"), outline["true"]
    rms, untracked = (
        np.sqrt(outline["error"][3]),
        np.sqrt(max(true[3].mean() - true[2].mean() ** 2, 0)),
    )
    size, unit = _unit([rms], _HZ)
    axes.plot(time, rms / size, color=_COLOURS["error"], lw=1, label="tracked")
    if untracked:
        label = f"untracked: {hz(untracked, 3)}"
        axes.axhline(untracked / size, color=_COLOURS["true"], ls="--", label=label)
    if untracked > 30 * np.fmax.reduce(rms, initial=0) > 0:
        axes.set(yscale="log")
    else:
        axes.set_ylim(bottom=0)
    axes.legend(loc="center right")
    axes.set(ylabel=f"rms of carrier − Larmor ({unit})")


def _draw_spectra(axes: Axes, spectra: Traces) -> None:
    for name, (frequency_hz, psd) in spectra.items():
        if psd.any():
            colour, order = (
                _COLOURS[name] if name != "error" else "tab:gray",
                2 + (name == "tracked"),
            )
            axes.loglog(frequency_hz, psd, color=colour, label=name, zorder=order)
    axes.set(title="PSD while locked", xlabel="frequency (Hz)", ylabel="PSD (Hz²/Hz)")
    if axes.lines:
        axes.set_ylim(bottom=max(axes.get_ylim()[0], np.min(axes.lines[0].get_ydata()) / 1e3))
        axes.legend(loc="best")
    else:
        axes.text(0.5, 0.5, "needs 1,024 locked shots in a row", ha="center")


def _legend(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.14 * (high - low))
    axes.legend(loc="upper right", ncols=3)
