"""When and where check shots are played. A check shot's answer is known if the lock is true.

These functions keep to what a real-time rule may use, so that the host, numba and every sequencer
run the same lines. Their state is one integer, the schedule:

    bits   holds
    0-1    the ordinary shots so far, modulo 4, which choose between the pulse and its mirror
    3-9    a pseudo-random number. Its top bit plays the next check below the carrier, or above.
           The two bits under that, both set, play it near the edge, unless there is doubt
    10     whether the next check should leave the spin down, which alternates
    12-17  the doubt: up by 3 for a wrong answer to a far check, and down by 1 for a right one
    18 up  the ordinary shots left before the next check

Far checks, just beyond the edge, judge the lock. Near ones, on its flank, measure its width.
Bits 2 and 11 catch carries. A far check that is answered wrongly is asked again in the same
place, so a side that fails gets the most checks. While there is doubt, every second shot is
a check. Sides that merely took turns would keep time with some tones, and miss them altogether.
"""

from dataclasses import dataclass

from numba.extending import register_jitable

SHOT_COUNT, DRAW, NEAR, BELOW, STAYS = 3, 127 << 3, 3 << 7, 1 << 9, 1 << 10
DOUBT, WAIT = 1 << 12, 1 << 18
DOUBTS = WAIT - DOUBT
NO_CARRIES = 2**31 - 1 - 4 - 2 * STAYS
# Of all generators of 7 bits, this one follows no tone by more than a fifth of its checks, and has
# a far check on either side among any seven.
_FACTOR, _INCREMENT = 13, 107 << 3
MOST_DOUBT = 63
CALM = 2
"""Up to this doubt, checks stay sparse. So one wrong answer brings one more check at once."""
_NOT_NEAR = DOUBTS - 3 * DOUBT


@dataclass(frozen=True)
class Checks:
    """One shot in `every` is a check, or none if that is 0. Distances are in grid steps."""

    every: int = 0
    near: int = 0
    far: int = 0

    @property
    def first_schedule(self) -> int:
        """Tracking opens with dense checks, since the lock has yet to be shown."""
        return with_dense_checks(WAIT, MOST_DOUBT) if self.every else WAIT


def with_dense_checks(schedule: int, doubt: int) -> int:
    """`schedule` with at least this doubt, and with a check after the next shot."""
    return (schedule & (DOUBT - 1)) + max(schedule & DOUBTS, doubt * DOUBT) + WAIT


@register_jitable  # type: ignore[untyped-decorator]
def is_check(schedule: int) -> int:
    """1 if the next shot is a check."""
    return 1 if schedule < WAIT else 0


@register_jitable  # type: ignore[untyped-decorator]
def next_probe(schedule: int, mirror_mask: int) -> int:
    """0 for the pulse and 1 for its mirror. `mirror_mask` is the order of the ordinary shots."""
    if schedule < WAIT:  # The carry from BELOW swaps the two on that side.
        return 1 if (schedule + BELOW) & STAYS else 0
    return 1 if schedule & mirror_mask else 0


@register_jitable  # type: ignore[untyped-decorator]
def is_near(schedule: int) -> int:
    """1 if the next check is a near one."""
    return 1 if schedule & (NEAR + _NOT_NEAR) == NEAR else 0


@register_jitable  # type: ignore[untyped-decorator]
def check_offset(schedule: int, near: int, far: int) -> int:
    """How far above the carrier the next check is played."""
    distance = near if is_near(schedule) else far
    return -distance if schedule & BELOW else distance


@register_jitable  # type: ignore[untyped-decorator]
def is_wrong(schedule: int, up: int) -> int:
    """1 if a check put the qubit beyond itself, and not on the carrier's side."""
    return 1 - up if schedule & BELOW else up


@register_jitable  # type: ignore[untyped-decorator]
def after_check(schedule: int, wrong: int, every: int) -> int:
    """The schedule after a check."""
    if wrong and not is_near(schedule):
        if schedule < (MOST_DOUBT - 2) * DOUBT:
            schedule += 3 * DOUBT
    else:
        if schedule >= DOUBT and not is_near(schedule):
            schedule -= DOUBT
        schedule = (schedule & ~DRAW) + (((schedule & DRAW) * _FACTOR + _INCREMENT) & DRAW)
    wait = WAIT if schedule >= (CALM + 1) * DOUBT else (every - 1) * WAIT
    return ((schedule + STAYS) & NO_CARRIES) + wait


@register_jitable  # type: ignore[untyped-decorator]
def after_shot(schedule: int, every: int) -> int:
    """The schedule after an ordinary shot."""
    return (schedule + (1 - WAIT if every else 1)) & NO_CARRIES
