"""A probe's samples, and its response."""

import numpy as np
from matplotlib.figure import Figure

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.units import hz
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.edge import Edge


def plot_waveform(samples: Complexes, sample_rate_hz: float) -> Figure:
    figure = new_figure(8, 3.5)
    axes = figure.subplots()
    time_us = (np.arange(len(samples)) + 0.5) / sample_rate_hz * 1e6
    axes.plot(time_us, samples.real, linewidth=0.9, label="I")
    axes.plot(time_us, samples.imag, linewidth=0.9, label="Q")
    axes.plot(time_us, np.abs(samples), "k--", linewidth=0.9, label="envelope")
    axes.set(xlabel="time (µs)", ylabel="amplitude (peak = 1)")
    axes.legend(loc="upper right")
    return figure


def plot_response(detuning_hz: Floats, probability: Floats, edge: Edge) -> Figure:
    figure = new_figure(8, 4)
    axes = figure.subplots()
    axes.plot(detuning_hz / 1e3, probability)
    if edge.plateau_hz:
        low, high = edge.plateau_hz
        axes.axvspan(low / 1e3, high / 1e3, alpha=0.15, label=f"range {hz(edge.range_hz, 3)}")
    tangent_hz = edge.lock_offset_hz + np.array([-0.5, 0.5]) * edge.sensitivity_hz
    axes.plot(tangent_hz / 1e3, [1, 0], "k--", linewidth=1, label=f"S {hz(edge.sensitivity_hz, 3)}")
    axes.set(xlabel="detuning, Larmor − carrier (kHz)", ylabel="flip probability")
    axes.legend(loc="upper right")
    return figure
