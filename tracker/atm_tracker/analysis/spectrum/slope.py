"""The edge's effective slope and the shot-noise floor, without knowing the qubit.

Shot noise kicks the carrier, and the next signs pull it back in proportion to the slope. Only the
right slope removes that feedback from `carrier + sign / slope`, and leaves a flat floor under a
smooth spectrum. This weighs each slope by Whittle's likelihood, by the check shots, and by what is
known beforehand.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from atm_tracker.analysis.results import Estimate
from atm_tracker.analysis.shots.moments import Moments
from atm_tracker.analysis.spectrum.bands import Bands
from atm_tracker.analysis.spectrum.prior import Prior
from atm_tracker.base.arrays import Bools, Floats

_EXPONENTS = np.linspace(0.6, 2.4, 19)
_KNEES = np.geomspace(1e-3, 0.2, 24)  # as shares of the highest frequency
_KNEE_PENALTY = 6.0  # A knee at the loop's corner looks like feedback, so it needs evidence.
_MAX_COUNT = 1e5  # Beyond this the edge's curvature limits the fit, and not the shot count.
_CURVATURE_ERROR = 0.04


@dataclass(frozen=True)
class Fit:
    slope: Estimate
    """Of the mean sign, per Hz."""
    source: Literal["data", "calibration", "pulse"]
    cases: list[tuple[float, float]]
    """Slope and floor PSD: the best, and then those of a slope one standard error down and up."""
    floor_error: float
    """Relative, at a given slope."""
    tension: float
    """How many standard errors the data alone are from the prior."""
    discord: float
    """And the feedback from the check shots. Beyond 1.5, the error is widened to match."""


def fit_slope(bands: Bands, moments: Moments, prior: Prior) -> Fit:
    log_slope = math.log(prior.slope) + np.linspace(-2.5, 1.0, 351)
    slope, rate_hz = np.exp(log_slope), bands.cross.rate_hz
    # Far below the loop's corner the slope leaves no mark, so any spectrum may be there.
    gain = 0.7 * prior.slope * moments.mean_step_hz * moments.share
    near = bands.frequency_hz > min(gain, 0.5) * rate_hz / (2 * np.pi) / 6
    trust = min(1.0, _MAX_COUNT / bands.fit_counts.sum())
    floor, floor_error, misfit = _fit_floor(bands, bands.estimate(slope[::7]), near, trust)
    log_floor, floor_error, misfit = Akima1DInterpolator(
        log_slope[::7], np.array([np.log(floor), floor_error, misfit]), axis=1
    )(log_slope)
    scatter = max(1.0, 2 * misfit.min() / max(near.sum() - 4, 1))
    # Other probes move the carrier by what they know of the qubit, which would pass for feedback.
    loss = (misfit - misfit.min()) / scatter * (not moments.own_probes)

    # The linear model leaves out the edge's bends, which a gain that varies reaches more often.
    # And where the feedback is faint, the spectrum's true shape can move the verdict by its width.
    alone, alone_error = _spread(log_slope, loss)
    step_spread = math.sqrt(max(moments.square_step_hz2 - moments.mean_step_hz**2, 0))
    bends = math.exp(alone) * math.hypot(0.6 * step_spread, 0.1 * moments.mean_step_hz)
    feedback = _blurred(log_slope, loss, math.hypot(_CURVATURE_ERROR, bends, alone_error / 2))
    signal = moments.covariance[1, 1] - np.exp(log_floor) * slope**2 * rate_hz / 2
    checked = _blurred(log_slope, *prior.checked(log_slope, signal))
    doubt = prior.doubt(log_slope, signal)
    best, error = _spread(log_slope, doubt + feedback + checked)
    discord = _apart(feedback, checked)
    error *= max(discord / 1.5, 1)
    points = best + error * np.array([0, -1, 1])
    floors = np.exp(np.interp(points, log_slope, log_floor))
    from_data = error < _spread(log_slope, doubt)[1] / math.sqrt(2)
    return Fit(
        slope=Estimate(math.exp(best), math.exp(best) * error),
        source="data" if from_data else prior.source,
        cases=list(zip(np.exp(points).tolist(), floors.tolist(), strict=True)),
        floor_error=float(np.interp(best, log_slope, floor_error)) * math.sqrt(scatter),
        tension=_apart(feedback + checked, doubt),
        discord=discord,
    )


def _blurred(x: Floats, loss: Floats, width: Floats | float) -> Floats:
    """The loss, if what it measures is off by a Gaussian error of this width."""
    blur = np.exp(-np.minimum(((x[:, None] - x) / width) ** 2 / 2, 200))
    return np.asarray(
        -np.log(blur @ np.exp(np.maximum(loss.min() - loss, -200)) / blur.sum(axis=1))
    )


def _apart(loss: Floats, other: Floats) -> float:
    """The standard errors between what two losses say."""
    return math.sqrt(2 * max((loss + other).min() - loss.min() - other.min(), 0))


def _fit_floor(
    bands: Bands, psd: Floats, near: Bools, trust: float
) -> tuple[Floats, Floats, Floats]:
    """Fit each row with a floor, and a power law or a Lorentzian.

    Returns the floor, its relative error, and the misfit.
    """
    counts, psd = trust * bands.fit_counts[near], psd[:, None, near]
    place = bands.bin_hz / bands.bin_hz[-1]
    shapes = np.vstack([place ** -_EXPONENTS[:, None], 1 / (place**2 + _KNEES[:, None] ** 2)])
    law = bands.mean(shapes)[:, near]
    model = psd + np.median(psd, axis=-1, keepdims=True)
    for _ in range(8):  # Reweighted least squares, which ends at the greatest likelihood.
        weight = counts / model**2
        ones, mixed, squares, flat, sloped = (
            (weight * term).sum(axis=-1, keepdims=True) for term in (1, law, law**2, psd, psd * law)
        )
        determinant = ones * squares - mixed**2
        size = np.clip((ones * sloped - mixed * flat) / determinant, 0, 0.999 * flat / mixed)
        floor = (flat - size * mixed) / ones
        model = floor + size * law
    misfit = (counts * (psd / model - np.log(psd / model) - 1)).sum(axis=-1)
    misfit[:, len(_EXPONENTS) :] += _KNEE_PENALTY
    least = misfit.min(axis=1, keepdims=True)
    odds = np.exp(least - misfit)
    total = odds.sum(axis=1)
    floor, variance = floor[..., 0], (squares / determinant)[..., 0]
    mean = (odds * floor).sum(axis=1) / total
    variance = (odds * (variance + (floor - mean[:, None]) ** 2)).sum(axis=1) / total
    return mean, np.sqrt(variance) / mean, least[:, 0]


def _spread(x: Floats, loss: Floats) -> tuple[float, float]:
    """The likeliest x under the weights exp(−loss), and the rms distance from it."""
    weight = np.exp(loss.min() - loss)
    peak = float(np.average(x, weights=weight**8))  # between the grid's points
    return peak, math.sqrt(np.average((x - peak) ** 2, weights=weight))
