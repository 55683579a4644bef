"""A real-time rule inside what all of them share: probe order, checks, tones and band limits."""

import hashlib
import math
import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.grid import MAX_TOP, Grid
from atm_tracker.base.units import parse_option
from atm_tracker.control.base import (
    KERNEL,
    MIRROR_MASKS,
    SHOT_HEADER,
    Controller,
    Shots,
    State,
    aim,
)
from atm_tracker.control.checks import (
    Checks,
    after_check,
    after_shot,
    check_offset,
    is_check,
    is_wrong,
    next_probe,
)
from atm_tracker.control.rules import Rule
from atm_tracker.control.tones import Tone, excite, rotate
from atm_tracker.pulses.probe import Probe

_TONE_ROW = 9
"""x, y, and the constants of `excite` and `rotate`."""


class RealTimeController(Controller):
    """Runs `rule`. `shots` is the reference that the kernel and every sequencer have to equal.

    Outcome 1 means "lower" after the pulse and "raise" after its mirror: `up = outcome == probe`.
    A check that is answered rightly tells the rule nothing, and is kept from it. A wrong answer
    puts the qubit beyond the check, and so on that side of the carrier too. The rule gets it like
    any outcome, unless it is scouting. So checks hardly slow the chase after a jump.

    The rule's step excites the `tones`, and they rotate after every shot.
    A state's `private` holds the registers, the settings, the number of tones, and a row for each.
    """

    def __init__(
        self,
        rule: Rule,
        grid: Grid,
        pulse: Probe,
        order: str = "mirrored",
        *,
        checks: Checks | None = None,
        period_s: float = 0.0,
        tones: Sequence[Tone] = (),
    ) -> None:
        self.rule, self.grid, self.probes = rule, grid, (pulse, pulse.mirror())
        self.mirror_mask, self.checks, self.period_s = (
            MIRROR_MASKS[order],
            checks or Checks(),
            period_s,
        )
        self.registers = _integers(rule.registers, grid)
        self.settings = _integers(rule.settings, grid)
        self.scout = None if rule.scout is None else list(rule.registers).index(rule.scout)
        """The place among the registers of the one that holds the scouting offset."""
        self.tones = tuple(tones)
        self._arguments = len(self.registers) + len(self.settings)
        self._rehearse()

    @property
    def plays_beside(self) -> bool:
        return super().plays_beside or self.scout is not None

    def start(self, carrier: int) -> State:
        return self.state(
            carrier, self.checks.first_schedule, self.registers + (0, 0) * len(self.tones)
        )

    def state(self, carrier: int, schedule: int, registers: Sequence[int]) -> State:
        """The state of a sequencer with these variables. `registers` are as from `persistent`."""
        count = len(self.registers)
        private = [*registers[:count], *self.settings, len(self.tones)]
        for index, tone in enumerate(self.tones):
            private += [*registers[count + 2 * index :][:2], *tone.excitation, *tone.rotation]
        state = State(self.head(carrier), np.array(private, dtype=np.int64))
        state.head["schedule"] = schedule
        with closing(self.shots(state)) as shots:  # Closing it notes where the next shot goes.
            next(shots)
        return state

    def persistent(self, state: State) -> list[int]:
        """The rule's registers, then x and y of each tone.

        With the carrier and the schedule, they are all that changes in a state.
        """
        return [*state.private[: len(self.registers)].tolist(), *self._xy(state).ravel().tolist()]

    kept = persistent  # its released name

    def catch_up(self, state: State, time_s: float) -> State:
        """Rotate the tones by the time in which no shot was played, and move the carrier along."""
        pause_s = time_s - float(state.head["time_s"][0])
        if not self.tones or abs(pause_s) < self.period_s / 16:
            return state
        carrier, kept = state.carrier, self.persistent(state)[: len(self.registers)]
        for tone, (x, y) in zip(self.tones, self._xy(state).tolist(), strict=True):
            move, x, y = (0, x, y) if math.isnan(pause_s) else tone.after(x, y, pause_s)
            carrier, kept = carrier + move, [*kept, x, y]
        state = self.state(min(max(carrier, 0), self.grid.top), state.schedule, kept)
        state.head["time_s"] = time_s
        return state

    @property
    def kernel(self) -> Any:
        scout = -1 if self.scout is None else self.scout
        return _compile(self.rule.function, len(self.registers), len(self.settings), scout)

    def shots(self, state: State) -> Shots:
        function, max_index, mirror_mask = self.rule.function, self.grid.top, self.mirror_mask
        every, near, far = self.checks.every, self.checks.near, self.checks.far
        carrier, schedule, count = state.carrier, state.schedule, 0
        arguments = [0, *state.private[: self._arguments].tolist()]
        quadratures = self._xy(state).tolist()
        tones = [
            (xy, tone.excitation, tone.rotation)
            for xy, tone in zip(quadratures, self.tones, strict=True)
        ]
        returned, scout = slice(len(self.registers) + 1), self.scout
        try:
            while True:
                check, probe = is_check(schedule), next_probe(schedule, mirror_mask)
                scout_offset = 0 if scout is None else arguments[scout + 1]
                played = carrier + (check_offset(schedule, near, far) if check else scout_offset)
                if not 0 <= played <= max_index:
                    played = 0 if played < 0 else max_index
                up = 1 if (yield played, probe, carrier, check) == probe else 0
                count += 1
                if check:
                    wrong = is_wrong(schedule, up)
                    schedule = after_check(schedule, wrong, every)
                else:
                    schedule = after_shot(schedule, every)
                step = 0
                if not check or (wrong and not scout_offset):
                    arguments[0] = up
                    arguments[returned] = function(*arguments)
                    step = arguments[0]
                    carrier += step
                for xy, (limit, share, _), (first, second, shift, fraction) in tones:
                    carrier, x, y = excite(carrier, step, xy[0], xy[1], limit, share, fraction)
                    carrier, xy[0], xy[1] = rotate(carrier, x, y, first, second, shift, fraction)
                if not 0 <= carrier <= max_index:
                    carrier = 0 if carrier < 0 else max_index
        finally:
            head = state.head[0]
            head["carrier"], head["schedule"] = carrier, schedule
            head["played"], head["probe"] = played, probe
            head["time_s"] += count * self.period_s
            state.private[: self._arguments] = arguments[1:]
            self._xy(state)[:] = np.reshape(quadratures, (-1, 2))

    def _xy(self, state: State) -> Ints:
        """A view of the tones' registers, one row a tone."""
        return state.private[self._arguments + 1 :].reshape(-1, _TONE_ROW)[:, :2]

    def _rehearse(self) -> None:
        """Try the rule on made-up outcomes, so that a faulty one fails before the first shot."""
        name, registers, chance = self.rule.function.__name__, self.registers, random.Random(0)
        for up in (int(chance.random() < bias) for bias in (0.5, 1, 0.5, 0) for _ in range(64)):
            call = f"rule: {name}{(up, *registers, *self.settings)}"
            try:
                result = self.rule.function(up, *registers, *self.settings)
            except Exception as error:
                raise InputError(f"{call} raised {error!r}.") from error
            if not (
                isinstance(result, tuple)
                and len(result) == 1 + len(registers)
                and all(type(value) is int and -(2**31) <= value < 2**31 for value in result)
            ):
                raise InputError(
                    f"{call} returned {result!r}. It must return the tuple "
                    f"({', '.join(['step', *self.rule.registers])},) of 32-bit integers."
                )
            registers = result[1:]


