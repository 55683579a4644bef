"""A probe in one picture: its drive against time, and its response."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from atm_tracker.base.units import hz
from atm_tracker.plots.figures import new_figure, save
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability


def plot_probe(
    probe: Probe, path: str | Path | None, t1_s: float | None, t2_s: float | None
) -> Figure:
    figure = new_figure(9, 3.4)
    drive, response = figure.subplots(1, 2)
    time_s = np.linspace(0, probe.duration_s, 2001)
    drive.plot(time_s * 1e6, np.abs(probe.envelope_hz(time_s)) / 1e6, label="Rabi frequency")
    drive.plot(time_s * 1e6, probe.chirp_hz(time_s) / 1e6, label="offset from the carrier")
    drive.set(xlabel="time (µs)", ylabel="MHz", title=str(probe))
    drive.legend(loc="lower right")

    edge = measure_edge(probe, t1_s=t1_s, t2_s=t2_s)
    far_hz = edge.far_edge_hz - edge.lock_offset_hz
    detuning_hz = edge.lock_offset_hz + far_hz * np.linspace(-0.7, 1.7, 1201)
    flips = flip_probability(probe, detuning_hz, t1_s=t1_s, t2_s=t2_s, tolerance=1e-3)
    response.plot(detuning_hz / 1e6, flips)
    response.set(xlabel="Larmor − carrier (MHz)", ylabel="flip probability", ylim=(-0.03, 1.03))
    response.set_title(f"S {hz(edge.sensitivity_hz, 3)}")
    if path is not None:
        save(figure, Path(path))
    return figure
