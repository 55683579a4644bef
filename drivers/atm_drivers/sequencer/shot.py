"""One shot of a real-time controller, lowered: all that a sequencer has to compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from atm_drivers.sequencer.form import BIT, Bounds, Statement, Variable, assignments
from atm_drivers.sequencer.lowering import lower
from atm_drivers.sequencer.source import plain
from atm_tracker.base.errors import InputError
from atm_tracker.control import checks, tones
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import still

# Released programs and reports name these variables, so their spellings stay.
CARRIER, SHOT_COUNT, SCHEDULE = "carrier", "phase", "schedule"
PLAYED, PROBE, OUTCOME = "played", "probe", "outcome"
# `SHOT_COUNT` counts shots in its two lowest bits. The bits from `FREE` up are left as they are,
# for a sequencer that is short of registers.
CARRY, DWELL, FREE = 4, 8, 16
_Constants = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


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
        return [state.carrier, shot_count | DWELL, *[0] * (len(self.persistent) - 2)]


def dwells(controller: Controller) -> bool:
    """Whether it only plays the pulse and its mirror in turn, which every `Shot` can do too."""
    if not isinstance(controller, RealTimeController) or controller.plays_beside:
        return False
    return controller.rule.function is still and controller.mirror_mask == 1


def lower_shot(controller: RealTimeController, **style: bool) -> Shot:
    """`style` is `branches`, `reuse` or `flat`. See `lower` for them, and for the errors."""
    plan, max_index, scout = controller.checks, controller.grid.top, controller.scout
    registers = tuple(Variable(f"rule_{plain(name)}") for name in controller.rule.registers)
    carrier, shot_count = (
        Variable(CARRIER, Bounds(0, max_index)),
        Variable(SHOT_COUNT, Bounds(low=0)),
    )
    schedule = (Variable(SCHEDULE, Bounds(low=0)),) if plan.every else ()
    quadratures = [
        Variable(f"tone{n}_{part}") for n in range(len(controller.tones)) for part in "xy"
    ]
    persistent = tuple(
        variable.name for variable in (carrier, shot_count, *schedule, *registers, *quadratures)
    )
    shared = (
        carrier,
        shot_count,
        schedule,
        0 if scout is None else registers[scout],
        controller.mirror_mask,
    )
    rule = (controller.rule.function, registers, controller.settings)
    predicted = (
        tuple(quadratures),
        tuple((tone.excitation, tone.rotation) for tone in controller.tones),
    )
    aiming = (*shared, plan.near, plan.far, max_index)
    updating = (Variable(OUTCOME, BIT), *shared, plan.every, max_index, *rule, *predicted)
    aim = lower(_aim, aiming, (PLAYED, PROBE), kept=persistent, **style)
    update = lower(_update, updating, persistent, kept=(), **style)
    return Shot(controller, persistent, aim, update)


# What follows is never called, only lowered. It has to equal `RealTimeController.shots`, to which
# the bit-for-bit check holds it. `schedule` is empty without check shots, and then takes no
# register: `shot_count` counts the shots, as it does in a dwell.


def _aim(
    carrier: int,
    shot_count: int,
    schedule: tuple[int, ...],
    scout_offset: int,
    mirror_mask: int,
    near: int,
    far: int,
    max_index: int,
) -> tuple[int, int]:
    if shot_count & DWELL:
        return carrier, shot_count & 1
    if schedule and checks.is_check(schedule[0]):
        scout_offset = checks.check_offset(schedule[0], near, far)
    return _within(carrier + scout_offset, max_index), _probe(shot_count, schedule, mirror_mask)


def _update(
    outcome: int,
    carrier: int,
    shot_count: int,
    schedule: tuple[int, ...],
    scout_offset: int,
    mirror_mask: int,
    every: int,
    max_index: int,
    rule: Any,
    registers: tuple[int, ...],
    settings: tuple[int, ...],
    quadratures: tuple[int, ...],
    constants: _Constants,
) -> tuple[int, ...]:
    if shot_count & DWELL:
        return carrier, shot_count + 1 & ~CARRY, *schedule, *registers, *quadratures
    up, feeds_rule = outcome == _probe(shot_count, schedule, mirror_mask), 1
    if not schedule:
        shot_count = shot_count + 1 & ~CARRY
    elif checks.is_check(schedule[0]):
        wrong = checks.is_wrong(schedule[0], up)
        schedule = (checks.after_check(schedule[0], wrong, every),)
        feeds_rule = 0 if scout_offset else wrong
    else:
        schedule = (checks.after_shot(schedule[0], every),)
    if feeds_rule:
        result = rule(up, *registers, *settings)
        carrier, quadratures = _excited(carrier + result[0], result[0], quadratures, constants)
        registers = result[1:]
    carrier, quadratures = _rotated(carrier, quadratures, constants)
    return _within(carrier, max_index), shot_count, *schedule, *registers, *quadratures


def _excited(
    carrier: int, step: int, quadratures: tuple[int, ...], constants: _Constants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.excite(carrier, step, quadratures[0], quadratures[1], *constants[0][0])
    carrier, others = _excited(carrier, step, quadratures[2:], constants[1:])
    return carrier, (x, y, *others)


def _rotated(
    carrier: int, quadratures: tuple[int, ...], constants: _Constants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.rotate(carrier, quadratures[0], quadratures[1], *constants[0][1])
    carrier, others = _rotated(carrier, quadratures[2:], constants[1:])
    return carrier, (x, y, *others)


def _probe(shot_count: int, schedule: tuple[int, ...], mirror_mask: int) -> int:
    return (
        checks.next_probe(schedule[0], mirror_mask) if schedule else shot_count & mirror_mask != 0
    )


def _within(carrier: int, max_index: int) -> int:
    if carrier < 0:
        carrier = 0
    if carrier > max_index:
        carrier = max_index
    return carrier
