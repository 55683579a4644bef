"""When and where check shots are played. A check shot's answer is known if the lock is true.

These functions keep to what a real-time rule may use, so that the host, numba and every sequencer
run the same lines. Their state is one integer, the schedule:

    bits   holds
    0-1    the ordinary shots so far, modulo 4, which choose between the pulse and its mirror
    3      the next check's side: 0 plays it above the carrier, 1 below
    4-5    its turn. Both set means far, on the plateau. Otherwise it is near the edge
    6      its probe
    8-13   the doubt: up by 2 for a wrong answer, down by 1 for a right one
    14 up  the ordinary shots left before the next check

Bits 2 and 7 catch carries. A right answer moves on to the other side. A wrong one is asked again
with the other probe. So the shots that should flip the spin alternate with those that should not,
and a side that fails gets the most checks. While there is doubt, every second shot is a check.
"""

from dataclasses import dataclass

from numba.extending import register_jitable

PHASE, BELOW, FAR, MIRROR, DOUBT, WAIT = 3, 1 << 3, 3 << 4, 1 << 6, 1 << 8, 1 << 14
DOUBTS = WAIT - DOUBT
NO_CARRIES = 2**31 - 1 - 4 - 128
MOST_DOUBT = 63
CALM = 6
"""Up to this doubt, checks stay sparse. Readout errors of 5 % and 30 % exceed it 15 % of the time,
and a dead readout within about ten checks."""


@dataclass(frozen=True)
class Checks:
    """One shot in `every` is a check, or none if that is 0. Distances are in grid steps."""

    every: int = 0
    near: int = 0
    far: int = 0

    @property
    def first_schedule(self) -> int:
        """Tracking opens with dense checks, since the lock has yet to be shown."""
        return hurried(WAIT, MOST_DOUBT) if self.every else WAIT


def hurried(schedule: int, doubt: int) -> int:
    """`schedule` with at least this doubt, and with a check after the next shot."""
    return (schedule & (DOUBT - 1)) + max(schedule & DOUBTS, doubt * DOUBT) + WAIT


@register_jitable  # type: ignore[untyped-decorator]
def is_check(schedule: int) -> int:
    """1 if the next shot is a check."""
    return 1 if schedule < WAIT else 0


@register_jitable  # type: ignore[untyped-decorator]
def next_probe(schedule: int, mask: int) -> int:
    """0 for the pulse and 1 for its mirror. `mask` is the order of the ordinary shots."""
    return 1 if schedule & (MIRROR if schedule < WAIT else mask) else 0


@register_jitable  # type: ignore[untyped-decorator]
def check_offset(schedule: int, near: int, far: int) -> int:
    """How far above the carrier the next check is played."""
    distance = far if schedule & FAR == FAR else near
    return -distance if schedule & BELOW else distance


@register_jitable  # type: ignore[untyped-decorator]
def is_wrong(schedule: int, up: int) -> int:
    """1 if a check put the qubit beyond itself, and not on the carrier's side."""
    return 1 - up if schedule & BELOW else up


@register_jitable  # type: ignore[untyped-decorator]
def after_check(schedule: int, wrong: int, every: int) -> int:
    """The schedule after a check."""
    if wrong:
        schedule = schedule + MIRROR
        if schedule < (MOST_DOUBT - 1) * DOUBT:
            schedule = schedule + 2 * DOUBT
    else:
        schedule = schedule + BELOW
        if schedule >= DOUBT:
            schedule = schedule - DOUBT
    wait = WAIT if schedule >= (CALM + 1) * DOUBT else (every - 1) * WAIT
    return (schedule & NO_CARRIES) + wait


@register_jitable  # type: ignore[untyped-decorator]
def after_shot(schedule: int, every: int) -> int:
    """The schedule after an ordinary shot."""
    return (schedule + (1 - WAIT if every else 1)) & NO_CARRIES
