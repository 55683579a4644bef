"""The default rule: it finds its own gain, and scouts beside the estimate before it follows a jump.

A sequencer has few registers, so two of this rule's three hold several fields each:

    gain    bits 0-11   trend    how far the recent steps went along the last one, plus 2048
            bits 12-29  level    the gain's logarithm above S/1024, at `OCTAVE` an octave
    memory  bit 0       last     the last step's direction: 1 for up
            bits 1-2    repeats  how often that direction has been repeated, modulo 4
            bits 3-7    score    while scouting: the evidence for a jump
                        boost    otherwise: the least step, in half octaves above S/1024
            bits 8-19   doubt    how often scouting shots mislead. Each 128 ask for a point more
            bits 20-29  rest     the part of a grid step that could not be played yet
"""

import math

from numba.extending import register_jitable

from atm_tracker.base.grid import Grid
from atm_tracker.control.rules import Rule
from atm_tracker.pulses.edge import Edge

OCTAVE = 1 << 14
MAX_LEVEL = 9 * OCTAVE - 1
# One unit of each field of `memory`, and the field's mask. Score and boost count in points.
REPEAT, POINT, DOUBT, REST = 1 << 1, 1 << 3, 1 << 8, 1 << 20
REPEATS, POINTS, DOUBTS = POINT - REPEAT, DOUBT - POINT, REST - DOUBT
LEAST_SCORE = 5
MAX_DOUBT = (31 - LEAST_SCORE) * 128 * DOUBT
FIRST_BOOST = 20 * POINT  # S
HIGH_BOOST = 16 * POINT  # S/4


def auto(
    up: int,
    scout: int,
    gain: int,
    memory: int,
    nearest: int,
    farthest: int,
    leap: int,
    max_boost: int,
    lowest: int,
    excess: int,
    fraction: int,
) -> tuple[int, int, int, int]:
    """Step by a gain that adapts. After four steps one way, scout that way for a jump.

    Sizes are in fine units. Without their `excess` lowest bits, 2^`fraction` make a grid step.
    """
    if scout:
        step, scout, memory = _scouting(up, scout, memory, leap, max_boost)
        return step, scout, gain, memory

    if up == memory & 1:
        memory = (memory & ~REPEATS) + ((memory + REPEAT) & REPEATS)
    else:
        gain += 4096 - ((gain & 4095) << 1)  # The trend is measured along the last step.
        memory = (memory & -POINT) + up
        if memory & POINTS:
            memory -= POINT
    gain = _adapted(gain)

    step = max(gain >> 12, (memory & POINTS) << 10) + lowest
    step = ((OCTAVE + (step & (OCTAVE - 1))) << (step >> 14)) >> excess
    step = (memory >> 20) + (step if up else -step)
    memory &= REST - 1
    memory += (step & ((1 << fraction) - 1)) << 20
    step >>= fraction

    if memory & POINTS >= HIGH_BOOST:
        # Still on the way to a jump's end, so a run only says that the steps are too short.
        if memory & (2 * REPEAT) and memory & POINTS < max_boost:
            memory += POINT
    elif memory & REPEATS == REPEATS:
        # A high gain means a wide error, and the scouting shot has to lie outside it.
        scout = min(nearest + (abs(step) << 2), farthest)
        scout = scout if up else -scout
        memory &= ~POINTS
    return step, scout, gain, memory


@register_jitable  # type: ignore[untyped-decorator]
def _adapted(gain: int) -> int:
    """At the best gain a step says nothing about the next, so the trend moves the level."""
    trend = (gain & 4095) - 2048
    gain = min(max((gain >> 12) + trend, 0), MAX_LEVEL)
    # The trend remembers for about as long as the loop does: twice as long at half the gain.
    if gain >= 7 * OCTAVE:
        trend = 0
    elif trend > 0:
        trend -= trend >> (7 - (gain >> 14))
    else:
        trend += -trend >> (7 - (gain >> 14))
    # At a low gain each step tells little, so it is given less weight.
    trend += 8 + ((gain >> 14) << 4)
    return (gain << 12) + 2048 + trend


@register_jitable  # type: ignore[untyped-decorator]
def _scouting(up: int, scout: int, memory: int, leap: int, max_boost: int) -> tuple[int, int, int]:
    """A sequential test: a point for "further", and one off for "not so far". Below 0, give up.

    If a share p of the answers is wrong, chance reaches n points once in ((1 - p) / p)^n tries,
    and a try loses p / (1 - 2p) points on average. `doubt` settles at 32 × 128 times that loss,
    less 128, which keeps false jumps near one in 10^7 tries for p up to a third.
    """
    step = 0
    if up == memory & 1:
        memory += POINT
        if memory & POINTS >= (LEAST_SCORE + ((memory & DOUBTS) >> 15)) << 3:
            step, scout = (leap if up else -leap), 0
            memory = (memory & ~(POINTS | REPEATS)) + min(FIRST_BOOST, max_boost)
    elif memory & POINTS:
        memory -= POINT
        if memory & DOUBTS < MAX_DOUBT:
            memory += 32 * DOUBT
    else:
        scout = 0
        if memory & DOUBTS:
            memory -= (1 + ((memory & DOUBTS) >> 15)) << 8
    return step, scout, memory


def auto_rule(edge: Edge, grid: Grid) -> Rule:
    """The gain starts at S/64, and stays from S/1024 to S/2. Nothing leaves the pulse's range."""
    reach = abs(edge.far_edge_hz - edge.lock_offset_hz) / edge.sensitivity_hz
    longest = min(max(2, reach / 9), reach / 2, 16)
    # S is 2^24 to 2^25 fine units, so that the smallest gain has 14 bits and a boost still fits.
    steps = min(max(edge.sensitivity_hz / grid.step_hz, 2**-4), 2**25 - 1)
    bits = 24 - math.floor(math.log2(steps))
    fraction = min(bits, 10)

    def on_grid(size: float) -> int:
        return max(round(steps * min(size, reach / 2, 16)), 1)

    return Rule(
        auto,
        # Until it knows better, it takes the readout for a poor one.
        registers={"scout": 0, "gain": (4 * OCTAVE << 12) + 2048, "memory": 8 * 128 * DOUBT},
        settings={
            "nearest": on_grid(0.875),
            "farthest": on_grid(3),
            "leap": on_grid(1.5),
            "max_boost": math.floor(2 * math.log2(1024 * longest)) * POINT,
            "lowest": int(steps * 2**bits / 1024) - OCTAVE,
            "excess": bits - fraction,
            "fraction": fraction,
        },
        scout="scout",
    )
