"""From the calibration's dwells to its figures."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares

from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.errors import BackendError
from atm_tracker.base.units import hz
from atm_tracker.calibration import doubts
from atm_tracker.calibration.result import Calibration, Estimate
from atm_tracker.config import Config
from atm_tracker.lock.search import DWELL
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.response import tabulate

_LEAST_DWELLS = 48


class Survey(NamedTuple):
    """Rows of carrier in Hz, share of ones after the pulse, and share of ones after its mirror."""

    guides: Floats
    samples: Floats
    far: Bools
    """Which samples were taken far off resonance."""
    plateau: Bools
    first_ones: Floats
    """The share of ones in the first two shots of each guide."""


def fit_response(config: Config, survey: Survey, sign: int) -> Calibration:
    """Fit the pulse's own edge, stretched and scaled, to the samples."""
    probe = config.pulse.probe()
    nominal, table = measure_edge(probe), tabulate(probe)
    axis_hz = table.first_hz + table.pitch_hz * np.arange(len(table.probability))
    nominal_hz = nominal.sensitivity_hz

    # A flip raises the share of ones, unless the readout is inverted.
    far_ones, guide_ones = survey.samples[1:, survey.far].mean(), survey.guides[1:].mean(axis=0)
    inverted = bool(guide_ones.mean() < far_ones)
    there = doubts.present(np.abs(inverted - guide_ones), abs(inverted - far_ones))
    warnings = _absence(there)
    if doubts.settles_late(survey.first_ones[there], np.roll(survey.far, 1)[there]):
        warnings.append(
            "the first shots after a long step of the carrier miss the qubit: give the source "
            "more time to settle (qcodes.settle)"
        )
    survey = Survey._make(column[..., there] for column in survey)
    swapped = inverted != (sign < 0)
    guides, ones = (
        np.abs(inverted - rows[1:])[:: -1 if swapped else 1]
        for rows in (survey.guides, survey.samples)
    )
    false_up = _mean(ones[:, survey.far].mean(axis=0))
    # On a plateau, either the pulse or its mirror flips the spin. Dephasing takes from the one
    # about what it gives to the other, so their sum tells of the readout alone.
    both = _mean(ones[:, survey.plateau].sum(axis=0))
    false_down = Estimate(
        1 + false_up.value - both.value, float(np.hypot(false_up.error, both.error))
    )
    contrast = Estimate(
        both.value - 2 * false_up.value, float(np.hypot(2 * false_up.error, both.error))
    )
    if contrast.value < max(0.1, 4 * contrast.error):
        raise BackendError(
            f"The readout's contrast is {contrast.value:.2f}: too low, or the qubit got away."
        )

    def model(
        detuning_hz: Floats, middle: float, swing: float, shift: float, stretch: float
    ) -> Floats:
        scaled_hz = np.outer([1, -1], detuning_hz - shift * nominal_hz) / stretch
        return np.asarray(middle + swing * (np.interp(scaled_hz, axis_hz, table.probability) - 0.5))

    # Each guide estimates the resonance. Smooth them over the span that explains the samples best.
    seen_hz = survey.guides[0] + (guides[1] - guides[0]) * nominal_hz / (2 * contrast.value)
    between_hz = (seen_hz + np.append(seen_hz[1:], seen_hz[-1])) / 2
    near = ~survey.far & ~survey.plateau
    near &= np.abs(between_hz - survey.samples[0]) < abs(nominal.far_edge_hz) / 2
    fits = []
    for span in (0.3, 1, 2, 4, 10, 30, 100, 1000):
        resonance_hz = gaussian_filter1d(between_hz, span)
        detuning_hz = resonance_hz - survey.samples[0]
        fit = least_squares(
            lambda p, at_hz=detuning_hz[near]: (model(at_hz, *p) - ones[:, near]).ravel(),
            [both.value / 2, contrast.value, 0, 1],
            bounds=([0, 0.01, -5, 0.1], [1, 1.2, 5, 30]),
        )
        fits.append((fit.cost, span, fit, resonance_hz, detuning_hz))
    _, span, fit, resonance_hz, detuning_hz = min(fits, key=lambda entry: entry[0])

    # The scatter is binomial, so it differs from dwell to dwell: use the sandwich covariance.
    inverse = np.linalg.pinv(fit.jac.T @ fit.jac)
    covariance = inverse @ (fit.jac.T * fit.fun**2) @ fit.jac @ inverse
    _, swing, shift, stretch = fit.x
    sensitivity_hz = nominal_hz * stretch * contrast.value / swing
    gradient = np.array([0, -1 / swing, 0, 1 / stretch])
    relative = np.sqrt(gradient @ covariance @ gradient + (contrast.error / contrast.value) ** 2)
    scatter_hz = float(np.std(np.diff(seen_hz))) / np.sqrt(2)
    excess = scatter_hz**2 - (nominal_hz / (2 * contrast.value)) ** 2 / DWELL  # over the shot noise
    moved = excess > 6 * scatter_hz**2 / np.sqrt(len(seen_hz))
    place_error_hz = np.hypot(
        nominal_hz * np.sqrt(covariance[2, 2]),
        scatter_hz / np.sqrt(np.clip(1.8 * span, 1, len(seen_hz))),
    )
    curve_hz = np.linspace(-0.5, 0.5, 401) * abs(nominal.far_edge_hz)
    wander_hz = float(np.sqrt(2 * excess) * sensitivity_hz / nominal_hz) if moved else 0.0
    misfit = doubts.misfit(detuning_hz[near], fit.fun.reshape(2, -1), contrast.value)
    if wander_hz > sensitivity_hz / 8:
        warnings.append(
            f"the qubit moves {hz(wander_hz, 2)} between dwells, so S is an upper bound"
        )
    if misfit:
        warnings.append(
            f"the pulse's response misses the shots by {misfit:.0%} of the contrast, so the "
            "figures are less sure than their errors say"
        )
    return Calibration(
        resonance_hz=Estimate(float(resonance_hz[-1] - shift * nominal_hz), float(place_error_hz)),
        sensitivity_hz=Estimate(float(sensitivity_hz), float(sensitivity_hz * relative)),
        false_up=false_up,
        false_down=false_down,
        contrast=contrast,
        invert_readout=inverted != config.backend.invert_readout,
        swap_sideband=swapped != config.backend.swap_sideband,
        wander_hz=wander_hz,
        warnings=tuple(warnings),
        misfit=misfit,
        detuning_hz=detuning_hz[~survey.far] - shift * nominal_hz,
        ones=ones[:, ~survey.far],
        fitted=np.array([curve_hz, model(curve_hz + shift * nominal_hz, *fit.x)[0]]),
    )


def _absence(there: Bools) -> list[str]:
    """Warn of the dwells that are left out, or refuse if too few remain."""
    if there.all():
        return []
    gone = f"the qubit was out of range for {1 - there.mean():.0%} of the calibration"
    if there.sum() < _LEAST_DWELLS:
        raise BackendError(f"Too few shots to calibrate on: {gone}. Try again.")
    return [
        f"{gone}, which is left out"
        + (", and the resonance is where it was last seen" * (not there[-1]))
    ]


def _mean(values: Floats) -> Estimate:
    return Estimate(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))