def _integers(values: Mapping[str, int | str], grid: Grid) -> tuple[int, ...]:
    integers = []
    for name, value in values.items():
        key = f"controller.{name}"
        if isinstance(value, str):
            value = grid.to_steps(parse_option(key, value, "frequency", positive=False), key)
        if type(value) is not int or abs(value) > MAX_TOP:
            raise InputError(f"{key}: {value!r} must be a frequency, or an integer under 2^30.")
        integers.append(value)
    return tuple(integers)


@cache
def _compile(function: Callable[..., tuple[int, ...]], kept: int, settings: int, scout: int) -> Any:
    register_jitable(function)
    count = kept + settings
    # numba keys its cache on the closure's values. With this in it, an edit to a rule or to
    # anything else that the kernel calls leads to a new compilation.
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    digest = hashlib.sha256(b"".join(sources)).hexdigest()

    def step(outcome: int, head_at: Any, private_at: Any, floats: Any) -> None:
        _ = digest
        head, private = (
            numba.carray(head_at, 1, SHOT_HEADER)[0],
            numba.carray(private_at, count + 1, np.int64),
        )
        up, feeds_rule, move = 1 if outcome == head.probe else 0, True, 0
        if is_check(head.schedule):
            wrong = is_wrong(head.schedule, up)
            head.schedule = after_check(head.schedule, wrong, head.every)
            feeds_rule = wrong == 1 and (scout < 0 or private[scout] == 0)
        else:
            head.schedule = after_shot(head.schedule, head.every)
        if feeds_rule:
            result = function(up, *to_fixed_tuple(private, count))
            for index in range(kept):
                private[index] = result[index + 1]
            move = result[0]
        carrier, end = head.carrier + move, count + 1 + private[count] * _TONE_ROW
        private = numba.carray(private_at, end, np.int64)
        for at in range(count + 1, end, _TONE_ROW):
            x, y, limit, share, _, first, second, shift, fraction = private[at : at + _TONE_ROW]
            carrier, x, y = excite(carrier, move, x, y, limit, share, fraction)
            carrier, private[at], private[at + 1] = rotate(
                carrier, x, y, first, second, shift, fraction
            )
        head.carrier = min(max(carrier, 0), head.max_index)
        head.time_s += head.period_s
        aim(head, 0 if scout < 0 else private[scout])

    try:
        return numba.cfunc(KERNEL, cache=function.__module__.startswith("atm_tracker."))(step)
    except numba.core.errors.NumbaError as error:
        raise InputError(
            f"rule: {function.__name__} cannot be compiled. It may only add, subtract, shift, "
            f"mask, compare and branch on integers. numba says:\n{error}"
        ) from None
