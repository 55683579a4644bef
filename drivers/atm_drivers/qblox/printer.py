"""Lines of Q1ASM: a lowered rule, and waits of any length."""

from collections.abc import Iterator, Sequence
from itertools import count

from atm_drivers.qblox.q1asm import ARITHMETIC, JUMPS, MAX_WAIT_NS, REGISTERS
from atm_drivers.sequencer.arithmetic import OPPOSITE
from atm_drivers.sequencer.form import (
    Assign,
    Branch,
    Expression,
    Operation,
    Statement,
    Variable,
    is_test,
)
from atm_tracker.driver_api import InputError

_INSTRUCTION = {sign: name for name, sign in ARITHMETIC.items()}
_JUMP = {sign: name for name, sign in JUMPS.items()}
_LONG_WAIT_NS = 60_000


class Printer:
    """For one sequencer. It hands out registers from the top, and leaves a user the low ones."""

    def __init__(self) -> None:
        self.registers: dict[str, str] = {}
        self._labels = count()

    def __getitem__(self, name: str) -> str:
        if name not in self.registers:
            if len(self.registers) == REGISTERS:
                raise InputError(
                    f"controller: the rule and its tones need more than the {REGISTERS} registers "
                    "of a sequencer. Keep fewer values from shot to shot."
                )
            self.registers[name] = f"R{REGISTERS - 1 - len(self.registers)}"
        return self.registers[name]

    def label(self, name: str) -> str:
        return f"atm_{name}{next(self._labels)}"

    def statements(self, statements: Sequence[Statement]) -> Iterator[str]:
        """They have to be flat."""
        for step in statements:
            if isinstance(step, Branch):
                yield from self._branch(step)
            elif not isinstance(value := step.value, Operation):
                yield f"move {self._word(value)},{self[step.name]}"
            elif is_test(value):
                yes, no = ([Assign(step.name, bit, step.place)] for bit in (1, 0))
                yield from self._branch(Branch(value, yes, no, step.place))
            else:
                yield from self._operation(_INSTRUCTION[value.sign], value, f",{self[step.name]}")

    def hold(self, duration_ns: int, first: str = "wait ") -> list[str]:
        """Real-time instructions that last so long, a multiple of 4 ns. `first` lacks its time."""
        if duration_ns <= MAX_WAIT_NS:
            return [f"{first}{duration_ns}"] if duration_ns else []
        whole, left_ns = divmod(duration_ns - _LONG_WAIT_NS, _LONG_WAIT_NS)
        wait = [f"wait {_LONG_WAIT_NS}"]
        middle = self.loop(whole, "waits", wait) if whole > 3 else wait * whole
        return [f"{first}{_LONG_WAIT_NS}", *middle, *self.hold(left_ns)]

    def loop(self, times: int | None, counter: str, body: Sequence[str]) -> list[str]:
        """With no `times`, the counter has been set before."""
        if times in (0, 1):
            return list(body) * (times or 0)
        label, register = self.label(counter), self[counter]
        setting = [] if times is None else [f"move {times},{register}"]
        return [*setting, f"{label}:", *body, f"sub {register},1,{register}", f"jnz @{label}"]

    def _branch(self, step: Branch) -> Iterator[str]:
        other, end = self.label("else"), self.label("end")
        yield from self._operation("cmp", step.test, "")
        yield f"{_JUMP[OPPOSITE[step.test.sign]]} @{other if step.no else end}"
        yield from self.statements(step.yes)
        if step.no:
            yield from (f"jmp @{end}", f"{other}:", *self.statements(step.no))
        yield from (f"{end}:", "nop")  # Another label may follow, and each needs an instruction.

    def _operation(self, name: str, value: Operation, target: str) -> Iterator[str]:
        first = self._word(value.left)
        if isinstance(value.left, int):
            yield f"move {first},{self['constant']}"
            first = self["constant"]
        yield f"{name} {first},{self._word(value.right)}{target}"

    def _word(self, value: Expression) -> str:
        assert isinstance(value, int | Variable)
        return self[value.name] if isinstance(value, Variable) else str(int(value))
