"""The default rule: it finds its own gain, and scouts beside the estimate before it follows a jump.

A sequencer has few registers, so two of this rule's three hold several fields each. It also takes
n cycles for a shift by n, so the fields lie where they are needed, and are changed in place. An OPX
computes both sides of each branch, and a conditional expression takes it less time than an `if`.

    gain    bits 0-17   level    the gain's logarithm above S/1024, at `OCTAVE` an octave
            bits 18-29  trend    how far the recent steps went along the last one, plus 2048
    memory  bits 0-7    rest     the part of a grid step that could not be played yet
            bits 8-9    haste    at first, the level moves faster by this many powers of two
            bit 10      rising   whether the last step was up
            bits 11-12  repeats  how often that direction has been repeated, modulo 4
            bits 13-17  score    while scouting: the evidence for a jump, in points
                        boost    otherwise: the least level. A point is half an octave
            bits 18-29  doubt    how often scouting shots mislead. Each 128 ask for a point more
"""

import math

from numba.extending import register_jitable

from atm_tracker.base.arrays import Ints
from atm_tracker.base.grid import MAX_TOP, Grid
from atm_tracker.control.rules import Rule
from atm_tracker.pulses.edge import Edge

# One unit of each field, and then its mask in the plural.
OCTAVE, TREND = 1 << 14, 1 << 18
LEVELS, OCTAVES, TRENDS = TREND - 1, TREND - OCTAVE, 4095 * TREND
HASTE, RISING, REPEAT, POINT, DOUBT = 1 << 8, 1 << 10, 1 << 11, 1 << 13, 1 << 18
RESTS, HASTES, REPEATS, POINTS, DOUBTS = HASTE - 1, 3 * HASTE, 3 * REPEAT, 31 * POINT, 4095 * DOUBT

NO_TREND, STEADY_TREND = 2048 * TREND, (2048 + 576) * TREND
FIRST_LEVEL, MAX_LEVEL = int(7.6 * OCTAVE), 9 * OCTAVE - 1  # S/5 and S/2
HIGH_LEVEL = 15 * OCTAVE // 2  # 3 S/16
FIRST_BOOST, HIGH_BOOST = 10 * OCTAVE, 8 * OCTAVE  # S and S/4
LEAST_SCORE = 5 * POINT
DOUBT_POINTS = 31 * 128 * DOUBT  # The doubt's top bits count the points that it asks for.
MAX_DOUBT = (31 - 5) * 128 * DOUBT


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
    along = up == (memory & RISING != 0)
    if scout:
        step, scout, gain, memory = _scouting(along, scout, gain, memory, leap, max_boost)
        # Keep up with a moving qubit, by the last step. The scouting distance still holds it.
        step = ((abs(scout) - nearest) & MAX_TOP) >> 2 if scout else step
        return (step if up else -step), scout, gain, memory

    if along:
        memory = (memory & ~REPEATS) + ((memory + REPEAT) & REPEATS)
    else:
        gain = (gain ^ TRENDS) + TREND  # The trend is along the last step, so its sign flips.
        memory = ((memory & ~REPEATS) + RISING) & ~REPEATS  # The sum flips RISING.
        memory = memory - POINT if memory & POINTS else memory
        # The level's low bits are as good as random, so a stage of haste lasts about 1,000 shots.
        if not gain & (511 << 3):
            memory = memory - HASTE if memory & HASTES else memory
    gain = _adapted(gain, memory)

    step = max(gain & LEVELS, memory & POINTS) + lowest
    step = ((OCTAVE + (step & (OCTAVE - 1))) << (step >> 14)) >> excess
    step = (memory & RESTS) + (step if up else -step)
    memory = (memory & ~RESTS) + (step & ((1 << fraction) - 1))
    step >>= fraction

    if memory & HIGH_BOOST:  # It is the top bit of the points.
        # Still on the way to a jump's end, so a run only says that the steps are too short.
        memory += POINT if memory & (2 * REPEAT) and memory & POINTS < max_boost else 0
    elif gain & LEVELS >= HIGH_LEVEL:
        pass  # Such steps cover a jump as soon as scouting would, and the noise allows no pause.
    elif memory & REPEATS == REPEATS:
        # A high gain means a wide error, and the scouting shot has to lie outside it.
        scout = min(nearest + (abs(step) << 2), farthest)
        scout = scout if up else -scout
        memory &= ~POINTS
    return step, scout, gain, memory


