"""The tracking shot in QUA: the lowered shot, printed through the SDK."""

import operator
import re
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

from qm import qua

from atm_drivers.opx.drive import CYCLE_S, OPERATIONS, Drive
from atm_drivers.sequencer.form import (
    LOGIC,
    Assign,
    Choice,
    Expression,
    Operation,
    Statement,
    Variable,
    is_test,
)
from atm_drivers.sequencer.shot import CARRIER, OUTCOME, PLAYED, PROBE, Shot
from atm_drivers.sequencer.timekeeping import MAX_TOLD, PENDING, TOLD, lower_timekeeping
from atm_tracker.driver_api import InputError

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul},
    **{"&": operator.and_, "|": operator.or_, "^": operator.xor},
    **{"<<": operator.lshift, ">>": operator.rshift, "and": operator.and_, "or": operator.or_},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": lambda left, right: ~(left == right)},
}


def stream_names(element: str) -> tuple[str, str]:
    """The results that hold `2 * played + outcome`, and the time stamp, of each shot."""
    stem = "atm_" + re.sub(r"\W", "_", element)
    return f"{stem}_shots", f"{stem}_times"


def idle_stream_name(element: str) -> str:
    """The result that holds the idle periods before each shot, if the program tells the time."""
    return stream_names(element)[0].removesuffix("shots") + "idle"


class Macro:
    """One qubit's variables in one QUA program. `QuaTracker.declare` makes it.

    It names no element but the drive, and never aligns or waits. So qubits can run side by side.
    """

    def __init__(
        self,
        drive: Drive,
        shot: Shot,
        values: Sequence[int],
        *,
        invert: bool,
        play: bool = True,
        timed: bool = False,
    ) -> None:
        self._drive, self._shot, self._invert, self._play = drive, shot, invert, play
        self.persistent = [qua.declare(int, value=value) for value in values]
        self.variables = dict(zip(shot.persistent, self.persistent, strict=True))
        self.variables |= {name: qua.declare(int) for name in shot.scratch}
        self._word, self._probed = qua.declare(int), False
        self._words, self._stamps = qua.declare_output_stream(), qua.declare_output_stream()
        with qua.stream_processing():
            self._words.save_all(stream_names(drive.element)[0])
            if play:
                self._stamps.save_all(stream_names(drive.element)[1])
        self._clock = None
        if timed:
            period = round(shot.controller.period_s / CYCLE_S)
            self._clock = clock = lower_timekeeping(
                shot.controller, period, CYCLE_S, branches=False
            )
            self.variables[PENDING] = qua.declare(int, value=clock.first_pending)
            new = sorted({TOLD, *clock.scratch} - self.variables.keys())
            self.variables |= {name: qua.declare(int) for name in new}
            self._idle, self._idles = qua.declare(int, value=0), qua.declare_output_stream()
            with qua.stream_processing():
                self._idles.save_all(idle_stream_name(drive.element))

    kept = property(lambda self: self.persistent)  # its released name

    @property
    def carrier(self) -> Any:
        """The estimate, as a QUA int that counts steps of `QuaTracker.grid`."""
        return self.variables[CARRIER]

    def tune(self, detuning_hz: Any = 0) -> None:
        """Put the drive at the estimate plus `detuning_hz`, a number or a QUA int."""
        if isinstance(detuning_hz, float):
            detuning_hz = round(detuning_hz)
        self._retune(self.carrier, detuning_hz if self._drive.step_hz > 0 else -detuning_hz)

    def advance(self, cycles: Any) -> None:
        """Tell that so many cycles of 4 ns have passed, and put the drive at the estimate for then.

        `cycles` is a whole number or a QUA int. Leave out the tracking shots, which count as one
        period of `loop.shot_rate` each.
        """
        if not (clock := self._clock):
            raise InputError("advance: it needs the macro from declare(timed=True).")
        if self._probed:
            raise InputError("advance: it cannot come between a probe() and its update().")
        if isinstance(cycles, Integral) and 0 <= int(cycles) <= MAX_TOLD:
            cycles = int(cycles)
        elif getattr(cycles, "dtype", None) is not int or not hasattr(cycles, "unwrapped"):
            given = type(cycles).__name__ if hasattr(cycles, "unwrapped") else repr(cycles)
            raise InputError(
                f"advance: {given} must be a QUA int, or a whole number of cycles {clock.allowed}."
            )
        pending = self.variables[PENDING]
        qua.assign(self.variables[TOLD], cycles)
        self._run(clock.tell)
        with qua.while_(pending >= clock.period):
            qua.assign(pending, pending - clock.period)
            qua.assign(self._idle, self._idle + 1)
            self._run(clock.idle)
        self.tune()

    def probe(self) -> None:
        """Play the next probe on the initialised qubit. `update` has to follow its readout."""
        self._run(self._shot.aim)
        self._probed = True
        if not self._play:
            return
        self._retune(self.variables[PLAYED])
        with qua.if_(self.variables[PROBE] == 0):
            qua.play(OPERATIONS[0], self._drive.element, timestamp_stream=self._stamps)
        with qua.else_():
            qua.play(OPERATIONS[1], self._drive.element, timestamp_stream=self._stamps)

    def update(self, flipped: Any) -> None:
        """Take the readout's QUA bool, save the shot, and leave the drive at the new estimate."""
        if not self._probed:
            raise InputError("update: each one needs a probe() before it.")
        if getattr(flipped, "dtype", None) is not bool or not hasattr(flipped, "unwrapped"):
            raise InputError(
                f"update: {type(flipped).__name__} must be a QUA bool, as in signal > threshold."
            )
        self._probed, outcome = False, self.variables[OUTCOME]
        qua.assign(outcome, qua.Cast.to_int(~flipped if self._invert else flipped))
        qua.assign(self._word, (self.variables[PLAYED] << 1) + outcome)
        qua.save(self._word, self._words)
        if self._clock:
            qua.assign(self._idle, qua.Util.cond(self.variables[PENDING] < 0, -1, self._idle))
            qua.save(self._idle, self._idles)
            qua.assign(self._idle, 0)
        self._run(self._shot.update)
        self.tune()

    def _retune(self, steps: Any, offset_hz: Any = 0) -> None:
        drive = self._drive
        steps = steps if drive.step_hz == 1 else steps * drive.step_hz
        qua.update_frequency(drive.element, steps + (drive.first_hz + offset_hz))

    def _run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            assert isinstance(statement, Assign)  # A branch would make the period uneven.
            qua.assign(self.variables[statement.name], self._integer(statement.value))

    def _integer(self, value: Expression) -> Any:
        match value:
            case Variable():
                return self.variables[value.name]
            case Choice():
                yes, no = self._integer(value.yes), self._integer(value.no)
                return qua.Util.cond(self._operation(value.test), yes, no)
            case Operation():
                result = self._operation(value)
                return qua.Cast.to_int(result) if is_test(value) else result
        return value

    def _operation(self, value: Operation) -> Any:
        """A QUA bool if it is a test, else a QUA int."""
        side: Any = self._operation if value.sign in LOGIC else self._integer
        return OPERATORS[value.sign](side(value.left), side(value.right))
