"""The compiled twin of `control.shot`, which the simulator and the replay loop over."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from atm_tracker.base.errors import InputError
from atm_tracker.control import guard
from atm_tracker.control.base import KERNEL, SHOT_HEADER, advance_schedule, aim
from atm_tracker.control.checks import is_check, is_wrong
from atm_tracker.control.tones import excite, rotate

TONE_ROW = 9
"""x, y, and the constants of `excite` and `rotate`."""


@cache
def compile_shot(
    function: Callable[..., tuple[int, ...]], registers: int, settings: int, scout: int
) -> Any:
    """A `Controller.kernel` for this rule. `scout` is a register's place, or -1."""
    built_in, count = guard.is_built_in(function), registers + settings
    rule = register_jitable(function) if built_in else guard.compiled(function)
    digest = _digest()

    def step(outcome: int, head_at: Any, private_at: Any, floats: Any) -> None:
        _ = digest
        head = numba.carray(head_at, 1, SHOT_HEADER)[0]
        private = numba.carray(private_at, count + 1, np.int64)
        up, move = 1 if outcome == head.probe else 0, 0
        if not is_check(head.schedule) or (
            is_wrong(head.schedule, up) and (scout < 0 or private[scout] == 0)
        ):
            arguments = (up, *to_fixed_tuple(private, count))
            if built_in:
                result = rule(*arguments)
            else:
                try:
                    result = rule(*arguments)
                except Exception:  # A cfunc would print it and go on.
                    head.failed = 1
                    return
            for index in range(registers):
                private[index] = result[index + 1]
            move = result[0]
        advance_schedule(head, up)
        carrier, end = head.carrier + move, count + 1 + private[count] * TONE_ROW
        private = numba.carray(private_at, end, np.int64)
        for at in range(count + 1, end, TONE_ROW):
            x, y, limit, share, _, first, second, shift, fraction = private[at : at + TONE_ROW]
            carrier, x, y = excite(carrier, move, x, y, limit, share, fraction)
            carrier, private[at], private[at + 1] = rotate(
                carrier, x, y, first, second, shift, fraction
            )
        head.carrier = min(max(carrier, 0), head.max_index)
        head.time_s += head.period_s
        aim(head, 0 if scout < 0 else private[scout])

    try:
        return numba.cfunc(KERNEL, cache=built_in)(step)
    except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError) as error:
        raise InputError(
            f"rule: {function.__name__} cannot be compiled. It may only add, subtract, shift, "
            f"mask, compare and branch on integers. numba says:\n{error}"
        ) from None


@cache
def compile_idle_trace(count: int, scout: int) -> Any:
    """The loop of `Controller.trace`, with idle periods. The rule has `count` arguments."""
    digest = _digest()

    def trace(step: Any, heads: Any, private: Any, outcome: Any, idle: Any, rows: Any) -> None:
        _ = digest
        head, floats = heads[0], np.zeros(1)
        for shot in range(len(outcome)):
            for _period in range(idle[shot]):
                carrier = head.carrier
                for at in range(count + 1, len(private), TONE_ROW):
                    x, y, _, _, _, first, second, shift, fraction = private[at : at + TONE_ROW]
                    carrier, private[at], private[at + 1] = rotate(
                        carrier, x, y, first, second, shift, fraction
                    )
                head.carrier = min(max(carrier, 0), head.max_index)
            head.time_s += idle[shot] * head.period_s
            aim(head, 0 if scout < 0 else private[scout])
            rows[shot] = head.played, head.probe, head.carrier, is_check(head.schedule)
            step(outcome[shot], heads.ctypes, private.ctypes, floats.ctypes)

    ints, heads = numba.int64[::1], numba.from_dtype(SHOT_HEADER)[::1]
    kernel, rows = numba.types.FunctionType(KERNEL), numba.int64[:, ::1]
    return numba.njit(numba.void(kernel, heads, ints, ints, ints, rows), cache=True, nogil=True)(
        trace
    )


def _digest() -> str:
    """numba keys its cache on a closure's values. With this among them, an edit to a rule or to
    anything else that a kernel calls leads to a new compilation."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()
