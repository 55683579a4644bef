"""Real-time rules. Each is written once, for the host, the simulator and a sequencer."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from atm_tracker.base.errors import InputError, nearest


@dataclass(frozen=True)
class Rule:
    """A plain function over 32-bit integers, with the values that it starts from.

    It is called once a shot as `function(up, *registers, *settings)` and returns the tuple
    `(step, *registers)`. `up` is 1 if the shot says that the qubit is above the carrier, else 0.
    The carrier then moves by `step` units of the back end's resolution, and stays in its band.

    A value is an integer, or a frequency such as "9 kHz", which is converted to those units.
    The function may add, subtract, shift, mask, compare and branch.

    `scout` names a register that holds how far above the carrier the next shot is played, in the
    same units. `up` then says whether the qubit is above that place.
    """

    function: Callable[..., tuple[int, ...]]
    registers: Mapping[str, int | str] = field(default_factory=dict)
    settings: Mapping[str, int | str] = field(default_factory=dict)
    scout: str | None = None

    def __post_init__(self) -> None:
        if not inspect.isfunction(self.function):
            raise InputError(f"rule: {self.function!r} must be a plain Python function.")
        taken = list(inspect.signature(self.function).parameters)
        expected = [*self.registers, *self.settings]
        if not taken or taken[1:] != expected:
            raise InputError(
                f"rule: {self.function.__name__}({', '.join(taken)}) must take the outcome, then "
                f"its registers, then its settings: ({', '.join(['up', *expected])})."
            )
        if self.scout is not None and self.scout not in self.registers:
            raise InputError(
                f"rule: scout={self.scout!r} must name a register. "
                f"{nearest(str(self.scout), self.registers)}"
            )


def still(up: int) -> tuple[int]:
    """Stay. The search and the calibration use this to look at one carrier."""
    return (0,)


def fixed(up: int, gain: int) -> tuple[int]:
    """Step towards the qubit by a constant gain."""
    step = gain if up else -gain
    return (step,)


def binary_search(
    up: int, gain: int, last: int, repeated: int, min_gain: int, max_gain: int
) -> tuple[int, int, int, int]:
    """Halve the gain on a reversal. Double it from the third step in one direction on."""
    if up != last:
        gain = gain >> 1
        repeated = 0
    elif repeated:
        gain = gain << 1
    else:
        repeated = 1
    if gain < min_gain:
        gain = min_gain
    if gain > max_gain:
        gain = max_gain
    step = gain if up else -gain
    return step, gain, up, repeated
