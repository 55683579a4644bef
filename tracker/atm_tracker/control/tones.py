"""Integer resonators, which predict tones of known frequency for any real-time rule.

A tone is two registers, x and y, that rotate by its angle on every shot. The carrier follows y. The
rule's steps push both, so whatever the rule still has to follow at that frequency is learned.
`excite` and `rotate` keep to what a rule may use, so a sequencer runs them as they stand.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from numba.extending import register_jitable

LIMIT = 1 << 28
"""Of x and y before a rotation, which leaves them within three times this."""
_DROPPED = 10
"""x and y lose this many bits before they meet a factor of 12 bits, so the product fits."""


@register_jitable  # type: ignore[untyped-decorator]
def excite(
    carrier: int, step: int, x: int, y: int, limit: int, share: int, fraction: int
) -> tuple[int, int, int]:
    """Add a share of the rule's step. What exceeds `limit` is taken for a jump's, and left out.

    The loop shifts a slow tone's phase by 90° and a fast one's not at all. Pushing x and y alike
    lies halfway, so it serves both.
    """
    if step > limit:
        step = limit
    elif step < -limit:
        step = -limit
    step <<= share
    # The carrier follows y. To shift a number that may be negative would take another register.
    carrier += (((y & ((1 << fraction) - 1)) + step + LIMIT) & (2 * LIMIT - 1)) >> fraction
    carrier -= LIMIT >> fraction
    return carrier, x + step, y + step


@register_jitable  # type: ignore[untyped-decorator]
def rotate(
    carrier: int, x: int, y: int, first: int, second: int, shift: int, fraction: int
) -> tuple[int, int, int]:
    """Advance by one shot, and move the carrier with y. Two shears neither grow nor decay."""
    x = LIMIT if x > LIMIT else -LIMIT if x < -LIMIT else x
    y = LIMIT if y > LIMIT else -LIMIT if y < -LIMIT else y
    carrier -= y >> fraction
    x -= ((y >> _DROPPED) * first) >> shift
    y += ((x >> (_DROPPED + 1)) * second) >> (shift - 1)
    return carrier + (y >> fraction), x, y


@dataclass(frozen=True)
class Tone:
    """`excitation` and `rotation` are what `excite` and `rotate` take after x and y."""

    frequency_hz: float
    excitation: tuple[int, int, int]
    rotation: tuple[int, int, int, int]

    drive = property(lambda self: self.excitation)  # Their released names.
    turn = property(lambda self: self.rotation)

    def after(self, x: int, y: int, time_s: float) -> tuple[int, int, int]:
        """The carrier's move, x and y, after `time_s` without a shot."""
        first, second, shift, fraction = self.rotation
        # The shears keep x half a shot behind y, and a little larger.
        half = math.asin(math.sqrt(first * second) / 2 ** (shift + _DROPPED + 1))
        scale = math.sqrt(first / second)
        phasor = complex((x / scale - y * math.sin(half)) / math.cos(half), y)
        phasor *= cmath.rect(1, 2 * math.pi * self.frequency_hz * time_s)
        new_x, new_y = (
            min(max(round(value), -LIMIT), LIMIT)
            for value in ((phasor * cmath.rect(scale, -half)).real, phasor.imag)
        )
        return (new_y >> fraction) - (y >> fraction), new_x, new_y

    def holding(self, phasor: complex) -> tuple[int, int]:
        """x and y for a tone in grid steps, whose present value is the real part of `phasor`."""
        first, second, shift, fraction = self.rotation
        half = math.asin(math.sqrt(first * second) / 2 ** (shift + _DROPPED + 1))
        phasor *= 1j * 2**fraction
        x = (phasor * cmath.rect(math.sqrt(first / second), -half)).real
        return min(max(round(x), -LIMIT), LIMIT), min(max(round(phasor.imag), -LIMIT), LIMIT)


def resonators(frequencies_hz: Sequence[float], period_s: float, sensitivity: float) -> list[Tone]:
    """For tones up to a sixth of the shot rate, and a pulse whose S is this many grid steps."""
    tones = []
    for frequency_hz in frequencies_hz:
        shear = 2 * math.sin(math.pi * frequency_hz * period_s)
        # No rule could acquire a tone that moves by 4 S a shot, so a fast one gets finer units.
        # With four bits at least, the tones' moves together cannot overflow the carrier.
        largest = max(sensitivity, 1) * min(256, 4 / shear)
        fraction = max(math.floor(math.log2(LIMIT / largest)), 4)
        limit = min(math.ceil(sensitivity / 8), LIMIT >> (fraction + 2))
        # Each takes an eighth of a step, or a sixteenth if many would add too much noise.
        share = fraction - (3 if len(frequencies_hz) <= 4 else 4)
        mantissa, exponent = math.frexp(shear)
        rotation = *_factors(mantissa * 2**12), 12 - exponent - _DROPPED, fraction
        tones.append(Tone(frequency_hz, (limit, share, fraction), rotation))
    return tones


def _factors(mean: float) -> tuple[int, int]:
    """The two shears' product sets the frequency. Two unequal ones hit it ten times closer."""
    pairs = ((round(mean**2 / second), second) for second in range(int(mean) - 63, int(mean) + 1))
    return min(pairs, key=lambda pair: abs(pair[0] * pair[1] - mean**2))
