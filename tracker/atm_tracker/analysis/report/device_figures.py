"""The pictures of several qubits."""

from functools import partial

import numpy as np
from matplotlib import colormaps

from atm_tracker.analysis.device.results import CrossSpectra, DeviceAnalysis, Pair
from atm_tracker.analysis.report.device_wording import ranked
from atm_tracker.analysis.report.figures import Canvas, Panel

MAX_DRAWN = 12  # qubits with a trace of their own, and with figures in the matrix
_DRAWN_PAIRS = 3


def panels(analysis: DeviceAnalysis) -> list[Panel]:
    count = len(analysis.qubits)
    caption = "Each carrier while locked. A triangle is a jump that coincides with another qubit's."
    found = [Panel("Traces", caption, 0.8 + min(count, MAX_DRAWN), partial(_traces, analysis))]
    if any(pair.correlation for pair in analysis.pairs):
        caption = (
            "Of the Larmor frequencies, without shot noise, tones and jumps. A figure in brackets "
            "is within chance, and a grey cell has none."
        )
        height = min(2 + 0.45 * count, 8)
        found.append(Panel("Correlation matrix", caption, height, partial(_matrix, analysis)))
    caption = (
        "Shot noise averages out of the cross-spectrum, so that reaches below the floors. "
        "Independent qubits exceed the coherence's significance level in one band of twenty."
    )
    for pair in ranked(analysis)[:_DRAWN_PAIRS]:
        if pair.spectra and pair.spectra.frequency_hz:
            draw = partial(_spectra, pair, pair.spectra)
            found.append(Panel(" and ".join(pair.qubits), caption, 3.6, draw))
    return found


def _plain(name: str) -> str:
    """Matplotlib reads what stands between dollar signs as a formula."""
    return name.replace("$", r"\$")


def _traces(analysis: DeviceAnalysis, figure: Canvas) -> None:
    drawn = list(analysis.qubits.items())[:MAX_DRAWN]
    column = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
    for axes, (name, one) in zip(column, drawn, strict=True):
        low, high = np.array([one.trace.low_hz, one.trace.high_hz], dtype=float) / 1e3
        axes.fill_between(one.trace.time_s, low, high, color="tab:blue", lw=0.6)
        times_s = [j.time_s for pair in analysis.pairs if name in pair.qubits for j in pair.jumps]
        axes.plot(times_s, [0.94] * len(times_s), "kv", ms=3, transform=axes.get_xaxis_transform())
        axes.set_ylabel(f"{_plain(name)}\n(kHz)")
        axes.margins(x=0.005, y=0.15)
    column[-1].set_xlabel("time (s)")
    figure.align_ylabels()


def _matrix(analysis: DeviceAnalysis, figure: Canvas) -> None:
    axes, names = figure.subplots(), list(analysis.qubits)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
    image = axes.imshow(np.array(analysis.correlation, dtype=float), colours, vmin=-1, vmax=1)
    axes.set_xticks(range(len(names)), map(_plain, names), rotation=90 * (len(names) > MAX_DRAWN))
    axes.set_yticks(range(len(names)), map(_plain, names))
    figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="correlation")
    for pair in analysis.pairs if len(names) <= MAX_DRAWN else ():
        if pair.correlation:
            value, cell = pair.correlation.value, [names.index(name) for name in pair.qubits]
            text = f"{value:.2f}" if pair.shared else f"({value:.2f})"
            colour = "white" if abs(value) > 0.65 else "black"
            for x, y in (cell, cell[::-1]):
                axes.text(x, y, text, color=colour, ha="center", va="center", fontsize="small")


def _spectra(pair: Pair, spectra: CrossSpectra, figure: Canvas) -> None:
    left, right = figure.subplots(1, 2, sharex=True)
    at_hz, cross, error = np.array([spectra.frequency_hz, spectra.cross_psd, spectra.error_psd])
    for sign, colour, label in ((1, "tab:red", "together"), (-1, "tab:blue", "oppositely")):
        if (seen := sign * cross > 2.5 * error).any():
            size = np.abs(cross[seen])
            left.errorbar(
                at_hz[seen], size, error[seen], fmt="o", ms=3, lw=0.8, c=colour, label=label
            )
    if (hidden := np.abs(cross) <= 2.5 * error).any():
        bound = (np.abs(cross) + 1.645 * error)[hidden]
        left.plot(at_hz[hidden], bound, "kv", ms=5, mfc="none", label="upper bound (95 %)")
    for number, floor in enumerate(pair.floors_psd or ()):
        left.axhline(floor, color="gray", ls="--", lw=1, label="shot-noise floors" * (not number))
    left.set(xscale="log", yscale="log", xlabel="frequency (Hz)")
    left.set_ylabel(f"cross-PSD of {' and '.join(map(_plain, pair.qubits))} (Hz²/Hz)")
    right.plot(at_hz, spectra.coherence, "ko-", ms=3, lw=0.8, label="coherence")
    right.fill_between(at_hz, spectra.coherence_level, color="0.85", label="within chance (95 %)")
    right.set(xlabel="frequency (Hz)", ylabel="coherence", yscale="log")
    right.set_ylim(min(spectra.coherence_level) / 30, 1)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize="small")
