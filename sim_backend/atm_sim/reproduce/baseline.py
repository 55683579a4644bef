"""Figures 1 to 3: the baseline pulse, the spin's paths under it, and its response."""

from typing import Any

import numpy as np

from atm_sim.reproduce.claims import PRINTED, SIMULATED, Claim, Result, near
from atm_sim.reproduce.style import DETUNING_KHZ, DETUNING_MHZ, FLIP, TIME, segments
from atm_tracker.base.units import hz
from atm_tracker.design import bloch_trajectory
from atm_tracker.design.rules import sensitivity_hz
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.response import flip_probability

_PAPER_BETA_FALL_PER_S = 0.0835791e6
_MARKED_HZ = {"i": -1.3e6, "ii": -0.5e6, "iii": 0.0, "iv": 0.3e6}


def pulse_shape() -> Result:
    pulse, figure = AtmPulse(), new_figure(8, 6)
    amplitude, quadrature, chirp = figure.subplots(3, 1, sharex=True, height_ratios=(3, 2, 2))
    time_s = np.linspace(0, pulse.duration_s, 3001)
    time_us, envelope_mhz = time_s * 1e6, pulse.envelope_hz(time_s).real / 1e6
    drive_mhz = envelope_mhz * np.exp(1j * pulse.phase_rad(time_s))
    amplitude.plot(time_us, envelope_mhz, "k", label="envelope Ω")
    amplitude.plot(time_us, drive_mhz.real, "tab:green", linewidth=1, label="Ωx")
    rise, _, fall = (times for _, _, times in segments(pulse))
    tangents = (pulse.rise_slope_hz_per_s * rise, pulse.fall_slope_hz_per_s * (fall[-1] - fall))
    for times, line_hz, label in zip((rise, fall), tangents, ("end slopes", None), strict=True):
        amplitude.plot(times * 1e6, line_hz / 1e6, "--", color="gray", label=label)
    amplitude.set(title="(a) amplitude modulation", ylabel="Rabi frequency (MHz)")
    amplitude.legend(loc="lower right", ncols=3)
    quadrature.plot(time_us, drive_mhz.imag, "tab:purple", linewidth=1)
    quadrature.set(title="(i) quadrature", ylabel="Ωy (MHz)")
    for name, colour, times in segments(pulse):
        chirp.plot(times * 1e6, pulse.chirp_hz(times) / 1e6, color=colour, label=name)
    chirp.set(title="(b) frequency modulation", xlabel=TIME, ylabel="drive offset (MHz)")
    chirp.legend(loc="lower right", ncols=3)

    beta = _PAPER_BETA_FALL_PER_S
    start_hz = pulse.fall_slope_hz_per_s / beta * np.tan(beta * pulse.fall_s)
    remark = (
        f"The printed value would start the fall at {hz(start_hz, 3)}, not at 1 MHz. Ours solves "
        "the paper's continuity condition, and only ours gives its endpoint limit of 88.25 kHz."
    )
    return figure, [
        near("beta of the rise", 0.233112, pulse.beta_rise_per_s / 1e6, "/us", PRINTED),
        near("beta of the fall", beta / 1e6, pulse.beta_fall_per_s / 1e6, "/us", PRINTED, remark),
    ]


def bloch_paths() -> Result:
    pulse, figure = AtmPulse(), new_figure(10, 6)
    top, bottom = figure.subfigures(2, 1, squeeze=False).flat
    profile, response = top.subplots(1, 2)
    for name, colour, times in segments(pulse):
        profile.plot(times * 1e6, pulse.envelope_hz(times).real / 1e6, color=colour, label=name)
    profile.set(title="(a) segments", xlabel=TIME, ylabel="Rabi frequency (MHz)")
    profile.legend()
    detuning_hz = np.linspace(-1.5e6, 0.5e6, 1001)
    response.plot(detuning_hz / 1e6, flip_probability(pulse, detuning_hz), "k")
    response.set(title="(b) response", xlabel=DETUNING_MHZ, ylabel=FLIP, ylim=(-0.05, 1.15))
    spheres = bottom.subplots(1, 4, subplot_kw={"projection": "3d"})
    for sphere, (name, at_hz) in zip(spheres, _MARKED_HZ.items(), strict=True):
        mark = (at_hz / 1e6, float(flip_probability(pulse, at_hz)))
        response.plot(*mark, "o", color="tab:green")
        response.annotate(f"({name})", mark, xytext=(5, 6), textcoords="offset points")
        _draw_sphere(sphere, pulse, at_hz)
        sphere.set_title(f"({name}) Δ = {at_hz / 1e6:g} MHz".replace("-", "−"))

    in_carrier, in_drive = (
        float(bloch_trajectory(pulse, 0.0, pulse.duration_s, frame=frame)[0])
        for frame in ("carrier", "drive")
    )
    turns = abs(float(pulse.phase_rad(np.array(pulse.duration_s)))) / (2 * np.pi)
    remark = (
        f"The drive's phase ends at {turns:g} turns, so its frame is half a turn from the "
        f"carrier's, in which the paper draws. In the drive's frame x is {in_drive:.3f}. "
        "No population depends on this."
    )
    ends = bloch_trajectory(pulse, [*_MARKED_HZ.values()], pulse.duration_s)[:, 2]
    return figure, [
        near("final z inside the sweep, at (ii)", 1, ends[1]),
        near("final z outside it, at (i) and (iv)", -1, ends[[0, 3]]),
        near("final x on resonance, at (iii)", -1, in_carrier, remark=remark),
    ]


