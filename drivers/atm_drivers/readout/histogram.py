"""The threshold from a histogram of unlabelled shots, by a fit of two peaks."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.readout.binning import bin_edges, checked
from atm_drivers.readout.flaws import (
    clipped_text,
    clipping,
    dropped_reads,
    dropped_text,
    piles,
)
from atm_drivers.readout.peaks import fit_peaks
from atm_drivers.readout.projection import best_angle, project
from atm_drivers.readout.result import Threshold
from atm_tracker.driver_api import Floats, InputError

_MIN_SHOTS, _MIN_BINS, _MAX_BINS = 100, 10, 10_000


def fit_values(
    values: ArrayLike, *, invert_readout: bool = False, decay: bool = False
) -> Threshold:
    """`fit_histogram` for one sensor value a shot.

    I and Q, as complex numbers or two columns, are first projected on the best direction.
    """
    given = checked(values, "values", _MIN_SHOTS, iq=True)
    angle_deg = best_angle(given) if np.iscomplexobj(given) else None
    real, warnings = given if angle_deg is None else project(given, angle_deg), []
    if zeros := dropped_reads(real):
        warnings.append(dropped_text(zeros, len(real)))
        given, real = given[real != 0], real[real != 0]
    rails = clipping(given)
    try:
        if angle_deg is not None and rails:  # A pile at a rail of I or Q projects into a peak.
            warnings.append("Clipped I and Q values are left out, so the error rates are rough.")
            levels = [rail for rail, _ in rails]
            real = real[~(np.isin(given.real, levels) | np.isin(given.imag, levels))]
        histogram = _binned(checked(real, "values", _MIN_SHOTS), rails * (angle_deg is None))
        found = fit_peaks(*histogram, clipped_text(rails, len(given)), invert_readout, decay)
    except InputError as error:
        raise InputError(" ".join([str(error), *warnings])) from None
    return replace(found, angle_deg=angle_deg, warnings=(*found.warnings, *warnings))


def fit_histogram(
    centres: ArrayLike, counts: ArrayLike, *, invert_readout: bool = False, decay: bool = False
) -> Threshold:
    """Fit two Gaussians by Poisson likelihood. Raises `InputError` unless there are two peaks.

    The upper peak is the flipped spin, or the lower with `invert_readout`. With `decay`, the
    flipped spin may relax during the window, which spreads its shots towards the other peak.
    """
    centres, counts = _checked(centres, counts)
    filled = np.flatnonzero(counts)
    low, high = beyond = piles(counts[filled])
    rails = [(centres[at], count) for at, count in ((filled[0], low), (filled[-1], high)) if count]
    kept = slice(filled[0] + 1 if low else None, filled[-1] if high else None)
    clipped = clipped_text(rails, counts.sum())
    return fit_peaks(centres[kept], counts[kept], beyond, clipped, invert_readout, decay)


def _binned(
    values: Floats, rails: list[tuple[float, int]]
) -> tuple[Floats, Floats, tuple[int, int]]:
    """The centres and counts of bins between the rails, and the shots beyond either end."""
    levels = [rail for rail, _ in rails]
    inside = values[~np.isin(values, levels)]
    edges = bin_edges(inside)
    if values.max() in levels and edges[-1] > values.max():  # The rail cuts the last bin short.
        edges = edges[:-1]
    if len(edges) <= _MIN_BINS:
        raise InputError(
            f"The values take only {len(edges) - 1} levels, and a fit needs {_MIN_BINS}. "
            "For bits, compare prepared states instead."
        )
    low = int(np.sum(values == values.min())) * (values.min() in levels)
    high = int(np.sum(values > min(edges[-1], inside.max()))) * (values.max() in levels)
    counts = np.histogram(inside, edges)[0].astype(np.float64)
    return (edges[1:] + edges[:-1]) / 2, counts, (low, high)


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
