"""One shot of a real-time controller, lowered: all that a sequencer has to compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from atm_drivers.sequencer.form import BIT, Bounds, Statement, Variable, assignments
from atm_drivers.sequencer.lowering import lower
from atm_drivers.sequencer.source import plain
from atm_tracker.base.errors import InputError
from atm_tracker.control import real_time
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import still

CARRIER, PHASE, PLAYED, PROBE, OUTCOME = "carrier", "phase", "played", "probe", "outcome"
# `PHASE` counts shots in its two lowest bits. The bits from `FREE` up are left as they are, for a
# sequencer that is short of registers.
CARRY, DWELL, FREE = 4, 8, 16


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
        words = state.words.tolist()
        if controller is self.controller:
            registers = words[real_time.REGISTERS :][: len(self.kept) - 2]
            return [state.carrier, words[real_time.PHASE], *registers]
        if not dwells(controller):
            raise InputError("controller: it has to be loaded before it can run.")
        return [state.carrier, words[real_time.PHASE] | DWELL, *[0] * (len(self.kept) - 2)]


def dwells(controller: Controller) -> bool:
    """Whether it only plays the pulse and its mirror in turn, which every `Shot` can do too."""
    if not isinstance(controller, RealTimeController):
        return False
    return controller.rule.function is still and controller.mask == 1


def lower_shot(controller: RealTimeController, *, branches: bool = True) -> Shot:
    """Raises `InputError`, with the line and the reason, for what no sequencer can do."""
    names = [f"rule_{plain(name)}" for name in controller.rule.registers]
    kept, top = (CARRIER, PHASE, *names), controller.grid.top
    carrier, phase = Variable(CARRIER, Bounds(0, top)), Variable(PHASE, Bounds(low=0))
    aim = lower(
        _aim, (carrier, phase, controller.mask), (PLAYED, PROBE), kept=kept, branches=branches
    )
    state = (Variable(OUTCOME, BIT), carrier, phase, tuple(map(Variable, names)))
    fixed = (controller.mask, top, controller.rule.function, controller.settings)
    update = lower(_update, (*state, *fixed), kept, branches=branches)
    return Shot(controller, kept, aim, update)


def _aim(carrier: int, phase: int, mask: int) -> tuple[int, int]:
    return carrier, phase & (1 if phase & DWELL else mask) != 0


def _update(
    outcome: int,
    carrier: int,
    phase: int,
    registers: tuple[int, ...],
    mask: int,
    top: int,
    rule: Any,
    settings: tuple[int, ...],
) -> tuple[int, ...]:
    if not phase & DWELL:
        result = rule(outcome == (phase & mask != 0), *registers, *settings)
        carrier, registers = carrier + result[0], result[1:]
        if carrier < 0:
            carrier = 0
        if carrier > top:
            carrier = top
    return carrier, phase + 1 & ~CARRY, *registers
