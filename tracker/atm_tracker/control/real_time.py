"""A real-time rule inside what all of them share: probe order, checks, tones and band limits."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Bytes, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.grid import MAX_TOP, Grid
from atm_tracker.base.units import parse_option
from atm_tracker.control import guard
from atm_tracker.control.auto import auto, boost
from atm_tracker.control.base import MIRROR_MASKS, Controller, Shots, State, Trace, TurnStart
from atm_tracker.control.checks import SHOT_COUNT, Checks, is_check
from atm_tracker.control.kernel import TONE_ROW, compile_idle_trace, compile_shot
from atm_tracker.control.rules import Rule
from atm_tracker.control.shot import aim, idle, update
from atm_tracker.control.tones import Tone
from atm_tracker.pulses.probe import Probe


class RealTimeController(Controller):
    """Runs `rule` as `control.shot` says. The kernel and every sequencer have to equal `shots`.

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
        self._function = guard.on_host(rule.function, len(self.registers))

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

    def kept(self, state: State) -> list[int]:
        """`persistent`, by its released name."""
        return self.persistent(state)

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

    def start_turn(self, state: State, start: TurnStart) -> State:
        """A turn is too short to excite a resonator, so each is set to the forecast's tone."""
        state = state.copy()
        private, at = state.private, self._arguments + 1
        for tone in self.tones:
            near = (z for hz, z in start.tones if abs(hz - tone.frequency_hz) < 0.05 * hz)
            private[at], private[at + 1] = tone.holding(next(near, 0j) / self.grid.step_hz)
            at += TONE_ROW
        if self.rule.function is auto:
            boost(private, start.error_widths)
        state.head["time_s"] = start.time_s
        self._place(state, start.carrier, 0 if self.scout is None else private.item(self.scout))
        return state

    @property
    def kernel(self) -> Any:
        scout = -1 if self.scout is None else self.scout
        return compile_shot(self.rule.function, len(self.registers), len(self.settings), scout)

    def shots(self, state: State, idle_periods: Iterator[int] | None = None) -> Shots:
        """`idle_periods` gives the number of those before each shot."""
        rule, settings, max_index = self._function, self.settings, self.grid.top
        mask, every, near, far = (
            self.mirror_mask,
            self.checks.every,
            self.checks.near,
            self.checks.far,
        )
        constants, scout = tuple((t.excitation, t.rotation) for t in self.tones), self.scout
        # What `update` returns is cut at these places.
        first = 3 if every else 2
        last = first + len(self.registers)
        counters = (0, state.schedule) if every else (state.schedule & SHOT_COUNT,)
        values, count = (state.carrier, *counters, *self.persistent(state)), 0
        try:
            while True:
                if idle_periods is not None:
                    for _ in range(next(idle_periods, 0)):
                        carrier, *turned = idle(values[0], max_index, values[last:], constants)
                        values, count = (carrier, *values[1:last], *turned), count + 1
                carrier, shot_count, schedule = values[0], values[1], values[2:first]
                offset = 0 if scout is None else values[first + scout]
                played, probe = aim(
                    carrier, shot_count, schedule, offset, mask, near, far, max_index
                )
                outcome = yield played, probe, carrier, is_check(schedule[0]) if every else 0
                values = update(
                    outcome,
                    carrier,
                    shot_count,
                    schedule,
                    offset,
                    mask,
                    every,
                    max_index,
                    rule,
                    values[first:last],
                    settings,
                    values[last:],
                    constants,
                )
                count += 1
        finally:
            head = state.head[0]
            head["schedule"] = values[2] if every else state.schedule & ~SHOT_COUNT | values[1]
            head["carrier"], head["played"], head["probe"] = values[0], played, probe
            head["time_s"] += count * self.period_s
            state.private[: len(self.registers)] = values[first:last]
            self._xy(state)[:] = np.reshape(values[last:], (-1, 2))

    def after_idle(self, state: State, periods: int) -> State:
        """The state after so many periods without a shot."""
        with closing(self.shots(state := state.copy(), iter([periods]))) as shots:
            next(shots)
        return state

    def trace(self, state: State, outcome: Bytes, idle_periods: Ints | None = None) -> Trace:
        """`idle_periods` are those before each shot, in a program that tells the time."""
        built_in = guard.is_built_in(self.rule.function)
        if built_in and idle_periods is None:
            return super().trace(state, outcome)
        if idle_periods is not None and len(idle_periods) != len(outcome):
            raise ValueError(f"{len(idle_periods)} idle periods for {len(outcome)} outcomes")
        state = state.copy()
        if built_in:
            loop = compile_idle_trace(self._arguments, -1 if self.scout is None else self.scout)
            given = np.array([outcome, idle_periods], np.int64)
            rows = np.empty((len(outcome), 4), np.int64)
            loop(self.kernel, state.head, state.private, *given, rows)
        else:  # Only the simulator needs a user's rule to be one that numba can compile.
            periods = None if idle_periods is None else iter(idle_periods.tolist())
            with closing(self.shots(state, periods)) as shots:
                rows = np.array([next(shots), *map(shots.send, outcome.tolist())])[:-1]
        played, probe, estimate, check = rows.T
        return Trace(played, probe.astype(np.uint8), estimate, check.astype(bool), state)

    def _xy(self, state: State) -> Ints:
        """A view of the tones' registers, one row a tone."""
        return state.private[self._arguments + 1 :].reshape(-1, TONE_ROW)[:, :2]

    def _rehearse(self) -> None:
        """Try the rule on made-up outcomes, so that a faulty one fails before the first shot."""
        name, registers, chance = self.rule.function.__name__, self.registers, random.Random(0)
        function = guard.bounded(self.rule.function)
        for up in (int(chance.random() < bias) for bias in (0.5, 1, 0.5, 0) for _ in range(64)):
            call = f"rule: {name}{(up, *registers, *self.settings)}"
            try:
                result = function(up, *registers, *self.settings)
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
