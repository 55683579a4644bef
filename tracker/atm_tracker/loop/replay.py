"""Make a run from the outcomes that a user's own program saved."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Bytes, Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.base import Controller, State, Trace
from atm_tracker.control.build import build_controller
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule
from atm_tracker.loop.track import track
from atm_tracker.record.run import Run

MAX_SHOTS, MAX_IDLE = 10**8, 10**10
_CHUNK = 2**16


def replay(
    config: ConfigSource,
    outcomes: ArrayLike,
    time_s: ArrayLike | None = None,
    *,
    carrier_hz: ArrayLike | None = None,
    idle_periods: ArrayLike | None = None,
    rule: Rule | None = None,
    out: str | Path | None = None,
) -> Run:
    """The run of a program that tracked with `config`, from its first tracking shot on.

    `outcomes` are 1 where the spin flipped, after `backend.invert_readout`. `time_s` defaults to
    the config's shot rate. With `carrier_hz`, the carrier before each shot or the frequency that it
    was played at, a dropped or doubled bit raises `InputError`. `out` keeps the record.
    A program that tells the time also gives `idle_periods`, the shot periods that it counted before
    each shot. They turn the tones, and count in the default of `time_s`.
    """
    config = load_config(config)
    bits = _column("outcomes", outcomes)
    if len(wrong := np.flatnonzero((bits != 0) & (bits != 1))):
        raise InputError(f"outcomes[{wrong[0]}]: {bits[wrong[0]]:g} must be 0 or 1.")
    idle = None if idle_periods is None else _idle(idle_periods, len(bits))
    backend = _Saved(config, bits.astype(np.uint8), idle, _times(time_s, len(bits), idle, config))
    if carrier_hz is not None:
        controller = build_controller(config, backend.grid, rule)
        start = backend.grid.to_carrier(config.loop.carrier_hz)
        _compare(controller, start, backend, _column("carrier_hz", carrier_hz))
    backend.evenly_spaced = time_s is None and idle is None
    return track(config, shots=len(bits), rule=rule, backend=backend, out=out)


class _Saved(Backend):
    """Plays nothing, and hands out the saved shots."""

    steerable, keeps_rate, block_shots = False, True, _CHUNK

    def __init__(self, config: Config, outcome: Bytes, idle: Ints | None, time_s: Floats) -> None:
        self.grid, self.outcome, self._time_s, self._done = config.grid(), outcome, time_s, 0
        self._idle = idle

    def trace(self, controller: Controller, state: State, these: slice) -> Trace:
        if self._idle is None:
            return controller.trace(state, self.outcome[these])
        if not isinstance(controller, RealTimeController):
            raise InputError("idle_periods: only a real-time rule counts them, and not bayes.")
        return controller.trace(state, self.outcome[these], self._idle[these])

    def load(self, controller: Controller) -> None:
        pass

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        # Short blocks, since a lock test that has given up starts anew only after the block.
        these = slice(self._done, self._done + min(shots, 1024))
        trace, self._done = self.trace(controller, state, these), these.stop
        return Block.from_trace(trace, self.outcome[these], self._time_s[these]), trace.state


def _column(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"it holds {array.dtype}")
    except ValueError as error:
        raise InputError(f"{name}: it must be an array of real numbers, but {error}.") from None
    if sum(length > 1 for length in array.shape) > 1:
        raise InputError(
            f"{name}: its shape is {array.shape}. It must have one entry a shot, in the order "
            "that they were played, as .ravel() gives for rows of consecutive shots."
        )
    if not 1 <= array.size <= MAX_SHOTS:
        raise InputError(f"{name}: it has {array.size:,} entries, and needs 1 to {MAX_SHOTS:,}.")
    if len(wrong := np.flatnonzero(~np.isfinite(array))):
        raise InputError(f"{name}[{wrong[0]}]: {array.flat[wrong[0]]} must be a finite number.")
    return array.ravel()


def _one_a_shot(name: str, values: ArrayLike, shots: int) -> Floats:
    if len(column := _column(name, values)) != shots:
        raise InputError(
            f"{name}: it has {len(column):,} entries, and outcomes has {shots:,}. They must be as "
            "many, so a shot was dropped or doubled in one of them."
        )
    return column.astype(np.float64)


def _idle(values: ArrayLike, shots: int) -> Ints:
    periods = _one_a_shot("idle_periods", values, shots)
    if len(wrong := np.flatnonzero((periods < 0) | (periods % 1 != 0))):
        raise InputError(
            f"idle_periods[{wrong[0]}]: {periods[wrong[0]]:g} must be a whole number, 0 or more. "
            "A program saves -1 once it has told a time that is negative or too long."
        )
    if periods.sum() > MAX_IDLE:
        raise InputError(
            f"idle_periods: their sum, {periods.sum():g}, can be {MAX_IDLE:g} at most."
        )
    return periods.astype(np.int64)


def _times(time_s: ArrayLike | None, shots: int, idle: Ints | None, config: Config) -> Floats:
    if time_s is None:
        periods = np.arange(shots, dtype=np.float64) + (0 if idle is None else np.cumsum(idle))
        return periods * (1 / config.loop.shot_rate_hz)
    times = _one_a_shot("time_s", time_s, shots)
    if len(early := np.flatnonzero(np.diff(times) <= 0)):
        at = early[0] + 1
        raise InputError(f"time_s[{at}]: {times[at]:g} must be after {times[at - 1]:g}.")
    return times


def _compare(controller: Controller, start: int, saved: _Saved, saved_hz: Floats) -> None:
    """Raise unless the saved carriers are all the estimates, or all the played frequencies."""
    outcome = saved.outcome
    grid, state, shots = controller.grid, controller.start(start), min(len(outcome), len(saved_hz))
    kinds = ["estimate", "played"]
    for first in range(0, shots, _CHUNK):
        these = slice(first, min(first + _CHUNK, shots))
        trace = saved.trace(controller, state, these)
        state, misses = trace.state, {}
        for kind in kinds:
            off = np.abs(grid.to_hz(getattr(trace, kind)) - saved_hz[these]) > 0.51 * grid.step_hz
            misses[kind] = int(off.argmax()) if off.any() else len(off)
        if not (kinds := [kind for kind in kinds if misses[kind] == len(trace.played)]):
            kind = max(misses, key=misses.__getitem__)
            at, due_hz = first + misses[kind], grid.to_hz(getattr(trace, kind)[misses[kind]])
            cause = "A bit was dropped, doubled or inverted shortly before, or the config differs"
            raise InputError(
                f"carrier_hz[{at}]: it is {hz(saved_hz[at], 12)}, but the outcomes lead to "
                f"{hz(due_hz, 12)}. {cause if at else 'It must be loop.carrier, in Hz'}."
            )
    if len(outcome) != len(saved_hz):
        raise InputError(
            f"carrier_hz: it has {len(saved_hz):,} entries, and outcomes has {len(outcome):,}. "
            "They must be as many, so a shot was dropped or doubled near the end."
        )
