"""The measured response."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binned_statistic

from atm_tracker.calibration.result import Calibration
from atm_tracker.lock.search import DWELL
from atm_tracker.plots.figures import new_figure


def plot_calibration(calibration: Calibration) -> Figure:
    figure = new_figure(10, 4)
    detuning_khz, (curve_hz, fitted) = calibration.detuning_hz / 1e3, calibration.fitted
    widths_khz = (np.abs(detuning_khz).max(), 2 * calibration.sensitivity_hz.value / 1e3)
    panels = zip(figure.subplots(1, 2), ("response", "edge"), widths_khz, strict=True)
    for axes, title, width_khz in panels:
        for ones, label, side in zip(calibration.ones, ("pulse", "mirror"), (1, -1), strict=True):
            place, mean, looks = (
                binned_statistic(detuning_khz, values, how, 31, (-width_khz, width_khz)).statistic
                for values, how in ((detuning_khz, "mean"), (ones, "mean"), (ones, "count"))
            )
            shots = np.maximum(looks, 1) * DWELL / 2
            error = np.sqrt(mean * (1 - mean) / shots + 1 / shots**2)
            dots = axes.errorbar(place, mean, error, fmt="o", markersize=3, label=label)
            axes.plot(side * curve_hz / 1e3, fitted, color=dots[0].get_color(), linewidth=1)
        axes.set(title=title, xlim=(-width_khz, width_khz), ylim=(-0.03, 1.03))
        axes.set(xlabel="detuning, Larmor − carrier (kHz)", ylabel="share of ones, as corrected")
    axes.legend(loc="center right")
    return figure
