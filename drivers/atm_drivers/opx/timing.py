"""The shot period and the shots' times, both from the instrument's own stamps."""

import numpy as np

from atm_drivers.opx.drive import CYCLE_S
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds

LEAST_REST = 4  # cycles, which is the shortest wait
_LONGEST_PERIOD_S = 1.0
_MEASURED = 7  # periods


class Pacer:
    """QUA fixes the order of pulses, but not the time that computing takes between them.

    So the first shots rest for too long, and `rest` is then cut to give `loop.shot_rate`.
    """

    def __init__(self, shot_rate_hz: float, known_cycles: int) -> None:
        if shot_rate_hz * _LONGEST_PERIOD_S < 1:
            raise InputError(
                f"loop.shot_rate: {hz(shot_rate_hz)} must be at least 1 Hz on the OPX."
            )
        self._rate_hz, self._period = shot_rate_hz, round(1 / shot_rate_hz / CYCLE_S)
        self._periods: list[int] = []
        self._last: list[int] = []
        self.rest = self._rest_after(known_cycles)
        self.busy_s: float | None = None
        """What a shot takes without its rest, once that is measured."""

    def restart(self) -> None:
        """The next shot follows a pause."""
        self._last = []

    def measure(self, cycles: Ints) -> bool:
        """Take the stamps of consecutive shots. Returns whether `rest` has changed."""
        if self.busy_s is not None or not len(cycles):
            return False
        self._periods += np.diff([*self._last, *cycles]).tolist()
        self._last = [int(cycles[-1])]
        if len(self._periods) < _MEASURED:
            return False
        busy = round(np.median(self._periods)) - self.rest
        self.rest, self.busy_s = self._rest_after(busy), busy * CYCLE_S
        return True

    def _rest_after(self, busy: int) -> int:
        if self._period - busy < LEAST_REST:
            raise InputError(
                f"loop.shot_rate: {hz(self._rate_hz)} is too high. A shot takes at least "
                f"{seconds(busy * CYCLE_S, 4)}, which allows {hz(0.995 / busy / CYCLE_S, 3)}."
            )
        return self._period - busy


class Timeline:
    """Each job counts cycles from its own start. This puts them all on the host's clock."""

    def __init__(self) -> None:
        self._origin_s: float | None = None
        self._asked_s: float | None = None
        self._last_s = 0.0
        self.lag_s = 0.0
        """From asking for shots to the first one's time, with what the clocks have drifted."""

    def new_job(self) -> None:
        self._origin_s = None

    def asked(self, now_s: float) -> None:
        self._asked_s = now_s

    def times_s(self, cycles: Ints) -> Floats:
        if self._origin_s is None:
            first_s = max((self._asked_s or 0.0) + self.lag_s, self._last_s + CYCLE_S)
            self._origin_s = first_s - cycles[0] * CYCLE_S
        times_s = self._origin_s + cycles * CYCLE_S
        if self._asked_s is not None:
            self.lag_s, self._asked_s = float(times_s[0]) - self._asked_s, None
        self._last_s = float(times_s[-1])
        return times_s
