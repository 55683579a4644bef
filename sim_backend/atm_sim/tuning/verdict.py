"""Whether the model's choice beats the start, after a trial of both on the qubit."""

import math

import numpy as np

from atm_sim.tuning.choice import Candidate, Chooser
from atm_sim.tuning.results import Measured
from atm_tracker.record.run import Run

_MODEL_ERROR = 0.1  # of the logarithm of a ratio of two errors on the model
_HINDSIGHT_ERROR = 0.1  # of an error that is estimated without the truth
_PARTS = 12


def measure(run: Run) -> Measured:
    """The carrier against the frequency in hindsight, once the controller has settled."""
    late = slice(len(run) // 4, None)
    frequency_hz, sigma_hz = run.frequency_at(run.time_s[late])
    squares = np.square(frequency_hz - run.carrier_hz[late]) + np.square(sigma_hz)
    squares, locked = squares[np.isfinite(squares)], float(run.locked[late].mean())
    if len(squares) < 10 * _PARTS:
        return Measured(locked, None, None)
    parts = np.array([part.mean() for part in np.array_split(squares, _PARTS)])
    scatter = parts.std(ddof=1) / parts.mean() / math.sqrt(_PARTS) / 2
    rms_hz = math.sqrt(parts.mean())
    return Measured(locked, rms_hz, rms_hz * math.hypot(scatter, _HINDSIGHT_ERROR))


def verdict(
    start: Candidate, choice: Candidate, old: Measured, new: Measured, in_turns: float
) -> tuple[bool, str]:
    """The lock comes first. Then the trial and the model each count as their errors allow.

    `in_turns` takes the trial's ratio of errors to that at the user's shots.
    """
    trial = f"On the qubit with every shot, the choice had {new}, and the start {old}."
    if not (new.rms_hz and new.error_hz) or new.locked < old.locked - 0.02:
        return False, f"{trial} Kept the start, which held the lock at least as well."
    if not (old.rms_hz and old.error_hz) or old.locked < new.locked - 0.02:
        return True, f"{trial} Took the choice, which held the lock better."
    ratios = np.log(
        [in_turns * new.rms_hz / old.rms_hz, min(choice.rms_hz / start.rms_hz, 1)]
    ).clip(-3)
    errors = np.array([math.hypot(new.error_hz / new.rms_hz, old.error_hz / old.rms_hz), 0])
    # The more the model promises, the less it may be trusted against the qubit.
    errors[1] = math.hypot(_MODEL_ERROR, ratios[1])
    if np.average(ratios, weights=errors**-2) < math.log(Chooser.worth_a_change):
        clear = ratios[0] < -errors[0]
        why = "" if clear else " on the model's word, as the trial cannot tell them apart"
        return True, f"{trial} Took the choice{why}."
    return False, f"{trial} Kept the start, which was as good."
