"""Fit two Gaussians to a histogram, and refuse one that has not two peaks."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import kl_div, ndtr

from atm_drivers.readout.flaws import peaks_in
from atm_drivers.readout.result import Curves, Threshold
from atm_tracker.driver_api import Floats, InputError

_STRAYS = 0.01  # counts expected in any bin, so that a glitch cannot drag a peak
_DIP_SIGMAS = 3.5
_GOOD_FIT = 1.3
_RARE = 0.02  # the share of the shots that a third level may hold
_DECAY_STEPS = 24


def fit_peaks(
    centres: Floats,
    counts: Floats,
    beyond: tuple[int, int],
    clipped: str,
    invert_readout: bool,
    decay: bool,
) -> Threshold:
    """Of the shots `beyond` the first and the last bin, only the number is known."""
    # The fit works on an axis from 0 to 1 along which the flipped spin lies higher.
    order = slice(None, None, -1 if invert_readout else 1)
    centres, counts = centres[order], counts[order]
    origin, scale = centres[0], centres[-1] - centres[0]
    edges = (np.arange(len(counts) + 1) - 0.5) / (len(counts) - 1)

    below, above = beyond[::-1] if invert_readout else beyond
    edges = np.array([-np.inf] * bool(below) + [*edges] + [np.inf] * bool(above))
    seen = np.array([below] * bool(below) + [*counts] + [above] * bool(above))

    def peaks(fit: Floats) -> Floats:
        return np.asarray(np.diff(_cumulative(fit, edges)) * fit[4:6, None] * seen.sum())

    def residuals(fit: Floats) -> Floats:
        expected = peaks(fit).sum(axis=0) + _STRAYS
        deviance = 2 * np.maximum(kl_div(seen, expected), 0)
        return np.asarray(np.sign(seen - expected) * np.sqrt(deviance))

    size, narrowest = 7 if decay else 6, 0.05 / len(counts)
    reach = -0.5 if below else -0.1, 1.5 if above else 1.1
    bounds = np.array([reach] * 2 + [(narrowest, 1)] * 2 + [(0, 2)] * 2 + [(0, 3)])[:size].T
    starts = [np.clip(start[:size], *bounds) for start in _starts(counts)]
    fits = [least_squares(residuals, start, bounds=bounds, max_nfev=60) for start in starts]
    best = min(fits, key=lambda fit: (fit.x[0] >= fit.x[1], fit.cost))
    fit, fitted = best.x, peaks(best.x)[:, bool(below) :][:, : len(counts)]
    filled = np.count_nonzero((fitted.sum(axis=0) > 1) | (counts > 0))
    misfit = float(2 * best.cost / max(filled - size, 1))
    if misfit > _GOOD_FIT:
        _refuse_a_third_peak(centres, counts, fit)
    if not (fit[0] < fit[1] and _has_dip(counts, fit)):
        if clipped:
            raise InputError(
                f"The histogram has one peak, and it is clipped, with {clipped}, so it gives no "
                "threshold. Widen the digitiser's range, and record both spin states."
            )
        raise InputError(
            "The histogram has one peak, or too few shots to show a dip between two, so it gives "
            "no threshold. Record both spin states, integrate for longer, or take more shots."
        )
    trials = np.linspace(fit[0], fit[1], 2001)
    unflipped, flipped = _cumulative(fit, trials)
    errors = 1 - unflipped + flipped
    # Between far peaks the errors vanish over a whole stretch. Take its middle.
    at = int(np.median(np.flatnonzero(errors <= errors.min() + 1e-12)))
    return Threshold(
        threshold=float(origin + scale * trials[at]),
        invert_readout=invert_readout,
        false_up=float(1 - unflipped[at]),
        false_down=float(flipped[at]),
        unflipped_level=float(origin + scale * fit[0]),
        flipped_level=float(origin + scale * fit[1]),
        shots=int(seen.sum()),
        misfit=misfit,
        warnings=(f"The signal clips, with {clipped}.",) * bool(clipped),
        _curves=Curves(centres, counts, *fitted),
    )


def _refuse_a_third_peak(centres: Floats, counts: Floats, fit: Floats) -> None:
    """Unless it is rare, and the fit has found the other two."""
    if len(found := peaks_in(counts)) < 3:
        return
    main = sorted(sorted(found, key=lambda peak: peak[1])[-2:])
    (left, _), (right, _) = main
    missed = np.abs(fit[:2] * (len(counts) - 1) - [left, right]).max() > (right - left) / 4
    if missed or sum(share for _, share in main) < 1 - _RARE:
        levels = sorted((centres[at], share) for at, share in found)
        listed = ", ".join(f"{level:.4g} ({share:.0%})" for level, share in levels)
        raise InputError(
            f"The histogram has {len(found)} peaks, at {listed}, and a threshold parts only two. "
            "Did the sensor or the charge state jump? Leave those shots out, or compare prepared "
            "states."
        )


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
