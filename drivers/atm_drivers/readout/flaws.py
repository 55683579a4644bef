"""What spoils a histogram: dropped reads, a digitiser's rail, and a third level."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.driver_api import Floats

_FEW_LEVELS = 10  # Bits and the like have no shape from which a spike could stand out.


def is_spike(count: float, beside: float) -> bool:
    """Whether a level holds far more shots than those beside it could by chance."""
    return count > 1.5 * beside and count - beside > 4 * math.sqrt(count + beside)


def dropped_reads(values: Floats) -> int:
    """How many values are exactly 0, if they are a spike that belongs to no peak."""
    if (zeros := int(np.count_nonzero(values == 0))) < 3:
        return 0
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < _FEW_LEVELS:
        return 0
    at, others = int(np.searchsorted(levels, 0)), levels[levels != 0]
    if at in (0, len(levels) - 1):  # Values that run up to zero are photon counts, or clipped.
        reach = max(np.ptp(others) / 20, 3 * np.median(np.diff(others)))
        return zeros if np.abs(others).min() > reach else 0
    # A converter that rounds towards zero gives that level twice its share.
    return zeros if is_spike(zeros, 2 * max(counts[at - 1], counts[at + 1])) else 0


def dropped_text(zeros: int, shots: int) -> str:
    return f"{zeros:,} of {shots:,} values are exactly 0. They are left out, as dropped reads."


def piles(counts: Floats) -> tuple[int, int]:
    """The shots that are piled up in the first and in the last of these filled levels or bins."""
    if len(counts) < _FEW_LEVELS:
        return 0, 0
    low, high = (int(end[0]) * is_spike(end[0], end[1:3].max()) for end in (counts, counts[::-1]))
    return int(low), int(high)


def clipping(values: NDArray[Any]) -> list[tuple[float, int]]:
    """Each rail at which values are piled up, and how many."""
    if np.iscomplexobj(values):
        return clipping(values.real) + clipping(values.imag)
    levels, counts = np.unique(values, return_counts=True)
    ends = zip(levels[[0, -1]].tolist(), piles(counts.astype(np.float64)), strict=True)
    counted = levels[0] == 0 and (levels[:3] == np.arange(len(levels[:3]))).all()  # photons
    return [(level, count) for level, count in ends if count and not (counted and level == 0)]


def clipped_text(rails: list[tuple[float, int]], shots: float) -> str:
    return " and ".join(f"{count / shots:.1%} of the shots at {rail:.6g}" for rail, count in rails)


def peaks_in(counts: Floats) -> list[tuple[int, float]]:
    """The bin of each peak that clear dips set apart, and its share of the shots. Fits nothing."""
    from scipy.signal import find_peaks

    best = np.array([], int)
    for width in (9, 5, 3):
        sums = np.pad(np.convolve(counts, np.ones(width), "same"), 1)
        sums += 1e-6 * np.convolve(sums, [1, 2, 1], "same")  # so that no two peaks tie
        found, shape = find_peaks(sums, prominence=0)
        rise, height = shape["prominences"], sums[found]
        found = found[(rise > 0.4 * height) & (rise > 4.5 * np.sqrt(2 * height - rise))] - 1
        best = found if len(found) > len(best) else best
    cuts = [0, *((best[1:] + best[:-1]) // 2)]
    shares = np.add.reduceat(counts, cuts) / counts.sum()
    return list(zip(best.tolist(), shares.tolist(), strict=False))
