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

CARRIER, PHASE, SCHEDULE = "carrier", "phase", "schedule"
PLAYED, PROBE, OUTCOME = "played", "probe", "outcome"
# `PHASE` counts shots in its two lowest bits. The bits from `FREE` up are left as they are, for a
# sequencer that is short of registers.
CARRY, DWELL, FREE = 4, 8, 16
_Constants = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


@dataclass(frozen=True, eq=False)
class Shot:
    """Run `aim`, play probe `PROBE` at `PLAYED`, put the bit into `OUTCOME`, and run `update`.

    `CARRIER` is the estimate. `OUTCOME` is 1 if the spin flipped, and `update` overwrites it.
    """

    controller: RealTimeController
    kept: tuple[str, ...]
    """The variables that last from shot to shot. The first two are `CARRIER` and `PHASE`."""
    aim: Sequence[Statement]
    """Sets `PLAYED` and `PROBE`, and leaves `kept` as they are."""
    update: Sequence[Statement]
    """Reads only `kept` and `OUTCOME`."""

    @property
    def scratch(self) -> list[str]:
        """All other variables. None of them has to last from `aim` to `update`, or back."""
        assigned = (step.name for step in assignments([*self.aim, *self.update]))
        names = dict.fromkeys([PLAYED, PROBE, OUTCOME, *assigned])
        return [name for name in names if name not in self.kept]

    def values(self, controller: Controller, state: State) -> list[int]:
        """`kept`, for a state of this shot's controller or of one that dwells at one carrier."""
        phase, own = state.schedule & checks.PHASE, self.controller
        if controller is own:
            counters = [0, state.schedule] if own.checks.every else [phase]
            return [state.carrier, *counters, *own.kept(state)]
        if not dwells(controller):
            raise InputError("controller: it has to be loaded before it can run.")
        return [state.carrier, phase | DWELL, *[0] * (len(self.kept) - 2)]


def dwells(controller: Controller) -> bool:
    """Whether it only plays the pulse and its mirror in turn, which every `Shot` can do too."""
    if not isinstance(controller, RealTimeController) or controller.plays_beside:
        return False
    return controller.rule.function is still and controller.mask == 1


def lower_shot(controller: RealTimeController, **style: bool) -> Shot:
    """`style` is `branches`, `reuse` or `flat`. See `lower` for them, and for the errors."""
    plan, top, scout = controller.checks, controller.grid.top, controller.scout
    registers = tuple(Variable(f"rule_{plain(name)}") for name in controller.rule.registers)
    carrier, phase = Variable(CARRIER, Bounds(0, top)), Variable(PHASE, Bounds(low=0))
    schedule = (Variable(SCHEDULE, Bounds(low=0)),) if plan.every else ()
    places = [Variable(f"tone{n}_{part}") for n in range(len(controller.tones)) for part in "xy"]
    kept = tuple(variable.name for variable in (carrier, phase, *schedule, *registers, *places))
    shared = (carrier, phase, schedule, 0 if scout is None else registers[scout], controller.mask)
    rule = (controller.rule.function, registers, controller.settings)
    predicted = (tuple(places), tuple((tone.drive, tone.turn) for tone in controller.tones))
    aiming = (*shared, plan.near, plan.far, top)
    updating = (Variable(OUTCOME, BIT), *shared, plan.every, top, *rule, *predicted)
    aim = lower(_aim, aiming, (PLAYED, PROBE), kept=kept, **style)
    update = lower(_update, updating, kept, kept=(), **style)
    return Shot(controller, kept, aim, update)


# What follows is never called, only lowered. It has to equal `RealTimeController.shots`, to which
# the bit-for-bit check holds it. `schedule` is empty without check shots, and then takes no
# register: `phase` counts the shots, as it does in a dwell.


def _aim(
    carrier: int,
    phase: int,
    schedule: tuple[int, ...],
    aside: int,
    mask: int,
    near: int,
    far: int,
    top: int,
) -> tuple[int, int]:
    if phase & DWELL:
        return carrier, phase & 1
    if schedule and checks.is_check(schedule[0]):
        aside = checks.check_offset(schedule[0], near, far)
    return _within(carrier + aside, top), _probe(phase, schedule, mask)


def _update(
    outcome: int,
    carrier: int,
    phase: int,
    schedule: tuple[int, ...],
    aside: int,
    mask: int,
    every: int,
    top: int,
    rule: Any,
    registers: tuple[int, ...],
    settings: tuple[int, ...],
    places: tuple[int, ...],
    constants: _Constants,
) -> tuple[int, ...]:
    if phase & DWELL:
        return carrier, phase + 1 & ~CARRY, *schedule, *registers, *places
    up, told = outcome == _probe(phase, schedule, mask), 1
    if not schedule:
        phase = phase + 1 & ~CARRY
    elif checks.is_check(schedule[0]):
        wrong = checks.is_wrong(schedule[0], up)
        schedule = (checks.after_check(schedule[0], wrong, every),)
        told = 0 if aside else wrong
    else:
        schedule = (checks.after_shot(schedule[0], every),)
    if told:
        result = rule(up, *registers, *settings)
        carrier, places = _driven(carrier + result[0], result[0], places, constants)
        registers = result[1:]
    carrier, places = _turned(carrier, places, constants)
    return _within(carrier, top), phase, *schedule, *registers, *places


def _driven(
    carrier: int, step: int, places: tuple[int, ...], constants: _Constants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.drive(carrier, step, places[0], places[1], *constants[0][0])
    carrier, others = _driven(carrier, step, places[2:], constants[1:])
    return carrier, (x, y, *others)


def _turned(
    carrier: int, places: tuple[int, ...], constants: _Constants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.turn(carrier, places[0], places[1], *constants[0][1])
    carrier, others = _turned(carrier, places[2:], constants[1:])
    return carrier, (x, y, *others)


def _probe(phase: int, schedule: tuple[int, ...], mask: int) -> int:
    return checks.next_probe(schedule[0], mask) if schedule else phase & mask != 0


def _within(carrier: int, top: int) -> int:
    if carrier < 0:
        carrier = 0
    if carrier > top:
        carrier = top
    return carrier
