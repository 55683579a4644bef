"""Monte Carlo robustness of any probe to an error in the drive amplitude."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability

MAX_DRAWS = 100_000
MAX_POINTS = 20_000_000


@dataclass(frozen=True, eq=False)
class DriveSpread:
    """Flip probabilities under random drive errors. The last axes are those of the detunings."""

    drive_error_db: Floats
    responses: Floats
    """One response for each of `drive_error_db`."""
    nominal: Floats
    endpoint_mean: Floats
    """The mean of the responses at the two ends of the window."""

    @property
    def mean(self) -> Floats:
        return np.asarray(self.responses.mean(axis=0))

    @property
    def std(self) -> Floats:
        return np.asarray(self.responses.std(axis=0))


def drive_robustness(
    probe: Probe,
    detuning_hz: ArrayLike,
    window_db: float,
    *,
    draws: int = 512,
    seed: int = 0,
    t2_s: float | None = None,
) -> DriveSpread:
    """The response for `draws` drive errors, uniform in ±`window_db` and constant over a pulse.

    Each probability is good to 0.001.
    """
    if not 0 <= window_db <= 40:
        raise InputError(f"window_db: {window_db} must be from 0 to 40.")
    most = min(MAX_DRAWS, MAX_POINTS // max(np.size(detuning_hz), 1))
    if not (isinstance(draws, int | np.integer) and 1 <= draws <= most):
        raise InputError(
            f"draws: {draws!r} must be a whole number from 1 to {most:,} for this many detunings."
        )

    def respond(error_db: float) -> Floats:
        return flip_probability(
            probe, detuning_hz, t2_s=t2_s, drive_error_db=error_db, tolerance=1e-3
        )

    errors_db = np.random.default_rng(seed).uniform(-window_db, window_db, draws)
    return DriveSpread(
        drive_error_db=errors_db,
        responses=np.array([respond(error_db) for error_db in errors_db]),
        nominal=respond(0.0),
        endpoint_mean=(respond(-window_db) + respond(window_db)) / 2,
    )