@register_jitable  # type: ignore[untyped-decorator]
def _adapted(gain: int, memory: int) -> int:
    """At the best gain a step says nothing about the next, so the trend moves the level."""
    level = ((gain & TRENDS) >> 18) - 2048
    if memory & (2 * HASTE):
        level <<= 2
    if memory & HASTE:
        level <<= 1
    level += gain & LEVELS
    if level < 0:
        level = 0
    if level > MAX_LEVEL:
        level = MAX_LEVEL
    gain = (gain & TRENDS) + level
    # The trend remembers for about as long as the loop does: twice as long at half the gain.
    if level >= 7 * OCTAVE:
        gain = level + NO_TREND
    else:
        lifetime = 7 - ((level & (7 * OCTAVE)) >> 14)
        if gain & NO_TREND:
            gain -= ((gain & (TRENDS - NO_TREND)) >> lifetime) & TRENDS
        else:
            gain += ((NO_TREND - (gain & (TRENDS - NO_TREND))) >> lifetime) & TRENDS
    # At a low gain each step tells little, so it is given less weight: 15, and 16 an octave.
    return gain + (((gain & OCTAVES) + (15 * TREND >> 8)) << 8)


@register_jitable  # type: ignore[untyped-decorator]
def _scouting(
    further: bool, scout: int, gain: int, memory: int, leap: int, max_boost: int
) -> tuple[int, int, int, int]:
    """A sequential test: a point for "further", and one off for "not so far". Below 0, give up.

    If a share p of the answers is wrong, chance reaches n points once in ((1 - p) / p)^n tries,
    and a try loses p / (1 - 2p) points on average. The doubt settles where it asks for 32 times
    that loss, less one. So false jumps are about as rare with any readout.

    A qubit that has jumped to the scouting shots answers at random, and one that has jumped less
    far says "not so far". Both need a higher gain, and no leap. So scouting also ends once the
    trend is beyond chance, and mixed answers add to the trend, which limits their number.
    """
    step = 0
    if further:
        memory += POINT
        if memory & POINTS >= LEAST_SCORE + ((memory & DOUBT_POINTS) >> 12):
            step, scout = leap, 0
            memory = (memory & ~(POINTS | REPEATS)) + min(FIRST_BOOST, max_boost)
    elif gain - ((gain & OCTAVES) << 10) >= STEADY_TREND:  # An octave asks for 64 more.
        scout, memory = 0, memory & ~POINTS
        gain = gain if gain & (4 * OCTAVE) else gain + OCTAVE  # From S/64 on it rises soon enough.
    elif memory & POINTS:
        gain += 20 * TREND
        memory += 32 * DOUBT - POINT if memory & DOUBTS < MAX_DOUBT else -POINT
    else:
        scout = 0
        memory -= DOUBT + ((memory & DOUBT_POINTS) >> 7) if memory & DOUBTS else 0
    return step, scout, gain, memory


def auto_rule(edge: Edge, grid: Grid) -> Rule:
    """The gain stays from S/1024 to S/2, and no step or scouting shot leaves the pulse's range."""
    reach = abs(edge.far_edge_hz - edge.lock_offset_hz) / edge.sensitivity_hz
    longest = min(max(2, reach / 9), reach / 2, 16)
    # S is 2^24 to 2^25 fine units, so that the smallest gain has 14 bits and a boost still fits.
    steps = min(max(edge.sensitivity_hz / grid.step_hz, 2**-4), 2**25 - 1)
    bits = 24 - math.floor(math.log2(steps))
    fraction = min(bits, 8)

    def on_grid(size: float) -> int:
        return max(round(steps * min(size, reach / 2, 16)), 1)

    return Rule(
        auto,
        # Until it knows better, it takes the noise for fast and the readout for poor.
        registers={
            "scout": 0,
            "gain": FIRST_LEVEL + NO_TREND,
            "memory": 3 * HASTE + HIGH_BOOST + 8 * 128 * DOUBT,
        },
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


def boost(private: Ints, error_widths: float) -> None:
    """Start a turn with the step that suits an error of so many S. Each reversal then shortens it.

    `private` has the rule's registers and settings, and is changed in place.
    """
    if error_widths > 0.5:
        _, _, memory, _, _, _, max_boost = private[:7].tolist()
        points = min(round(2 * math.log2(1024 * 0.6 * error_widths)) * POINT, max_boost)
        private[0], private[2] = 0, (memory & ~(POINTS | REPEATS)) + points
