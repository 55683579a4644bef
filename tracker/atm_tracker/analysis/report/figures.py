"""The report's pictures."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from atm_tracker.analysis.results import Analysis, Loop, Spectra
from atm_tracker.base.units import hz
from atm_tracker.plots.figures import new_figure, save

_CARRIER, _TRUE, _QUBIT = "tab:blue", "tab:orange", "black"
_EVENT_COLOURS = {"command": "tab:purple", "gap": "tab:brown", "warning": "tab:olive"}


Canvas = Figure | SubFigure


class Panel(NamedTuple):
    title: str
    caption: str
    height: float
    """In inches."""
    draw: Callable[[Canvas], None]


def panels(analysis: Analysis) -> list[Panel]:
    found = [
        Panel("Trace", "The carrier's range in each slice of time.", 4, partial(_trace, analysis))
    ]
    if analysis.spectra:
        caption = (
            "The qubit's points have the loop's low-pass and the shot-noise floor removed. Their "
            "errors share the uncertainty of the edge's slope. A tone is spread over its band."
        )
        draw = partial(_spectrum, analysis, analysis.spectra, analysis.loop)
        found.append(Panel("Spectrum", caption, 5.2, draw))
    if any(analysis.allan.deviation_hz):
        caption = "Of the locked carrier, jumps included. Within its response time the loop lags."
        found.append(Panel("Allan deviation", caption, 3.8, partial(_allan, analysis)))
    return found


def stacked(parts: list[Panel], path: str | Path | None = None) -> Figure:
    """The panels in one figure, one above the other. Saves it to `path`."""
    heights = [part.height for part in parts]
    figure = new_figure(9.5, sum(heights))
    canvases = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
    for part, canvas in zip(parts, canvases.flat, strict=True):
        part.draw(canvas)
    if path is not None:
        save(figure, Path(path))
    return figure


def _trace(analysis: Analysis, figure: Canvas) -> None:
    trace = analysis.trace
    axes, strip = figure.subplots(2, sharex=True, height_ratios=(7, 1))
    low, high = (np.array(edge, dtype=float) / 1e3 for edge in (trace.low_hz, trace.high_hz))
    axes.fill_between(trace.time_s, low, high, color=_CARRIER, lw=0.6, label="carrier while locked")
    if trace.true_hz:
        true = np.array(trace.true_hz, dtype=float) / 1e3
        axes.plot(trace.time_s, true, color=_TRUE, lw=0.6, label="simulated truth")
    if analysis.jumps:
        _marks(axes, [jump.time_s for jump in analysis.jumps], 0.98, "v", _QUBIT, "jump")
    axes.set_ylabel(f"frequency − {hz(trace.reference_hz, None)} (kHz)")

    starts, ends = np.array(analysis.lock_intervals_s).reshape(-1, 2).T
    breaks = np.append(trace.time_s[0], ends), np.append(starts, trace.time_s[-1])
    width_s = trace.time_s[-1] - trace.time_s[0] or 1.0
    # A break is drawn at least a line wide, and those that share a line are drawn once.
    lines = np.unique(np.round((np.array(breaks).T - trace.time_s[0]) / width_s, 3), axis=0)
    bars = [(trace.time_s[0] + a * width_s, (b - a) * width_s) for a, b in lines if b >= a]
    if len(ends) and ends[-1] >= trace.time_s[-1] and not bars[-1][1]:
        bars.pop()
    strip.broken_barh([(trace.time_s[0], width_s)], (0, 1), color="#b7e1b0", label="locked")
    strip.broken_barh(bars, (0, 1), color="tab:red", lw=0.8, label="not locked")
    for kind, colour in _EVENT_COLOURS.items():
        if times_s := [event.time_s for event in analysis.events if event.kind == kind]:
            _marks(strip, times_s, 0.5, "D", colour, kind)
    strip.set(xlabel="time (s)", yticks=[], ylim=(0, 1))
    axes.margins(x=0.005, y=0.08)
    figure.legend(loc="outside upper center", ncols=8, frameon=False, fontsize="small")


def _spectrum(analysis: Analysis, spectra: Spectra, loop: Loop | None, figure: Canvas) -> None:
    axes, at_hz = figure.subplots(), np.array(spectra.frequency_hz)
    qubit = np.array(spectra.qubit_psd, dtype=float)
    axes.set(xscale="log", yscale="log")
    if any(spectra.carrier_psd):
        axes.plot(
            at_hz, np.array(spectra.carrier_psd, dtype=float), color=_CARRIER, label="carrier"
        )
    if spectra.carrier_floor_psd:
        label = "carrier's predicted floor"
        axes.plot(
            at_hz,
            np.array(spectra.carrier_floor_psd, dtype=float),
            ":",
            color=_CARRIER,
            label=label,
        )
    if loop:
        axes.axhline(loop.floor_psd.value, color="gray", ls="--", lw=1, label="shot-noise floor")
    if loop and loop.bandwidth_hz:
        axes.axvline(loop.bandwidth_hz, color="gray", ls="-.", lw=1, label="loop bandwidth")
    if spectra.qubit_upper_psd and spectra.qubit_error_psd:
        hidden, upper = np.isnan(qubit), np.array(spectra.qubit_upper_psd)
        if not hidden.all():
            error = np.array(spectra.qubit_error_psd)
            bars = [np.minimum(error, 0.8 * qubit), error]
            axes.errorbar(at_hz, qubit, bars, fmt="o", ms=3, lw=0.8, color=_QUBIT, label="qubit")
        if hidden.any():
            label = "qubit: upper bound (95 %)"
            axes.plot(
                at_hz[hidden], upper[hidden], "v", ms=5, mfc="none", color=_QUBIT, label=label
            )
    if law := analysis.power_law:
        ends_hz = np.array([law.low_hz, law.high_hz])
        fitted = law.asd_hz_per_rthz.value**2 * ends_hz**-law.exponent.value
        axes.plot(ends_hz, fitted, color="tab:red", lw=1, label="power law")
    if analysis.tones:
        tones_hz = [tone.frequency_hz.value for tone in analysis.tones]
        _marks(axes, tones_hz, 0.98, "v", "tab:green", "tone")
    axes.margins(y=0.08)
    axes.set_ylim(axes.get_ylim())  # A quiet simulated qubit would stretch the axis.
    for number, one in enumerate(analysis.fluctuators):
        rate_hz = one.rate_hz.value
        lorentzian = one.amplitude_hz.value**2 * rate_hz / 2 / (rate_hz**2 + (np.pi * at_hz) ** 2)
        label = "fluctuator" if one.source == "spectrum" else "fluctuator, taken out"
        first = all(other.source != one.source for other in analysis.fluctuators[:number])
        style = "-" if one.source == "spectrum" else "--"
        axes.plot(at_hz, lorentzian, style, color="tab:purple", lw=1, label=label * first)
    if walk := analysis.walk_hz_per_rts:
        axes.plot(
            at_hz, (walk.value / np.pi / at_hz) ** 2 / 2, color="tab:brown", lw=1, label="walk"
        )
    if spectra.true_psd and any(spectra.true_psd):
        true = np.array(spectra.true_psd, dtype=float)
        axes.plot(at_hz, true, color=_TRUE, lw=1, zorder=1, label="simulated truth")
    axes.set(xlabel="frequency (Hz)", ylabel="one-sided PSD (Hz²/Hz)")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize="small")


def _allan(analysis: Analysis, figure: Canvas) -> None:
    allan = analysis.allan
    axes, tau_s = figure.subplots(), np.array(allan.tau_s)
    axes.errorbar(tau_s, allan.deviation_hz, allan.error_hz, fmt="o-", ms=3, label="carrier")
    axes.set(xscale="log", yscale="log", xlabel="averaging time (s)", ylabel="Allan deviation (Hz)")
    if loop := analysis.loop:
        axes.set_ylim(axes.get_ylim())
        floor_hz = np.sqrt(loop.floor_psd.value / (2 * tau_s))
        axes.plot(tau_s, floor_hz, color="gray", ls="--", lw=1, label="shot-noise floor")
        if loop.bandwidth_hz:
            response_s = 1 / (2 * np.pi * loop.bandwidth_hz)
            axes.axvline(response_s, color="gray", ls="-.", lw=1, label="loop's response time")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")


def _marks(
    axes: Axes, at: list[float], height: float, marker: str, colour: str, label: str
) -> None:
    place = axes.get_xaxis_transform()
    axes.plot(at, [height] * len(at), marker, ms=4, color=colour, transform=place, label=label)
