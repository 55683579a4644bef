"""The picture of a run: true and tracked frequency, error, and PSD."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.spectrum import LogSpectrum
from atm_tracker.base.units import hz
from atm_tracker.plots.figures import new_figure
from atm_tracker.record.run import Run
from atm_tracker.record.stretches import LockedStretches

_COLUMNS = 1500
_CLOSE_UP = 1500
_COLOURS = {"tracked": "tab:blue", "true": "tab:orange", "error": "tab:gray"}


def plot_run(chunks: Iterable[Run], shots: int) -> Figure:
    """Plot the consecutive slices of a run of `shots` shots, in constant memory."""
    stride, run, stretches = max(1, shots // _COLUMNS), None, None
    outlines: dict[str, list[Floats]] = {}
    spectra: dict[str, LogSpectrum] = {}
    close_up: dict[str, Floats] = {}
    for run in filter(len, chunks):
        stretches = stretches or LockedStretches(run)
        traces = {"tracked": run.carrier_hz - run.info.reference_hz}
        if run.larmor_hz is not None:
            traces["true"] = run.larmor_hz - run.info.reference_hz
            traces["error"] = run.carrier_hz - run.larmor_hz
        for stretch, continues in stretches.split(run):
            for name, trace in traces.items():
                spectrum = spectra.setdefault(name, LogSpectrum(1 / stretches.period_s))
                if not continues:
                    spectrum.gap()
                spectrum.add(trace[stretch])
        traces |= {"time": run.time_s, "unlocked": (~run.locked).astype(np.float64)}
        for name, trace in traces.items():
            close_up[name] = np.append(close_up.get(name, []), trace[-_CLOSE_UP:])[-_CLOSE_UP:]
            if name in ("tracked", "error") and run.locked.any():
                trace = np.where(run.locked, trace, np.nan)  # A search would set the scale.
            starts = np.arange(0, len(run), stride)
            extremes = [np.fmin.reduceat(trace, starts), np.fmax.reduceat(trace, starts)]
            outlines.setdefault(name, []).append(np.column_stack(extremes).ravel())
    if run is None:
        raise InputError("The run has no shots to plot.")

    figure = new_figure(10, 6.5)
    figure.suptitle(run.info.qubit, parse_math=False)
    (whole, last), (error, psd) = figure.subplots(2, 2)
    outline = {name: np.concatenate(parts) for name, parts in outlines.items()}
    label = f"frequency − {hz(run.info.reference_hz, None)} (kHz)"
    _draw(whole, outline, ("tracked", "true"), "whole run", label)
    _draw(last, close_up, ("tracked", "true"), f"last {len(close_up['time']):,} shots", label)
    if "error" in outline:
        _draw(error, outline, ("error",), "error while locked", "carrier − Larmor (kHz)")
    else:
        close_up["error"] = np.diff(close_up["tracked"], append=np.nan)
        _draw(error, close_up, ("error",), "last steps", "step of the carrier (kHz)")
    for name, spectrum in spectra.items():
        if (result := spectrum.result()).psd.any():
            psd.loglog(result.frequency_hz, result.psd, color=_COLOURS[name], label=name)
    psd.set(title="PSD while locked", xlabel="frequency (Hz)", ylabel="PSD (Hz²/Hz)")
    if psd.lines:
        psd.set_ylim(bottom=max(psd.get_ylim()[0], np.min(psd.lines[0].get_ydata()) / 1e3))
        psd.legend(loc="upper right")
    else:
        psd.text(0.5, 0.5, "needs 1,024 locked shots in a row", ha="center")
    return figure


def _draw(
    axes: Axes, traces: dict[str, Floats], names: tuple[str, ...], title: str, ylabel: str
) -> None:
    time_s = traces["time"]
    for name in filter(traces.__contains__, names):
        axes.plot(time_s, traces[name] / 1e3, color=_COLOURS[name], linewidth=0.7, label=name)
    if traces["unlocked"].any():
        axes.fill_between(
            time_s,
            0,
            1,
            where=(traces["unlocked"] > 0).tolist(),
            transform=axes.get_xaxis_transform(),
            color="tab:red",
            alpha=0.25,
            label="not locked",
        )
    axes.set(title=title, xlabel="time (s)", ylabel=ylabel)
    if len(names) > 1:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.12 * (high - low))  # room for the legend
        axes.legend(loc="upper right", ncols=3)
