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


def auto(
    up: int,
    level: int,
    trend: int,
    run: int,
    boost: int,
    rest: int,
    lowest: int,
    max_boost: int,
    fraction: int,
    one: int,
) -> tuple[int, int, int, int, int, int]:
    """Find the best gain from the steps themselves, and sprint after a jump.

    At the best gain a step says nothing about the next. So the gain rises when a step agrees with
    the `trend` of those before, and falls when it does not. A long run one way is a jump: `boost`
    then doubles with each step, and dies away over the reversals that follow.

    `level` is the gain's logarithm above its lower limit, at 16384 an octave, over nine octaves.
    `run` is twice the length of the present run, plus its direction. Sizes are in fine units, of
    which `one` = 2^`fraction` make a grid step, and `rest` carries what the grid cannot play.
    `trend` and `rest` are measured along the last direction, so a reversal reflects them.
    """
    if up != run & 1:
        run = up
        trend = -trend
        rest = one - 1 - rest
        boost = (boost >> 1) + (boost >> 2)
    if run < 32:
        run = run + 2

    level = level + trend
    if level < 0:
        level = 0
    if level > 147455:
        level = 147455
    # The trend remembers for about as long as the loop does: twice as long at half the gain.
    step = level >> 14
    if step >= 7:
        trend = 0
    elif trend > 0:
        trend = trend - (trend >> (7 - step))
    else:
        trend = trend + (-trend >> (7 - step))
    # At a low gain each step tells little, so it is given less weight.
    trend = trend + 8 + (step << 4)

    step = level + lowest
    step = (16384 + (step & 16383)) << (step >> 14)
    # Chance runs are shorter at a high gain, so 7 steps show a jump there, and 11 at the lowest.
    # Within a sprint, 5 steps show that it was cut short by a readout error.
    needed = 22 - ((level >> 14) << 1)
    if needed < 14:
        needed = 14
    if boost > max_boost >> 1:
        needed = 10
    if run >= needed:
        boost = (boost if boost > step else step) << 1
    if boost > max_boost:
        boost = max_boost
    if boost > step:
        step = boost
    else:
        boost = 0

    rest = rest + step
    step = rest >> fraction
    rest = rest & (one - 1)
    step = step if up else -step
    return step, level, trend, run, boost, rest
