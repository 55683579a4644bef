"""Figure 7: closed-loop noise spectra of ATM and Ramsey tracking, over the gain."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atm_sim.reproduce import closed_loop as loop
from atm_sim.reproduce.claims import Claim, Result, log_slope, near
from atm_sim.reproduce.closed_loop import SHOT_RATE_HZ, LoopSpectra
from atm_sim.reproduce.rivals import PAPER_RAMSEY
from atm_tracker.base.arrays import Floats
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.edge import measure_edge

_PROBES = {"ATM": AtmPulse(), "Ramsey": PAPER_RAMSEY}
_GAINS = {"S/16": 1 / 16, "S/8": 1 / 8, "S/4": 1 / 4, "S/2": 1 / 2, "S": 1.0, "2S": 2.0}
_QUIET, _PINK, _TONES = "(a) quiet qubit", "(b) 1/f noise", "(c) two tones"
_NOISES = {
    _QUIET: [],
    _PINK: [{"kind": "pink", "asd": "10 kHz/rtHz"}],
    _TONES: [
        {"kind": "tone", "amplitude": "500 kHz", "frequency": "12 Hz"},
        {"kind": "tone", "amplitude": "5 kHz", "frequency": "1 kHz"},
    ],
}
_VISIBLE = 1.5  # a peak's height over its surroundings
Runs = dict[tuple[str, str], dict[str, LoopSpectra]]
"""By noise and probe, then by gain."""


def noise_spectra() -> Result:
    runs: Runs = {
        (title, name): {
            label: loop.closed_loop(probe, gain * measure_edge(probe).sensitivity_hz, noise)
            for label, gain in _GAINS.items()
        }
        for title, noise in _NOISES.items()
        for name, probe in _PROBES.items()
    }
    return _draw(runs), [*_floor_claims(runs), *_comparison_claims(runs)]


def _floor_claims(runs: Runs) -> list[Claim]:
    s_hz, quiet = measure_edge(AtmPulse()).sensitivity_hz, runs[_QUIET, "ATM"]
    floors = {label: loop.floor(spectra.tracked) for label, spectra in quiet.items()}
    by_gain = {label: floors[label] * SHOT_RATE_HZ / (g * s_hz) ** 2 for label, g in _GAINS.items()}
    low_gain, unit = ["S/16", "S/8", "S/4"], s_hz**2 / (4 * SHOT_RATE_HZ)
    cut_offs_hz = [loop.cut_off_hz(quiet[label].tracked) for label in low_gain]
    straight = (
        "The paper derives this for a straight edge and G = S/2 exactly, where the carrier takes "
        "three values. At a lower gain, every outcome is a coin toss and the floor is S^2 / 2fs."
    )
    early = (
        "The real edge has tails, so a step of S/2 does not always come straight back. "
        f"At G = S the ratio is {by_gain['S']:.2f}."
    )
    return [
        near(
            "floor / (S^2/4fs), idealised loop",
            1,
            loop.band_mean(loop.idealised_loop(s_hz), 0, SHOT_RATE_HZ / 2) / unit,
        ),
        near(
            "floor / (S^2/4fs), G = S/16 to S/4",
            1,
            [floors[label] / unit for label in low_gain],
            remark=straight,
        ),
        near("floor / (G^2/fs), G = S/2", 1, by_gain["S/2"], remark=early),
        near("floor / (G^2/fs), G = 2S", 1, by_gain["2S"]),
        near(
            "G / S at which the two regimes meet",
            0.5,
            np.sqrt(floors["S/16"] * SHOT_RATE_HZ / by_gain["2S"]) / s_hz,
            remark="With the low-gain floor doubled, the two asymptotes cross at 1 / sqrt(2).",
        ),
        near(
            "exponent of the cut-off against G",
            1,
            log_slope([_GAINS[label] for label in low_gain], cut_offs_hz),
        ),
    ]


def _comparison_claims(runs: Runs) -> list[Claim]:
    def floor(name: str, label: str) -> float:
        return loop.floor(runs[_QUIET, name][label].tracked)

    def peak(name: str, tone_hz: float) -> list[float]:
        return [loop.prominence(run.tracked, tone_hz) for run in runs[_TONES, name].values()]

    lower = floor("Ramsey", "S/8") / floor("ATM", "S/8")
    atm_rise, ramsey_rise = (floor(name, "S") / floor(name, "S/8") for name in _PROBES)
    atm_hz, ramsey_hz = (max(map(loop.followed_up_to_hz, runs[_PINK, n].values())) for n in _PROBES)
    atm_peak, ramsey_peak = (max(peak(name, 1e3)) for name in _PROBES)
    strong = min(peak("ATM", 12))
    return [
        Claim("floor, Ramsey / ATM, G = S/8", "above 1", f"{lower:.0f}", lower > 1, "above 1"),
        Claim(
            "floor at G = S / at S/8: ATM, Ramsey",
            "Ramsey slips",
            f"{atm_rise:.1f}, {ramsey_rise:.0e}",
            ramsey_rise > 10 * atm_rise,
            "Ramsey's is 10 times ATM's or more",
        ),
        Claim(
            "1/f bandwidth, ATM / Ramsey",
            "up to 100",
            f"{atm_hz / ramsey_hz:.0f}",
            bool(abs(np.log10(atm_hz / ramsey_hz) - 2) < 0.5),
            "the same order of magnitude",
            f"At its best gain, the error's PSD stays under the noise's up to {atm_hz:.0f} Hz "
            f"with ATM, and {ramsey_hz:.0f} Hz with Ramsey. Both depend on the noise's strength.",
        ),
        Claim(
            "1 kHz peak / floor: ATM, Ramsey",
            "ATM only",
            f"{atm_peak:.2f}, {ramsey_peak:.2f}",
            ramsey_peak < _VISIBLE < atm_peak,
            f"only ATM's is above {_VISIBLE}, at the best gain",
        ),
        Claim(
            "12 Hz peak / floor, ATM's worst gain",
            "kept",
            f"{strong:.0e}",
            strong > _VISIBLE,
            f"above {_VISIBLE}",
        ),
    ]


def _draw(runs: Runs) -> Figure:
    figure = new_figure(10, 9)
    panels = figure.subplots(len(_NOISES), len(_PROBES), sharex=True, sharey=True)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(_GAINS)))
    for axes, ((title, name), by_gain) in zip(panels.flat, runs.items(), strict=True):
        detail = 100 if title == _TONES else 20
        for colour, (label, spectra) in zip(colours, by_gain.items(), strict=True):
            curve = loop.smoothed(spectra.tracked, detail)
            axes.loglog(*curve, color=colour, linewidth=1, label=f"G = {label}")
        if title != _QUIET:
            curve = loop.smoothed(spectra.true, detail)
            axes.loglog(*curve, "r--", linewidth=1, label="true", zorder=1.8)
        if title == _TONES:
            _draw_weak_tone(axes.inset_axes((0.66, 0.62, 0.32, 0.35)), by_gain, colours)
        axes.set(title=f"{title}, {name}", xlabel="frequency (Hz)", ylabel="PSD (Hz²/Hz)")
        axes.set(xlim=(1, SHOT_RATE_HZ / 2), ylim=(1e3, 1e15))
        axes.grid(alpha=0.3)
        axes.label_outer()
    figure.legend(*panels[-1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


def _draw_weak_tone(axes: Axes, by_gain: dict[str, LoopSpectra], colours: Floats) -> None:
    for colour, spectra in zip(colours, by_gain.values(), strict=True):
        shown = np.abs(spectra.tracked.frequency_hz - 1e3) < 200
        frequency_hz, psd = spectra.tracked.frequency_hz[shown], spectra.tracked.psd[shown]
        axes.plot(frequency_hz, psd / np.median(psd), color=colour, linewidth=1)
    axes.set(ylim=(0.5, 2.5), xticks=[900, 1000, 1100])
    axes.set_ylabel("PSD / median", fontsize="x-small")
    axes.tick_params(labelsize="x-small")
