"""Figures 5 and 6: ATM against the SLR pulse, and against Ramsey."""

import numpy as np
from matplotlib.axes import Axes

from atm_sim.reproduce.claims import SIMULATED, Claim, Result, near
from atm_sim.reproduce.style import DETUNING_MHZ, FLIP
from atm_tracker.base.arrays import Floats
from atm_tracker.base.units import hz, seconds
from atm_tracker.design import DriveSpread, drive_robustness
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.response import flip_probability
from atm_tracker.pulses.slr import SlrPulse

WINDOWS_DB = (3, 6, 10)
DRAWS = 512
# The paper gives no wait. Its range of 1 MHz implies 0.5 us, and its pulses take no time.
PAPER_RAMSEY = RamseyPulse(wait_s=0.5e-6 - 1 / (np.pi * 200e6), rabi_hz=200e6)


def against_slr() -> Result:
    probes: dict[str, Probe] = {"ATM": AtmPulse(span_hz=0.6e6), "SLR": SlrPulse()}
    figure = new_figure(11, 6)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    detuning_hz = np.linspace(-0.9e6, 0.3e6, 241)
    middle = (detuning_hz >= -0.5e6) & (detuning_hz <= -0.1e6)
    plateau = {}
    for row, (name, probe) in zip(panels, probes.items(), strict=True):
        for axes, letter, window_db in zip(row, "abc", WINDOWS_DB, strict=True):
            spread = drive_robustness(probe, detuning_hz, window_db, draws=DRAWS)
            plateau[name, window_db] = float(spread.mean[middle].mean())
            _draw_spread(axes, detuning_hz, spread, probe)
            axes.set(title=f"({letter}) {name}, ±{window_db} dB", xlabel=DETUNING_MHZ, ylabel=FLIP)
            axes.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)

    atm, slr = (measure_edge(probe) for probe in probes.values())
    driven = [measure_edge(probes["ATM"], drive_error_db=error) for error in range(-10, 11)]
    s_hz = np.array([edge.sensitivity_hz for edge in driven])
    widths_hz = np.array([e.lock_offset_hz - e.far_edge_hz for e in (atm, slr, *driven)])
    unstated = (
        "The paper gives no filter settings. With dzrf's defaults, at the same length and range, "
        "SLR is the sharper pulse at the nominal drive."
    )
    root = (
        "The drive scales the slope, so by the paper's own rule S goes about as its root: it runs "
        f"from {hz(s_hz.min(), 3)} to {hz(s_hz.max(), 3)}. The edge stays within "
        f"{hz(max(abs(edge.lock_offset_hz) for edge in driven), 2)} of zero, so a loop still locks."
    )
    return figure, [
        near("S of the ATM pulse of span 0.6 MHz", 70, atm.sensitivity_hz / 1e3, "kHz"),
        near("S of the SLR pulse", 70, slr.sensitivity_hz / 1e3, "kHz", remark=unstated),
        near("range of both, at half height", 0.6, widths_hz[:2] / 1e6, "MHz"),
        near("ATM range within +-10 dB / nominal", 1, widths_hz[2:] / widths_hz[0]),
        near("ATM S within +-10 dB / nominal", 1, s_hz / atm.sensitivity_hz, remark=root),
        near("ATM mean plateau, +-3 to +-10 dB", 1, [plateau["ATM", w] for w in WINDOWS_DB]),
        *(
            Claim(
                f"SLR mean plateau at +-{window_db} dB",
                words,
                f"{plateau['SLR', window_db]:.3f}",
                plateau["SLR", window_db] < limit,
                f"under {limit}",
            )
            for window_db, words, limit in ((3, "degraded", 0.95), (10, "severely so", 0.6))
        ),
    ]


def bayesian_sensitivity_hz(pulse: RamseyPulse, shots: int) -> float:
    """S of the decision that the Bayesian estimate from `shots` shots gives."""
    detuning_hz = np.linspace(-0.5, 0.5, 201) / (np.pi * pulse.effective_wait_s * shots**0.5)
    slope = np.gradient(pulse.decision_probability(detuning_hz, shots), detuning_hz)
    return float(1 / np.abs(slope).max())


def against_ramsey() -> Result:
    figure, atm = new_figure(10, 4), AtmPulse()
    left, right = figure.subplots(1, 2, sharey=True)
    one, edge = measure_edge(PAPER_RAMSEY), measure_edge(atm)
    hundred_hz = bayesian_sensitivity_hz(PAPER_RAMSEY, 100)
    detuning_hz = np.linspace(-1.5e6, 1.5e6, 1501)
    for axes, probability, label, s_hz in (
        (left, flip_probability(PAPER_RAMSEY, detuning_hz), "one shot", one.sensitivity_hz),
        (left, PAPER_RAMSEY.decision_probability(detuning_hz, 100), "100 shots", hundred_hz),
        (right, flip_probability(atm, detuning_hz), "one shot", edge.sensitivity_hz),
    ):
        axes.plot(detuning_hz / 1e6, probability, label=f"{label}: S = {hz(s_hz, 3)}")
        axes.set(xlabel=DETUNING_MHZ, ylim=(-0.03, 1.2))
        axes.legend(loc="upper center", ncols=2, fontsize="small")
    left.set(title="(a) Ramsey, 0.5 µs", ylabel='probability of reading "below the carrier"')
    right.set(title="(b) ATM, 30 µs")

    wait_s = 1 / (np.pi * edge.sensitivity_hz)
    fair = (
        f"It takes {100 * (hundred_hz / edge.sensitivity_hz) ** 2:.0f} shots to match ours. This "
        f"holds at equal range only: one shot with a wait of {seconds(wait_s, 2)} is as sharp as "
        f"ATM, over a range of {hz(1 / (2 * wait_s), 3)}."
    )
    return figure, [
        near("S of one Ramsey shot", 643.4, one.sensitivity_hz / 1e3, "kHz", SIMULATED),
        near("S of 100 shots, Bayesian", 81.0, hundred_hz / 1e3, "kHz", SIMULATED),
        near("S of one ATM shot / that", 1, edge.sensitivity_hz / hundred_hz, remark=fair),
    ]


def _draw_spread(axes: Axes, detuning_hz: Floats, spread: DriveSpread, probe: Probe) -> None:
    x, mean, std, edge = detuning_hz / 1e6, spread.mean, spread.std, measure_edge(probe)
    axes.plot(x, spread.nominal, "k", linewidth=1, label="nominal", zorder=3)
    axes.plot(x, mean, "g", label=f"mean of {len(spread.responses)} draws")
    axes.plot(x, spread.endpoint_mean, "g--", linewidth=1, label="mean of the two extremes")
    for sigmas, alpha, label in ((1, 0.3, "±σ"), (2, 0.12, "±2σ")):
        low, high = np.clip([mean - sigmas * std, mean + sigmas * std], 0, 1)
        axes.fill_between(x, low, high, color="g", alpha=alpha, linewidth=0, label=label)
    ends_mhz = [edge.far_edge_hz / 1e6, edge.lock_offset_hz / 1e6]
    axes.vlines(ends_mhz, 0, 1, colors="gray", linestyles=":", label="nominal range")
