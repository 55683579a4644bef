"""One shot of a real-time controller. The host calls these, and each sequencer gets them lowered.

So they keep to what a rule may use, and every tuple's length is known beforehand.
`control.kernel` is their compiled twin, and the tests hold the two equal.

Without check shots `schedule` is empty, and then takes no register: the two lowest bits of
`shot_count` count the shots. They also do so in a dwell, in which the carrier stands still.

A shot takes one period. A user's program may `tell` what time passes besides. Each whole period
of that is `idle`, and the rest is carried on. So the tones follow real time with no other constants
or rounding than a shot's, and the host needs only the number of idle periods before each shot.
"""

from collections.abc import Callable

from atm_tracker.control import checks, tones

CARRY, DWELL = 4, 8
"""Bits of `shot_count`. The ones above are left as they are."""
MAX_TOLD = 2**30 - 1
"""In a sequencer's own unit of time. A period is no longer, so their sum fits 32 bits."""
ToneConstants = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
"""Each tone's `excitation` and `rotation`."""


def aim(
    carrier: int,
    shot_count: int,
    schedule: tuple[int, ...],
    scout_offset: int,
    mirror_mask: int,
    near: int,
    far: int,
    max_index: int,
) -> tuple[int, int]:
    """Where the next shot is played, and with which probe."""
    if shot_count & DWELL:
        return carrier, shot_count & 1
    if schedule and checks.is_check(schedule[0]):
        scout_offset = checks.check_offset(schedule[0], near, far)
    return _within(carrier + scout_offset, max_index), _probe(shot_count, schedule, mirror_mask)


def update(
    outcome: int,
    carrier: int,
    shot_count: int,
    schedule: tuple[int, ...],
    scout_offset: int,
    mirror_mask: int,
    every: int,
    max_index: int,
    rule: Callable[..., tuple[int, ...]],
    registers: tuple[int, ...],
    settings: tuple[int, ...],
    quadratures: tuple[int, ...],
    constants: ToneConstants,
) -> tuple[int, ...]:
    """The carrier, `shot_count`, `schedule`, `registers` and `quadratures` after an outcome.

    Outcome 1 means "lower" after the pulse and "raise" after its mirror.
    A check that is answered rightly tells the rule nothing, and is kept from it. A wrong answer
    puts the qubit beyond the check, and so on that side of the carrier too. The rule gets it like
    any outcome, unless it is scouting. So checks hardly slow the chase after a jump.
    The rule's step excites the tones, and they rotate after every shot.
    """
    if shot_count & DWELL:
        return carrier, shot_count + 1 & ~CARRY, *schedule, *registers, *quadratures
    if schedule and checks.is_check(schedule[0]):
        # `up` is found on each side, where a sequencer knows already what kind of shot it was.
        up = int(outcome == _probe(shot_count, schedule, mirror_mask))
        wrong = checks.is_wrong(schedule[0], up)
        schedule = (checks.after_check(schedule[0], wrong, every),)
        feeds_rule = 0 if scout_offset else wrong
    else:
        up, feeds_rule = int(outcome == _probe(shot_count, schedule, mirror_mask)), 1
        if schedule:
            schedule = (checks.after_shot(schedule[0], every),)
        else:
            shot_count = shot_count + 1 & ~CARRY
    if feeds_rule:
        result = rule(up, *registers, *settings)
        carrier += result[0]
        if constants:
            carrier, quadratures = _excited(carrier, result[0], quadratures, constants)
        registers = result[1:]
    if constants:
        carrier, quadratures = _rotated(carrier, quadratures, constants)
    return _within(carrier, max_index), shot_count, *schedule, *registers, *quadratures


def tell(told: int, pending: int) -> tuple[int]:
    """`pending` is the time by which the tones lag. After an impossible `told` it stays -1."""
    return (-1 if (told | pending) & ~MAX_TOLD else pending + told,)


def idle(
    carrier: int, max_index: int, quadratures: tuple[int, ...], constants: ToneConstants
) -> tuple[int, ...]:
    """The carrier and `quadratures` after a period without a shot."""
    carrier, quadratures = _rotated(carrier, quadratures, constants)
    return _within(carrier, max_index), *quadratures


def _excited(
    carrier: int, step: int, quadratures: tuple[int, ...], constants: ToneConstants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.excite(carrier, step, quadratures[0], quadratures[1], *constants[0][0])
    carrier, others = _excited(carrier, step, quadratures[2:], constants[1:])
    return carrier, (x, y, *others)


def _rotated(
    carrier: int, quadratures: tuple[int, ...], constants: ToneConstants
) -> tuple[int, tuple[int, ...]]:
    if not constants:
        return carrier, ()
    carrier, x, y = tones.rotate(carrier, quadratures[0], quadratures[1], *constants[0][1])
    carrier, others = _rotated(carrier, quadratures[2:], constants[1:])
    return carrier, (x, y, *others)


def _probe(shot_count: int, schedule: tuple[int, ...], mirror_mask: int) -> int:
    if schedule:
        return checks.next_probe(schedule[0], mirror_mask)  # type: ignore[no-any-return]
    return int(shot_count & mirror_mask != 0)


def _within(carrier: int, max_index: int) -> int:
    if carrier < 0:
        carrier = 0
    if carrier > max_index:
        carrier = max_index
    return carrier
