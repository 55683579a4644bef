"""The threshold, the polarity and the error rates from shots whose state is known."""

import math

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.readout.binning import bin_edges, checked
from atm_drivers.readout.flaws import clipped_text, clipping, dropped_reads, dropped_text
from atm_drivers.readout.projection import angle_between, project, upright
from atm_drivers.readout.result import Curves, Threshold
from atm_tracker.driver_api import InputError

_MIN_SHOTS = 20
_KOLMOGOROV = 2.7  # two samples of one distribution differ by this much once in a million


def compare_prepared(unflipped: ArrayLike, flipped: ArrayLike) -> Threshold:
    """Count the errors in bits or sensor values of two prepared states. No shape is assumed.

    The error rates include those of the preparation. I and Q, as complex numbers or two columns,
    are first projected on the best direction.
    """
    named = {"unflipped": unflipped, "flipped": flipped}
    states = [checked(values, name, _MIN_SHOTS, iq=True) for name, values in named.items()]
    angle_deg, warnings = None, []
    if np.iscomplexobj(states[0]) != np.iscomplexobj(states[1]):
        raise InputError("One state has I and Q, and the other has not. Record both alike.")
    pooled = np.concatenate(states)
    if np.iscomplexobj(pooled):
        angle_deg = upright(angle_between(*states))
        states = [project(state, angle_deg) for state in states]
    zeros = dropped_reads(np.concatenate(states))
    if zeros and all(np.mean(state == 0) < 0.25 for state in states):  # or else zero is a level
        warnings.append(dropped_text(zeros, len(pooled)))
        states, pooled = [state[state != 0] for state in states], pooled[pooled != 0]
    if rails := clipping(pooled):
        warnings.append(f"The signal clips, with {clipped_text(rails, len(pooled))}.")
    pooled = np.concatenate(states)
    edges, levels = bin_edges(pooled), np.unique(pooled)
    below = [np.searchsorted(np.sort(state), levels[:-1], "right") / len(state) for state in states]
    gaps = np.abs(below[0] - below[1])
    best = np.flatnonzero(gaps >= gaps.max() - 1e-12)
    at = best[len(best) // 2]
    if gaps[at] < _KOLMOGOROV * math.sqrt(sum(1 / len(state) for state in states)):
        raise InputError(
            f"The two prepared states read alike: the best contrast, {gaps[at]:.1%}, "
            "could be chance. Check the preparation, or take more shots."
        )
    invert = bool(below[0][at] < below[1][at])
    rates = (below[0][at], 1 - below[1][at]) if invert else (1 - below[0][at], below[1][at])
    # With one error and one success added, a count of zero does not claim to be exact.
    errors = [
        math.sqrt((rate * shots + 1) * (shots - rate * shots + 1) / (shots + 2) ** 3)
        for rate, shots in zip(rates, map(len, states), strict=True)
    ]
    counts = [np.histogram(state, edges)[0].astype(np.float64) for state in states]
    return Threshold(
        threshold=float(levels[at] + levels[at + 1]) / 2,
        invert_readout=invert,
        false_up=float(rates[0]),
        false_down=float(rates[1]),
        unflipped_level=float(np.median(states[0])),
        flipped_level=float(np.median(states[1])),
        shots=len(pooled),
        false_up_error=errors[0],
        false_down_error=errors[1],
        angle_deg=angle_deg,
        warnings=tuple(warnings),
        _curves=Curves((edges[1:] + edges[:-1]) / 2, counts[0] + counts[1], *counts),
    )
