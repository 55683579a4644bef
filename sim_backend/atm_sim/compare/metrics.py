"""The figures of one controller on one draw. All go by the truth, so they are alike for all."""

import numpy as np

from atm_sim.compare.trial import Played
from atm_sim.compare.turns import Gaps
from atm_tracker.base.arrays import Floats

Figures = dict[str, float | None]


def measure(played: Played, larmor_hz: Floats, sensitivity_hz: float, period_s: float) -> Figures:
    """A shot is unlocked if its error exceeds 2 S, and a jump is a change of 2 S in one shot."""
    error_hz = np.abs(played.error_hz)
    median_hz, p99_hz = np.quantile(error_hz, [0.5, 0.99])
    unlocked = error_hz > 2 * sensitivity_hz
    jumps = np.flatnonzero(np.abs(np.diff(larmor_hz)) > 2 * sensitivity_hz) + 1
    # A jump back counts as unrecovered for as long as it took to come, and not as a quick recovery.
    ends = np.append(jumps[1:], len(error_hz))[: len(jumps)]
    close = np.append(np.flatnonzero(error_hz < sensitivity_hz / 2), len(error_hz))
    waited = (np.minimum(close[np.searchsorted(close, jumps)], ends) - jumps)[~unlocked[jumps - 1]]
    coverage = None
    if played.sigma_hz is not None:
        coverage = float(np.mean(error_hz <= 1.96 * played.sigma_hz))
    return {
        "rms_hz": played.rms_hz,
        "median_hz": float(median_hz),
        "p99_hz": float(p99_hz),
        "unlocked_fraction": float(unlocked.mean()),
        "recovery_s": float(waited.mean()) * period_s if len(waited) else None,
        "coverage": coverage,
    }


def measure_turns(gaps: Gaps) -> Figures:
    """At the user's shots. All but the last two are for the forecast."""
    error_hz = np.abs(gaps.error_hz[2])
    weights = np.broadcast_to(gaps.length_s[:, None], error_hz.shape)
    median_hz, p99_hz = np.quantile(error_hz, [0.5, 0.99], weights=weights, method="inverted_cdf")
    held_hz, constant_hz, rms_hz = np.sqrt(gaps.squares()).tolist()
    coverage = None
    if (said := np.isfinite(gaps.sigma_hz)).any():
        covered = error_hz[said] <= 1.96 * gaps.sigma_hz[said]
        coverage = float(np.average(covered, weights=weights[said]))
    return {
        "rms_hz": rms_hz,
        "median_hz": float(median_hz),
        "p99_hz": float(p99_hz),
        "coverage": coverage,
        "constant_hz": constant_hz,
        "held_hz": held_hz,
    }
