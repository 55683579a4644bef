"""The direction in the plane of I and Q along which two spin states differ most."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.driver_api import Complexes, Floats

_MOST = 50_000  # shots, which fix the angle far better than it matters


def project(values: NDArray[Any], angle_deg: float) -> Floats:
    """I cos(angle) + Q sin(angle)."""
    angle = math.radians(angle_deg)
    return np.asarray(values.real * math.cos(angle) + values.imag * math.sin(angle), np.float64)


def angle_between(unflipped: Complexes, flipped: Complexes) -> float:
    """Fisher's discriminant, in degrees, pointing towards `flipped`.

    Where the noise differs in I and Q, this is not the line through the two centres.
    """
    first, second = _points(unflipped), _points(flipped)
    step = second.mean(axis=1) - first.mean(axis=1)
    return _degrees(np.linalg.solve(_covariance(np.hstack([first, second])), step))


def best_angle(values: Complexes) -> float:
    """The same for shots whose state is not known, from -90 to 90 degrees.

    The widest direction may be that of the noise. So the cloud is made round, its least Gaussian
    direction is sought, and a fit of two Gaussians with one covariance starts from there.
    """
    points = _points(values)
    rounding = np.linalg.inv(np.linalg.cholesky(_covariance(points)))
    points = rounding @ (points - points.mean(axis=1, keepdims=True))
    bins = int(np.clip(math.sqrt(points.shape[1]), 20, 100))

    def entropy(direction: Floats) -> float:
        counts = np.histogram(direction @ points, bins, (-6, 6))[0]
        return float(-counts @ np.log(np.maximum(counts, 1)))

    turns = np.linspace(0, np.pi, 36, endpoint=False)
    varied = points.var(axis=1) > 0.5  # A quadrature that never changes is no candidate.
    directions = np.column_stack([np.cos(turns), np.sin(turns)]) if varied.all() else [varied * 1.0]
    along = min(directions, key=entropy) @ points
    fits = [_two_gaussians(points, along > cut) for cut in np.quantile(along, [0.03, 0.5, 0.97])]
    return upright(_degrees(rounding.T @ max(fits, key=lambda fit: fit[0])[1]))


def upright(angle_deg: float) -> float:
    """The same line, pointing towards positive I."""
    return round((angle_deg + 90) % 180 - 90, 2)


def _two_gaussians(points: Floats, upper: NDArray[np.bool_]) -> tuple[float, Floats]:
    """Expectation-maximisation on points of zero mean and unit covariance.

    Returns the mean log-likelihood less a constant, and the step from one centre to the other.
    """
    belongs: Floats = np.clip(upper.astype(np.float64), 1e-6, 1 - 1e-6)
    for _ in range(30):
        share = float(np.clip(belongs.mean(), 1e-9, 1 - 1e-9))
        step = points @ belongs / len(belongs) / (share * (1 - share))
        within = max(
            1 - share * (1 - share) * float(step @ step), 1e-9
        )  # the variance along the step
        middle = (0.5 - share) * step
        odds = (step @ points - step @ middle) / within + math.log(share / (1 - share))
        belongs = 0.5 + 0.5 * np.tanh(odds / 2)
    lower = math.log((1 - share) / math.sqrt(within)) - 0.5 * (1 + share**2 * step @ step) / within
    return float(lower + np.logaddexp(0, odds).mean()), step


def _points(values: Complexes) -> Floats:
    """I and Q as two rows, without dropped reads and far glitches."""
    values = values[values != 0] if values.any() else values
    if len(values) > _MOST:  # at random, as the states may alternate
        values = np.random.default_rng(0).choice(values, _MOST, replace=False)
    distance = np.abs(values - complex(np.median(values.real), np.median(values.imag)))
    values = values[distance <= 2 * np.quantile(distance, 0.998, method="lower")]
    return np.array([values.real, values.imag])


def _covariance(points: Floats) -> Floats:
    covariance = np.cov(points, bias=True)
    return np.asarray(covariance + np.eye(2) * (1e-9 * np.trace(covariance) or 1))


def _degrees(direction: NDArray[Any]) -> float:
    return round(math.degrees(math.atan2(direction[1], direction[0])), 2)
