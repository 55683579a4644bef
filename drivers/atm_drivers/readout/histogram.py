"""The threshold from a histogram of unlabelled shots, by a fit of two peaks."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import kl_div, ndtr

from atm_drivers.readout.binning import bin_edges, checked
from atm_drivers.readout.result import Curves, Threshold
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError

_MIN_SHOTS, _MIN_BINS, _MAX_BINS = 100, 10, 10_000
_STRAYS = 0.01  # counts expected in any bin, so that a glitch cannot drag a peak
_DIP_SIGMAS = 3.5
_DECAY_STEPS = 24


def fit_values(
    values: ArrayLike, *, invert_readout: bool = False, decay: bool = False
) -> Threshold:
    """`fit_histogram` for one sensor value a shot."""
    values = checked(values, "values", _MIN_SHOTS)
    edges = bin_edges(values)
    if len(edges) <= _MIN_BINS:
        raise InputError(
            f"The values take only {len(edges) - 1} levels, and a fit needs {_MIN_BINS}. "
            "For bits, compare prepared states instead."
        )
    centres, counts = (edges[1:] + edges[:-1]) / 2, np.histogram(values, edges)[0]
    return fit_histogram(centres, counts, invert_readout=invert_readout, decay=decay)


def fit_histogram(
    centres: ArrayLike, counts: ArrayLike, *, invert_readout: bool = False, decay: bool = False
) -> Threshold:
    """Fit two Gaussians by Poisson likelihood. Raises `InputError` unless there are two peaks.

    The upper peak is the flipped spin, or the lower with `invert_readout`. With `decay`, the
    flipped spin may relax during the window, which spreads its shots towards the other peak.
    """
    centres, counts = _checked(centres, counts)
    # The fit works on an axis from 0 to 1 along which the flipped spin lies higher.
    order = slice(None, None, -1 if invert_readout else 1)
    centres, counts = centres[order], counts[order]
    origin, scale = centres[0], centres[-1] - centres[0]
    edges = (np.arange(len(counts) + 1) - 0.5) / (len(counts) - 1)

    def peaks(fit: Floats) -> Floats:
        return np.asarray(np.diff(_cumulative(fit, edges)) * fit[4:6, None] * counts.sum())

    def residuals(fit: Floats) -> Floats:
        expected = peaks(fit).sum(axis=0) + _STRAYS
        deviance = 2 * np.maximum(kl_div(counts, expected), 0)
        return np.asarray(np.sign(counts - expected) * np.sqrt(deviance))

    size, narrowest = 7 if decay else 6, 0.05 / len(counts)
    bounds = np.array([(-0.1, 1.1)] * 2 + [(narrowest, 1)] * 2 + [(0, 2)] * 2 + [(0, 3)])[:size].T
    starts = [np.clip(start[:size], *bounds) for start in _starts(counts)]
    fits = [least_squares(residuals, start, bounds=bounds, max_nfev=60) for start in starts]
    best = min(fits, key=lambda fit: (fit.x[0] >= fit.x[1], fit.cost))
    fit, fitted = best.x, peaks(best.x)
    if not (fit[0] < fit[1] and _has_dip(counts, fit)):
        raise InputError(
            "The histogram has one peak, or too few shots to show a dip between two, so it gives "
            "no threshold. Record both spin states, integrate for longer, or take more shots."
        )
    trials = np.linspace(fit[0], fit[1], 2001)
    unflipped, flipped = _cumulative(fit, trials)
    errors = 1 - unflipped + flipped
    # Between far peaks the errors vanish over a whole stretch. Take its middle.
    at = int(np.median(np.flatnonzero(errors <= errors.min() + 1e-12)))
    filled = np.count_nonzero((fitted.sum(axis=0) > 1) | (counts > 0))
    return Threshold(
        threshold=float(origin + scale * trials[at]),
        invert_readout=invert_readout,
        false_up=float(1 - unflipped[at]),
        false_down=float(flipped[at]),
        unflipped_level=float(origin + scale * fit[0]),
        flipped_level=float(origin + scale * fit[1]),
        shots=int(counts.sum()),
        misfit=float(2 * best.cost / max(filled - size, 1)),
        _curves=Curves(centres, counts, *fitted),
    )


def _checked(centres: ArrayLike, counts: ArrayLike) -> tuple[Floats, Floats]:
    centres, counts = checked(centres, "centres", _MIN_BINS), checked(counts, "counts", _MIN_BINS)
    if not len(centres) == len(counts) <= _MAX_BINS:
        raise InputError(
            f"There are {len(centres):,} centres and {len(counts):,} counts. "
            f"They must be equally many, and {_MAX_BINS:,} at most."
        )
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    if not np.ptp(steps) < 0.5 * steps.mean():  # centres in a text file are rounded
        raise InputError(
            "centres: the bins must be evenly spaced, with the empty ones included. "
            "The centres come first, then the counts."
        )
    if (counts < 0).any() or (counts != counts.round()).any() or counts.sum() < _MIN_SHOTS:
        raise InputError(
            f"counts: must be whole numbers of shots, not a density, and {_MIN_SHOTS} or more in "
            f"all. They sum to {counts.sum():.6g}."
        )
    return centres[order], counts[order]


def _cumulative(fit: Floats, axis: Floats) -> Floats:
    """The share of each state that lies below each point of `axis`.

    `fit` holds two levels, two widths, two weights and perhaps the window's length over T1.
    """
    shares = ndtr((axis - fit[:2, None]) / fit[2:4, None])
    if len(fit) > 6:
        alive = np.exp(-fit[6] * np.linspace(0, 1, _DECAY_STEPS + 1))
        lived = (np.arange(_DECAY_STEPS)[:, None] + 0.5) / _DECAY_STEPS
        level, width = fit[0] + lived * (fit[1] - fit[0]), fit[2] + lived * (fit[3] - fit[2])
        shares[1] = alive[-1] * shares[1] - np.diff(alive) @ ndtr((axis - level) / width)
    return np.asarray(shares)


def _starts(counts: Floats) -> list[Floats]:
    """Cut the histogram in several places, as one peak may hold nearly all of the shots."""
    axis, share = np.linspace(0, 1, len(counts)), np.cumsum(counts) / counts.sum()
    first, last = np.searchsorted(share, [0.002, 0.998])
    cuts = {*np.searchsorted(share, [0.03, 0.5, 0.97]), *np.linspace(first, last, 5)[1:-1].round()}
    starts = []
    for cut in sorted(cuts):
        below = np.arange(len(counts)) <= cut
        sides = np.array([counts * below, counts * ~below]) + 1e-9
        weights = sides.sum(axis=1)
        levels = sides @ axis / weights
        variances = (sides * (axis - levels[:, None]) ** 2).sum(axis=1) / weights
        widths = np.sqrt(variances) + 0.3 / len(counts)
        starts.append(np.array([*levels, *widths, *weights / counts.sum(), 0.05]))
    return starts


def _has_dip(counts: Floats, fit: Floats) -> bool:
    """Whether the counts themselves fall between the fitted peaks.

    A better fit proves nothing: two Gaussians also fit one skewed peak better than one does.
    """
    bins = len(counts) - 1
    left, right = np.clip(np.round(fit[:2] * bins).astype(int), 0, bins)
    for sigmas in (0.5, 1.0, 2.0):
        half = min(round(sigmas * min(fit[2:4]) * bins), (right - left) // 4)
        sums = np.convolve(counts, np.ones(2 * half + 1), "same")
        peak, valley = min(sums[left], sums[right]), sums[left : right + 1].min()
        if valley < 0.9 * peak and peak - valley > _DIP_SIGMAS * np.sqrt(peak + valley):
            return True
    return False
