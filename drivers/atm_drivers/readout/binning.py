"""Check sensor values, and sort them into bins."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from atm_drivers.readout.discriminator import OVERLOAD
from atm_tracker.driver_api import Floats, InputError

MAX_VALUES = 50_000_000


def checked(values: ArrayLike, name: str, least: int, *, iq: bool = False) -> NDArray[Any]:
    """`values` as one row of at least `least` finite numbers. With `iq` they may be complex."""
    array = np.asarray(values).squeeze()
    if iq and array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind in "iuf":
        array = array[:, 0] + 1j * array[:, 1]
    kinds = "biufc" if iq else "biuf"
    if array.dtype.kind not in kinds or array.ndim != 1 or not least <= len(array) <= MAX_VALUES:
        raise InputError(
            f"{name}: must be {least} to {MAX_VALUES:,} real numbers in one row, "
            f"{'or I and Q as complex numbers or two columns, ' * iq}"
            f"not {array.dtype} of shape {array.shape}."
        )
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if len(bad := np.flatnonzero(~(np.abs(array) < OVERLOAD))):
        raise InputError(f"{name}: number {bad[0] + 1} is {array[bad[0]]:g}, which is no reading.")
    return array


def bin_edges(values: Floats) -> Floats:
    """Even bins that leave out far glitches, and hold equally many of a digitiser's levels each."""
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    margin = (high - low) / 4
    levels = np.unique(values[(low - margin <= values) & (values <= high + margin)])
    if len(levels) < 2:
        raise InputError(f"The values are constant at {levels[0]:.10g}. Is it the right column?")
    span, step = levels[-1] - levels[0], float(np.median(np.diff(levels)))
    width = step * math.ceil(span / step / np.clip(2 * math.sqrt(len(values)), 40, 200))
    count = math.floor((span + step / 2) / width) + 1
    return np.asarray(levels[0] - step / 2 + width * np.arange(count + 1))
