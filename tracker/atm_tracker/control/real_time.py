"""A real-time rule inside what all of them share: the probe order and the band's limits."""

import hashlib
import marshal
import random
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from atm_tracker.base.arrays import Bytes, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.grid import MAX_TOP, Grid
from atm_tracker.base.units import parse_option
from atm_tracker.control.base import CARRIER, KERNEL, PROBE, Controller, State, Steps
from atm_tracker.control.rules import Rule
from atm_tracker.pulses.probe import Probe

# The words after the shared ones. The rule's registers, then its settings, start at REGISTERS.
PHASE, MASK, TOP, REGISTERS = 3, 4, 5, 6
MASKS = {"single": 0, "mirrored": 1, "paired": 2}


class RealTimeController(Controller):
    """Runs `rule`. A shot plays the mirror if `phase & mask`, where phase counts shots modulo 4.

    Outcome 1 means "lower" after the pulse and "raise" after its mirror: `up = outcome == probe`.
    """

    def __init__(self, rule: Rule, grid: Grid, pulse: Probe, order: str = "mirrored") -> None:
        self.rule, self.grid, self.probes = rule, grid, (pulse, pulse.mirror())
        self.mask = MASKS[order]
        self.mirrored = bool(self.mask)
        self.registers = _integers(rule.registers, grid)
        self.settings = _integers(rule.settings, grid)
        self._rehearse()

    def start(self, carrier: int) -> State:
        head = [carrier, 0, 0, 0, self.mask, self.grid.top]
        return State(np.array([*head, *self.registers, *self.settings], dtype=np.int64))

    @property
    def kernel(self) -> Any:
        return _compile(self.rule.function, len(self.registers), len(self.settings))

    def steps(self, state: State) -> Steps:
        function, kept = self.rule.function, len(self.registers)
        words = state.words.tolist()
        carrier, probe, _, phase, mask, top = words[:REGISTERS]
        arguments = [0, *words[REGISTERS:]]
        returned = slice(kept + 1)
        try:
            while True:
                arguments[0] = 1 if (yield carrier, probe) == probe else 0
                result = function(*arguments)
                carrier += result[0]
                if not 0 <= carrier <= top:
                    carrier = 0 if carrier < 0 else top
                if kept:
                    arguments[returned] = result
                phase += 1
                probe = 1 if phase & mask else 0
        finally:
            state.words[[CARRIER, PROBE, PHASE]] = carrier, probe, phase & 3
            state.words[REGISTERS:] = arguments[1:]

    def replay(self, state: State, outcome: Bytes) -> tuple[Ints, Bytes, State]:
        """The carrier and probe of each shot that gave `outcome`, and the state after the last."""
        state = state.copy()
        steps = self.steps(state)
        played = np.array([next(steps), *map(steps.send, outcome.tolist())])[:-1]
        steps.close()
        return played[:, 0], played[:, 1].astype(np.uint8), state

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
def _compile(function: Callable[..., tuple[int, ...]], kept: int, settings: int) -> Any:
    register_jitable(function)
    count = kept + settings
    # numba keys its cache on the closure's values. With this in it, an edited rule is recompiled.
    digest = hashlib.sha256(marshal.dumps(function.__code__, 2)).hexdigest()

    def step(outcome: int, words: Any, floats: Any) -> None:
        _ = digest
        values = to_fixed_tuple(numba.carray(words, REGISTERS + count)[REGISTERS:], count)
        result = function(1 if outcome == words[PROBE] else 0, *values)
        for index in range(kept):
            words[REGISTERS + index] = result[index + 1]
        words[CARRIER] = min(max(words[CARRIER] + result[0], 0), words[TOP])
        words[PHASE] = (words[PHASE] + 1) & 3
        words[PROBE] = 1 if words[PHASE] & words[MASK] else 0

    try:
        return numba.cfunc(KERNEL, cache=function.__module__.startswith("atm_tracker."))(step)
    except numba.core.errors.NumbaError as error:
        raise InputError(
            f"rule: {function.__name__} cannot be compiled. It may only add, subtract, shift, "
            f"mask, compare and branch on integers. numba says:\n{error}"
        ) from None
