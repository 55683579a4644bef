"""One shot of a real-time controller, lowered: all that a sequencer has to compute."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atm_drivers.sequencer.form import BIT, Bounds, Statement, Variable, assignments
from atm_drivers.sequencer.lowering import lower
from atm_drivers.sequencer.source import plain
from atm_tracker.control import checks, shot
from atm_tracker.control.rules import still
from atm_tracker.driver_api import Controller, InputError, RealTimeController, State

# Released programs and reports name these variables, so their spellings stay.
CARRIER, SHOT_COUNT, SCHEDULE = "carrier", "phase", "schedule"
PLAYED, PROBE, OUTCOME = "played", "probe", "outcome"
FREE = 2 * shot.DWELL
"""The bits of `SHOT_COUNT` from here up are for a sequencer that is short of registers."""


@dataclass(frozen=True, eq=False)
class Shot:
    """Run `aim`, play probe `PROBE` at `PLAYED`, put the bit into `OUTCOME`, and run `update`.

    `CARRIER` is the estimate. `OUTCOME` is 1 if the spin flipped, and `update` overwrites it.
    """

    controller: RealTimeController
    persistent: tuple[str, ...]
    """The variables that last from shot to shot. The first two are `CARRIER` and `SHOT_COUNT`."""
    aim: Sequence[Statement]
    """Sets `PLAYED` and `PROBE`, and leaves `persistent` as they are."""
    update: Sequence[Statement]
    """Reads only `persistent` and `OUTCOME`."""

    kept = property(lambda self: self.persistent)  # its released name

    @property
    def scratch(self) -> list[str]:
        """All other variables. None of them has to last from `aim` to `update`, or back."""
        assigned = (step.name for step in assignments([*self.aim, *self.update]))
        names = dict.fromkeys([PLAYED, PROBE, OUTCOME, *assigned])
        return [name for name in names if name not in self.persistent]

    def values(self, controller: Controller, state: State) -> list[int]:
        """`persistent`, for a state of this shot's controller or of one that only dwells."""
        shot_count, own = state.schedule & checks.SHOT_COUNT, self.controller
        if controller is own:
            counters = [0, state.schedule] if own.checks.every else [shot_count]
            return [state.carrier, *counters, *own.persistent(state)]
        if not dwells(controller):
            raise InputError("controller: it has to be loaded before it can run.")
        return [state.carrier, shot_count | shot.DWELL, *[0] * (len(self.persistent) - 2)]


def dwells(controller: Controller) -> bool:
    """Whether it only plays the pulse and its mirror in turn, which every `Shot` can do too."""
    if not isinstance(controller, RealTimeController) or controller.plays_beside:
        return False
    return controller.rule.function is still and controller.mirror_mask == 1


def quadratures(controller: RealTimeController) -> tuple[Variable, ...]:
    return tuple(Variable(f"tone{n}_{part}") for n in range(len(controller.tones)) for part in "xy")


def lower_shot(controller: RealTimeController, **style: bool) -> Shot:
    """`style` is `branches`, `reuse` or `flat`. See `lower` for them, and for the errors."""
    plan, max_index, scout = controller.checks, controller.grid.top, controller.scout
    registers = tuple(Variable(f"rule_{plain(name)}") for name in controller.rule.registers)
    carrier, shot_count = (
        Variable(CARRIER, Bounds(0, max_index)),
        Variable(SHOT_COUNT, Bounds(low=0)),
    )
    schedule = (Variable(SCHEDULE, Bounds(low=0)),) if plan.every else ()
    tones = quadratures(controller)
    persistent = tuple(
        variable.name for variable in (carrier, shot_count, *schedule, *registers, *tones)
    )
    shared = (
        carrier,
        shot_count,
        schedule,
        0 if scout is None else registers[scout],
        controller.mirror_mask,
    )
    rule = (controller.rule.function, registers, controller.settings)
    predicted = tones, tuple((tone.excitation, tone.rotation) for tone in controller.tones)
    aiming = (*shared, plan.near, plan.far, max_index)
    updating = (Variable(OUTCOME, BIT), *shared, plan.every, max_index, *rule, *predicted)
    aim = lower(shot.aim, aiming, (PLAYED, PROBE), kept=persistent, **style)
    update = lower(shot.update, updating, persistent, kept=(), **style)
    # The replay is compiled now, since a sequencer that plays will not wait for that.
    controller.trace(controller.start(0), np.zeros(0, np.uint8))
    return Shot(controller, persistent, aim, update)
