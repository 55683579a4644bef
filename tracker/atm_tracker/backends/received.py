"""Check what a back end returns, before anything is judged or recorded by it."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Bytes, Floats
from atm_tracker.base.errors import BackendError
from atm_tracker.base.jit import kernel
from atm_tracker.base.units import seconds

SILENCE_S = 10.0
_AGAIN = 0.2  # of it, for a back end that has given no shot since it last fell silent
_TYPES: dict[str, np.dtype[Any]] = {
    "outcome": np.dtype(np.uint8),
    "probe": np.dtype(np.uint8),
    "carrier": np.dtype(np.int32),
    "estimate": np.dtype(np.int32),
    "time_s": np.dtype(np.float64),
    "larmor_hz": np.dtype(np.float64),
    "sigma_hz": np.dtype(np.float64),
    "check": np.dtype(bool),
}
_OPTIONAL = {"estimate", "larmor_hz", "sigma_hz", "check"}


class BlockCheck:
    """Goes through the blocks of one back end in order."""

    def __init__(self, backend: Backend, shot_rate_hz: float) -> None:
        self._backend, self._period_s = backend, 1 / shot_rate_hz
        self.last_s = -math.inf
        """The last time stamp."""
        self._silent_since_s: float | None = None
        self._silent = False

    def passed(self, block: Block, probes: int) -> Block:
        """`block`, in the types that `Block` declares. Raises `BackendError` if it is wrong."""
        block = _typed(block)
        if not len(block):
            self._note_silence()
            return block
        top = self._backend.grid.top
        places = block.carrier, block.estimates()
        if not _in_order(
            block.outcome, block.probe, *places, block.time_s, probes, top, self.last_s
        ):
            raise BackendError(self._first_wrong(block, probes, top))
        self.last_s, self._silent_since_s = block.time_s.item(-1), None
        self._silent = False
        return block

    def forget_silence(self) -> None:
        """The back end was stopped, so a wait for its shots starts anew."""
        self._silent_since_s = None

    def _note_silence(self) -> None:
        backend, now_s = self._backend, time.monotonic()
        patience_s = SILENCE_S * (_AGAIN if self._silent else 1)
        patience_s += 3 * self._period_s + backend.longest_silence_s
        if self._silent_since_s is None:
            self._silent_since_s = now_s
        elif backend.steerable and now_s - self._silent_since_s > patience_s:
            self._silent_since_s, self._silent = None, True
            raise BackendError(f"no shot came for {seconds(patience_s, 3)}")

    def _first_wrong(self, block: Block, probes: int, top: int) -> str:
        for name, most in {
            "outcome": 1,
            "probe": probes - 1,
            "carrier": top,
            "estimate": top,
        }.items():
            values = getattr(block, name)
            if values is not None and (wrong := (values < 0) | (values > most)).any():
                return _wrong(name, values, wrong, f"a whole number from 0 to {most}")
        before_s = np.append(self.last_s, block.time_s[:-1])
        wrong = ~(np.isfinite(block.time_s) & (block.time_s >= before_s))
        allowed = f"finite, and not before the last shot's {before_s[wrong.argmax()]}"
        return _wrong("time_s", block.time_s, wrong, allowed)


@kernel
def _in_order(
    outcome: Bytes,
    probe: Bytes,
    carrier: NDArray[np.int32],
    estimate: NDArray[np.int32],
    time_s: Floats,
    probes: int,
    top: int,
    last_s: float,
) -> bool:
    wrong = not (time_s[0] >= last_s and math.isfinite(time_s[0] + time_s[-1]))
    for shot in range(len(outcome)):
        wrong |= (outcome[shot] > 1) | (probe[shot] >= probes)
        wrong |= (carrier[shot] < 0) | (carrier[shot] > top)
        wrong |= (estimate[shot] < 0) | (estimate[shot] > top)
    for shot in range(len(outcome) - 1):
        wrong |= not time_s[shot + 1] >= time_s[shot]
    return not wrong


def _typed(block: Block) -> Block:
    if not isinstance(block, Block):
        raise BackendError(f"run returned a {type(block).__name__}, and has to return a Block")
    shape, converted = (np.size(block.outcome),), {}
    for name, dtype in _TYPES.items():
        given = getattr(block, name)
        if type(given) is np.ndarray and given.dtype is dtype and given.shape == shape:
            continue
        if given is not None or name not in _OPTIONAL:
            converted[name] = _converted(name, np.asarray(given), dtype, shape)
    return replace(block, **converted) if converted else block


def _converted(name: str, given: NDArray[Any], dtype: np.dtype[Any], shape: tuple[int]) -> Any:
    if given.shape != shape:
        raise BackendError(f"Block.{name} has the shape {given.shape}, for {shape[0]} outcomes")
    with np.errstate(invalid="ignore"):
        values = given.astype(dtype)
    if dtype.kind != "f" and (wrong := values != given).any():
        raise BackendError(_wrong(name, given, wrong, f"a whole number that fits {dtype}"))
    return values


def _wrong(name: str, values: NDArray[Any], wrong: NDArray[np.bool_], allowed: str) -> str:
    at = int(wrong.argmax())
    return f"Block.{name}[{at}] is {values[at]}, and has to be {allowed}"
