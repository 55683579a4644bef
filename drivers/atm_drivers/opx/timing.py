"""The shot period, from the instrument's own time stamps."""

import numpy as np

from atm_drivers.opx.drive import CYCLE_S
from atm_tracker.driver_api import Floats, InputError, Ints, hz, seconds

_LEAST_REST = 4  # cycles, which is the shortest wait
_FIRST_PERIODS, _LATER_PERIODS = 7, 64
_SETTLING_S = 0.3  # Shots' times are late by the delay of a reply, which this has to exceed.


class Pacer:
    """QUA fixes the order of pulses, but not the time that computing takes between them.

    So the first shots rest for too long, and `rest` is then cut to give `loop.shot_rate`. It is
    trimmed again if the period settles elsewhere, as when another qubit is held.
    """

    def __init__(self, shot_rate_hz: float, known_cycles: int) -> None:
        if shot_rate_hz < 1:
            raise InputError(f"loop.shot_rate: {hz(shot_rate_hz)} must be 1 Hz or more on the OPX.")
        self._rate_hz, self._period = shot_rate_hz, round(1 / shot_rate_hz / CYCLE_S)
        self._periods: list[int] = []
        self._from_s = 0.0
        self.rest = self._rest_after(known_cycles)
        self.busy_s: float | None = None
        """What a round takes without its rest, once that is measured."""

    def applied(self, now_s: float) -> None:
        """The job has just been sent a new `rest`."""
        self._from_s = now_s + _SETTLING_S

    def measure(self, periods: Ints, time_s: Floats) -> None:
        """Take the cycles from one shot to the next, with the later one's time."""
        self._periods += periods[time_s > self._from_s][-_LATER_PERIODS:].tolist()
        if len(self._periods) < (_FIRST_PERIODS if self.busy_s is None else _LATER_PERIODS):
            return
        found, self._periods = np.array(self._periods), []
        period = round(np.median(found))
        steady = np.mean(np.abs(found - period) <= 2) > 0.9
        if self.busy_s is None or (steady and abs(period - self._period) > 2):
            busy = period - self.rest
            self.rest, self.busy_s = self._rest_after(busy), busy * CYCLE_S

    def _rest_after(self, busy: int) -> int:
        if self._period - busy < _LEAST_REST:
            raise InputError(
                f"loop.shot_rate: {hz(self._rate_hz)} is too high. A round of shots takes at least "
                f"{seconds(busy * CYCLE_S, 4)}, which allows {hz(0.995 / busy / CYCLE_S, 3)}."
            )
        return self._period - busy
