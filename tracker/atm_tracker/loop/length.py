"""How long a run is: a number of shots, or a time."""

import math

import numpy as np

from atm_tracker.base.errors import InputError
from atm_tracker.loop.counters import Counters


def whole_shots(shots: object, key: str = "shots") -> int:
    """A number of shots, which may be written as 1e5."""
    if type(shots) is int and shots >= 1:
        return shots
    if isinstance(shots, float | np.floating) and float(shots).is_integer():
        shots = int(shots)
    if not (isinstance(shots, int | np.integer) and shots >= 1):
        raise InputError(f"{key}: {shots!r} must be a whole number, 1 or more.")
    return int(shots)


class Length:
    """Counts down a run that starts at the present reading of `counters`."""

    def __init__(
        self, shots: float | None, duration_s: float | None, rate_hz: float, counters: Counters
    ) -> None:
        if (shots is None) == (duration_s is None):
            raise InputError("Give either a number of shots or a duration.")
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"duration: {duration_s!r} must be finite and above zero.")
        self._shots = 1 if shots is None else whole_shots(shots)
        self._duration_s, self._rate_hz, self._counters = duration_s, rate_hz, counters
        self._first, self._end_s = counters.shots, math.nan

    def left(self) -> int:
        """The shots to go. A time counts from the first shot, which is therefore played alone."""
        counters = self._counters
        if self._duration_s is None or counters.shots == self._first:
            return self._first + self._shots - counters.shots
        if math.isnan(self._end_s):
            self._end_s = counters.time_s + self._duration_s
        return math.ceil((self._end_s - counters.time_s) * self._rate_hz - 1e-3) - 1
