"""Between a record's rows and arrays of shots, in one pass each."""

from typing import Any

import numpy as np

from atm_tracker.base.arrays import Bools, Bytes, Floats, Ints
from atm_tracker.base.jit import inlined, lean_kernel


@inlined  # A kernel would fuse the product and the sum, and so round otherwise than numpy does.
def unpack(
    first: int,
    stored: tuple[Any, Any],
    grid: tuple[float, float],
    columns: tuple[Ints, Floats, Bytes, Bytes, Bools],
) -> None:
    (carrier, flags), (low_hz, step_hz) = stored, grid
    shot, carrier_hz, outcome, probe, locked = columns
    for row in range(len(shot)):
        shot[row], carrier_hz[row] = first + row, low_hz + carrier[row] * step_hz
        outcome[row], locked[row], probe[row] = flags[row] & 1, flags[row] & 2, flags[row] >> 2


@inlined
def fill_times(shot: Ints, first: Ints, start_s: Floats, period_s: Floats, time_s: Floats) -> None:
    """`first`, `start_s` and `period_s` are the clock's rows from the one that holds `shot[0]`."""
    done = 0
    for row in range(len(first)):
        anchor, zero_s, each_s = first[row], start_s[row], period_s[row]
        stop = done if row + 1 < len(first) else len(shot)
        while stop < len(shot) and shot[stop] < first[row + 1]:
            stop += 1
        for index in range(done, stop):
            time_s[index] = zero_s + (shot[index] - anchor) * each_s
        done = stop


@lean_kernel
def pack(
    estimate: Any, outcome: Bytes, probe: Bytes, locked: Bools, carrier: Any, flags: Any
) -> None:
    for row in range(len(flags)):
        carrier[row], flags[row] = estimate[row], outcome[row] + 2 * locked[row] + 4 * probe[row]


@lean_kernel
def pack_beside(first: int, played: Any, estimate: Any, check: Bools, rows: Any) -> int:
    """A row for each check, and each shot beside its estimate. Returns their number."""
    count = 0
    for shot in range(len(check)):  # Each is written, and then kept or not, to save a branch.
        row, offset = rows[count], played[shot] - estimate[shot]
        row.shot, row.offset, row.check = first + shot, offset, check[shot]
        count += check[shot] | (offset != 0)
    return count


@lean_kernel
def pack_truth(larmor_hz: Floats, reference_hz: float, offset_hz: Any) -> None:
    for row in range(len(larmor_hz)):
        offset_hz[row] = larmor_hz[row] - reference_hz


@lean_kernel
def unpack_truth(offset_hz: Any, reference_hz: float, larmor_hz: Floats) -> None:
    for row in range(len(larmor_hz)):
        larmor_hz[row] = offset_hz[row] + reference_hz


@inlined
def unpack_beside(
    number: Any,
    offset: Any,
    was_check: Any,
    low_hz: float,
    step_hz: float,
    shot: Ints,
    played_hz: Floats,
    check: Bools,
) -> None:
    """`played_hz` comes in as the estimates."""
    for row in range(len(number)):
        at = min(number[row] - shot[0], len(shot) - 1)
        if shot[at] != number[row]:
            at = np.searchsorted(shot, number[row])
        if shot[at] == number[row]:  # The disk may have refused the shot itself.
            carrier = np.rint((played_hz[at] - low_hz) / step_hz)
            played_hz[at], check[at] = low_hz + (carrier + offset[row]) * step_hz, was_check[row]
