"""Figure 8: how the spin follows its eigenbranch, with the baseline and with hurried variants."""

from dataclasses import replace

import numpy as np

from atm_sim.reproduce.claims import PRINTED, Claim, Result, near
from atm_sim.reproduce.style import DETUNING_MHZ, FLIP, TIME
from atm_tracker import design
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.response import flip_probability

_FAST_RISE = AtmPulse(rise_s=0.1e-6, rise_slope_hz_per_s=5e12)
VARIANTS = {
    "baseline": AtmPulse(),
    "fast rise": _FAST_RISE,
    "fast chirp": AtmPulse(chirp_s=0.01e-6),
    "both": replace(_FAST_RISE, chirp_s=0.01e-6),
}


def scanned_endpoint_limit_hz(pulse: AtmPulse) -> float:
    """The endpoint condition without its closed form: bisect on where a scan of ε peaks."""
    time_s = np.linspace(pulse.joints_s[2], pulse.duration_s, 4001)
    low_hz, high_hz = 0.0, pulse.rabi_hz
    for _ in range(30):
        middle_hz = (low_hz + high_hz) / 2
        at_end = design.adiabatic_parameter(pulse, middle_hz, time_s).argmax() == len(time_s) - 1
        low_hz, high_hz = (middle_hz, high_hz) if at_end else (low_hz, middle_hz)
    return low_hz


def drive_frame() -> Result:
    pulse, figure = AtmPulse(), new_figure(10, 8)
    axes = figure.subplot_mosaic("ab;cc;dd", height_ratios=(1.7, 1, 1))
    # An even count steps over 0 and −span, where the eigenbranch is undefined.
    detuning_hz, time_s = np.linspace(-1.5e6, 0.5e6, 600), np.linspace(0, pulse.duration_s, 601)
    detuning_mhz, time_us = detuning_hz / 1e6, time_s * 1e6
    branch = design.eigenbranch_character(pulse, detuning_hz, time_s)
    spin = design.bloch_trajectory(pulse, detuning_hz, time_s, frame="drive")[..., 2]
    for name, title, z in (("a", "(a) selected eigenbranch", branch), ("b", "(b) spin", spin)):
        image = axes[name].pcolormesh(time_us, detuning_mhz, z, cmap="coolwarm", vmin=-1, vmax=1)
        for style in ("k-", "w--"):
            axes[name].plot(time_us, pulse.chirp_hz(time_s) / 1e6, style, linewidth=1.2)
        axes[name].vlines(np.array(pulse.joints_s[1:3]) * 1e6, -1.5, 0.5, colors="w")
        axes[name].set(title=title, xlabel=TIME, ylabel=DETUNING_MHZ)
    figure.colorbar(image, ax=axes["b"], label="⟨σz⟩")

    fidelity = {name: design.fall_start_fidelity(p, detuning_hz) for name, p in VARIANTS.items()}
    ideal = design.ideal_fall_response(pulse, detuning_hz)
    for name, variant in VARIANTS.items():
        axes["c"].plot(detuning_mhz, fidelity[name])
        axes["d"].plot(detuning_mhz, flip_probability(variant, detuning_hz), label=name)
    axes["d"].plot(detuning_mhz, ideal, "k--", linewidth=1, label="fall from the eigenbranch")
    axes["c"].set(title="(c) preparation and response", ylabel="fall-start fidelity")
    axes["d"].set(xlabel=DETUNING_MHZ, ylabel=FLIP)
    figure.legend(loc="outside lower center", ncols=5)

    central, swept = np.abs(detuning_hz) < 100e3, (detuning_hz > -pulse.span_hz) & (detuning_hz < 0)
    apart = float(np.abs(flip_probability(pulse, detuning_hz) - ideal)[central].max())
    baseline, *hurried = (float(values[swept].mean()) for values in fidelity.values())
    limits_hz = np.array([design.endpoint_limit_hz(pulse), scanned_endpoint_limit_hz(pulse)])
    return figure, [
        near("endpoint limit, by formula and by scan", 88.25, limits_hz / 1e3, "kHz", PRINTED),
        near("final z of the eigenbranch in the sweep", 1, branch[swept, -1]),
        near("final z of the eigenbranch outside it", -1, branch[~swept, -1]),
        near("fall-start fidelity within +-100 kHz", 1, fidelity["baseline"][central]),
        Claim(
            "P there, off the ideal fall's by", "little", f"{apart:.3f}", apart < 0.1, "under 0.1"
        ),
        Claim(
            "mean fidelity in the sweep, fast variants",
            "lower",
            f"{min(hurried):.2f} to {max(hurried):.2f}",
            max(hurried) < baseline,
            f"under the baseline's {baseline:.2f}",
        ),
    ]
