"""Made-up outcomes, and the bit-for-bit comparison of a sequencer's program with the Python."""

import random
from collections.abc import Iterable, Iterator, Sequence

from atm_drivers.sequencer.shot import FREE, Shot
from atm_drivers.sequencer.source import first_line
from atm_tracker.control.rules import still
from atm_tracker.driver_api import InputError, RealTimeController, Rule, RuleError, State

LENGTHS = (1, 2, 3, 29, 30, 64, 95, 470)
# The chance of "up" after a step down, and after a step up: noise, runs, zigzags, drifts.
_HABITS = ((0.5, 0.5), (0.1, 0.9), (0.9, 0.1), (1, 1), (1, 0), (0, 0), (0.7, 0.7), (0.3, 0.3))
# The share of checks that are answered rightly, in turn: the doubt drains, flickers and fills.
_RIGHT_ANSWERS, _CHECKS_A_STAGE = (1, 1, 0.8, 0.5, 0, 1, 1, 0.9), 36


class Mismatch(Exception):
    """The program does not do what the Python does."""


class MadeUpQubit:
    """Answers as noise, runs, zigzags and drifts would, and changes its habit now and then."""

    def __init__(self) -> None:
        self._chance, self._up, self._checks = random.Random(0), 0, 0
        self._habit: tuple[float, float] = _HABITS[0]
        self._pushes: list[int] = []

    def push(self, up: int) -> None:
        """Have the next few ordinary shots all point one way."""
        self._pushes = [up] * 16

    def outcome(self, played: int, probe: int, estimate: int, check: int) -> int:
        if check:
            self._checks += 1
            stage = self._checks // _CHECKS_A_STAGE % len(_RIGHT_ANSWERS)
            right = self._chance.random() < _RIGHT_ANSWERS[stage]
            return int(((played < estimate) == right) == probe)
        if self._pushes:
            return int(self._pushes.pop() == probe)
        if self._chance.random() < 1 / 40:
            self._habit = self._chance.choice(_HABITS)
        self._up = int(self._chance.random() < self._habit[self._up])
        return int(self._up == probe)


class Trial:
    """Start the program from `values`, and have `answer` stand in for the qubit `shots` times.

    `idle` are the periods before each shot, in a program that tells the time.
    """

    def __init__(
        self,
        shot: Shot,
        controller: RealTimeController,
        state: State,
        shots: int,
        qubit: MadeUpQubit | None = None,
        idle: Iterable[int] = (),
    ) -> None:
        self.controller, self.start, self.shots = controller, state, shots
        self.values = shot.values(controller, state)
        self.outcomes: list[int] = []
        self._shot, self._qubit, self._state = shot, qubit or MadeUpQubit(), state.copy()
        self._steps = controller.shots(self._state, iter(idle))
        self._next = next(self._steps)

    @property
    def expected(self) -> tuple[int, int]:
        """Where the next shot has to be played, and with which probe."""
        return self._next[:2]

    def answer(self, played: int, probe: int) -> int:
        """The outcome of the next shot, which the program plays like this."""
        if (played, probe) != self.expected:
            raise Mismatch(
                f"shot {len(self.outcomes) + 1} of a block plays probe {probe} at step {played}, "
                f"but the Python rule asks for probe {self.expected[1]} at step {self.expected[0]}"
            )
        self.outcomes.append(outcome := self._qubit.outcome(*self._next))
        try:
            self._next = self._steps.send(outcome)
        except RuleError as error:
            raise InputError(f"{error}. So it is not uploaded.") from error.__cause__
        return outcome

    def finish(self, values: Sequence[int] | None = None) -> State:
        """The state after the last shot. `values` are the program's, where they can be read."""
        self._steps.close()
        if len(self.outcomes) != self.shots:
            raise Mismatch(f"a block of {self.shots} shots plays {len(self.outcomes)}")
        if values is not None:
            found = [values[0], values[1] % FREE, *values[2:]]
            expected = self._shot.values(self.controller, self._state)
            for name, value, right in zip(self._shot.kept, found, expected, strict=True):
                if value != right:
                    raise Mismatch(
                        f"after {self.shots} shots {name} is {value}, but {right} in Python"
                    )
        return self._state


def trials(
    shot: Shot, lengths: Sequence[int] = LENGTHS, dwells_at: Iterable[int] | None = None
) -> Iterator[Trial]:
    """Blocks of each length from the middle and both ends of the band, and then dwells.

    Each has to be played before the next is taken, since that goes on from where it ended.
    """
    controller, qubit, top = shot.controller, MadeUpQubit(), shot.controller.grid.top
    dwell = RealTimeController(Rule(still), controller.grid, controller.probes[0])
    if dwells_at is None:
        dwells_at = (top >> bits for bits in range(top.bit_length()))
    series = [(controller, carrier, lengths) for carrier in (top // 2, 0, top)]
    series += [(dwell, top // 3, (5, 40)), *((dwell, carrier, (2,)) for carrier in dwells_at)]
    for running, carrier, blocks in series:
        state = running.start(carrier)
        qubit.push(int(carrier > 0))  # Against the band's limit, where it starts at one.
        for shots in blocks:
            yield (trial := Trial(shot, running, state, shots, qubit))
            state = trial.finish()


def refusal(shot: Shot, program: str, reason: Mismatch) -> InputError:
    """The error for a `program` that failed the check."""
    return first_line(shot.controller.rule.function).refusal(
        f"{program} differs from the Python rule, so it is not uploaded: {reason}. "
        "Either a value outgrows 32 bits, or the compiler is at fault"
    )