def response_figures() -> Result:
    pulse, figure = AtmPulse(), new_figure(9, 6)
    edge = measure_edge(pulse)
    axes = figure.subplot_mosaic("aa;bc")
    detuning_hz = np.linspace(-1.5e6, 0.5e6, 4001)
    probability = flip_probability(pulse, detuning_hz)
    low, high = np.array(edge.plateau_hz) / 1e6
    for name in "ab":
        axes[name].plot(detuning_hz / 1e6, probability)
        axes[name].axvspan(low, high, alpha=0.12, label=f"P ≥ 0.95: {hz(edge.range_hz, 3)}")
        axes[name].set(xlabel=DETUNING_MHZ, ylabel=FLIP)
    axes["a"].set_title("(a) response")
    axes["a"].legend(loc="upper right")
    tolerance = axes["b"].axhline(0.95, color="k", linestyle="--", label="ripple tolerance, 5 %")
    axes["b"].set(title="(b) ripple", xlim=(-1, 0.05), ylim=(0.9, 1.005))
    axes["b"].legend(handles=[tolerance], loc="lower center")
    tangent_hz = edge.lock_offset_hz + np.array([-0.5, 0.5]) * edge.sensitivity_hz
    axes["c"].plot(detuning_hz / 1e3, probability)
    axes["c"].plot(tangent_hz / 1e3, [1, 0], "k--", label=f"S = {hz(edge.sensitivity_hz, 3)}")
    axes["c"].set(title="(c) edge", xlabel=DETUNING_KHZ, ylabel=FLIP, xlim=(-150, 150))
    axes["c"].legend(loc="upper right")

    by_rule = hz(sensitivity_hz(pulse.fall_slope_hz_per_s), 3)
    sharpness = f"The stated parameters do not give 81.0 kHz. The paper's own rule gives {by_rule}."
    width = f"This is the width at half height. P is above 0.95 over only {hz(edge.range_hz, 3)}."
    mirror = measure_edge(pulse.mirror())
    mirrored = [mirror.sensitivity_hz / edge.sensitivity_hz, -mirror.far_edge_hz / edge.far_edge_hz]
    return figure, [
        near("S of the baseline", 81.0, edge.sensitivity_hz / 1e3, "kHz", SIMULATED, sharpness),
        near("its range", 1, (edge.lock_offset_hz - edge.far_edge_hz) / 1e6, "MHz", remark=width),
        Claim(
            "the detuning of its edge",
            "0",
            hz(edge.lock_offset_hz, 3),
            abs(edge.lock_offset_hz) < 0.1 * edge.sensitivity_hz,
            "within 10 % of S",
            "A loop with one pulse locks this far off. Mirrored probes cancel the offset.",
        ),
        near("S and range, reversed chirp / forward", 1, mirrored, "", SIMULATED),
    ]


def _draw_sphere(axes: Any, pulse: AtmPulse, detuning_hz: float) -> None:
    angle = np.linspace(0, 2 * np.pi, 100)
    circle = np.array([np.cos(angle), np.sin(angle), 0 * angle])
    for shift, label in enumerate(("x", "y", "z (up)")):
        axes.plot(*np.roll(circle, shift, axis=0), color="lightgray", linewidth=0.8)
        tip = np.eye(3)[shift]
        axes.plot(*np.outer(tip, [-1, 1]), color="gray", linewidth=0.6)
        axes.text(*(1.22 * tip), label, ha="center", va="center")
    for _, colour, times in segments(pulse, 1000):
        path = bloch_trajectory(pulse, detuning_hz, times)
        axes.plot(*path.T, color=colour, linewidth=0.8)
    axes.plot(*path[-1:].T, "ko")
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axes.set_box_aspect((1, 1, 1), zoom=1.35)
    axes.view_init(elev=18, azim=35)
    axes.set_axis_off()
