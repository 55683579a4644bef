"""What a sequencer computes when a user's program tells the time. `control.shot` has the scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.sequencer.form import Bounds, Statement, Variable, assignments
from atm_drivers.sequencer.lowering import lower
from atm_drivers.sequencer.shot import CARRIER, quadratures
from atm_tracker.control import shot
from atm_tracker.control.shot import MAX_TOLD as MAX_TOLD
from atm_tracker.driver_api import InputError, Ints, RealTimeController, hz, seconds

TOLD, PENDING = "told", "pending"


@dataclass(frozen=True, eq=False)
class Timekeeping:
    """Put the time into `TOLD`, and run `tell`. Then, while `PENDING` is a `period` or more, take
    one off it, count that, and run `idle`. `PENDING` lasts from call to call.

    Neither may run between a shot's `aim` and its `update`.
    """

    period: int
    unit_s: float
    """Of `period`, `TOLD` and `PENDING`."""
    tell: Sequence[Statement]
    """It leaves `TOLD` as it is. `PENDING` is negative for good after an impossible time."""
    idle: Sequence[Statement]

    @property
    def first_pending(self) -> int:
        """With this start, the tones are within half a period of the told time."""
        return self.period // 2

    @property
    def scratch(self) -> set[str]:
        """The variables that are assigned, also those that last."""
        return {step.name for step in assignments([*self.tell, *self.idle])}

    @property
    def allowed(self) -> str:
        return f"from 0 to {MAX_TOLD:,}, which is {seconds(MAX_TOLD * self.unit_s, 3)}"

    def idle_periods(self, told: ArrayLike) -> Ints:
        """What is counted in each of these times, from the program's start on."""
        counted: Ints = (self.first_pending + np.cumsum(told)) // self.period
        return np.diff(counted, prepend=0)


def lower_timekeeping(
    controller: RealTimeController, period: int, unit_s: float, **style: bool
) -> Timekeeping:
    """`style` is as for `lower_shot`."""
    if period > MAX_TOLD:
        raise InputError(
            f"loop.shot_rate: {hz(1 / (period * unit_s))} must be above "
            f"{hz(1 / (MAX_TOLD * unit_s))} in a program that tells the time."
        )
    tones, max_index = quadratures(controller), controller.grid.top
    constants = tuple((tone.excitation, tone.rotation) for tone in controller.tones)
    turning = (Variable(CARRIER, Bounds(0, max_index)), max_index, tones, constants)
    tell = lower(shot.tell, (Variable(TOLD), Variable(PENDING)), [PENDING], kept=[TOLD], **style)
    idle = lower(shot.idle, turning, [CARRIER, *(part.name for part in tones)], kept=(), **style)
    # The replay is compiled now, since a sequencer that plays will not wait for that.
    controller.trace(controller.start(0), np.zeros(0, np.uint8), np.zeros(0, np.int64))
    return Timekeeping(period, unit_s, tell, idle)
