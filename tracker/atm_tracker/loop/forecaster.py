"""Keep the last blocks, and bring the model of the noise up to date only when it is asked."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bytes, Floats
from atm_tracker.base.grid import Grid
from atm_tracker.base.jit import kernel
from atm_tracker.config import Config
from atm_tracker.noise import layout as f
from atm_tracker.noise.forecast import Forecast
from atm_tracker.noise.learner import Expected, Learner
from atm_tracker.pulses.probe import Probe

_MAX_SHOTS, _MAX_BLOCKS = 2**16, 2**12  # that wait. Older ones are dropped unseen
_FEWEST = 128  # shots, in which the filter finds the qubit again after some were skipped


class _Waiting(NamedTuple):
    first_shot: int
    block: Block
    start: int
    stop: int
    probes: Sequence[Probe]


class Forecaster:
    """`add` costs the loop next to nothing. Any thread may call `forecast`."""

    def __init__(self, config: Config, grid: Grid) -> None:
        self._config, self._grid, self._busy = config, grid, threading.RLock()
        self._waiting = deque[_Waiting](maxlen=_MAX_BLOCKS)
        self._learner: Learner | None = None
        self._probes: Sequence[Probe] = ()
        self._next_shot = -1  # of those that the learner takes
        self.shots_per_s = self._asked_s = 0.0
        """If not 0, `forecast` takes only the last so many shots of each second."""
        self._low_hz = grid.low_hz - config.loop.carrier_hz

    def add(
        self, first_shot: int, block: Block, start: int, stop: int, probes: Sequence[Probe]
    ) -> None:
        """The shots of `block` from `start` to `stop` were played with the qubit in sight."""
        waiting = self._waiting
        waiting.append(_Waiting(first_shot, block, start, stop, probes))
        if len(block) > _MAX_SHOTS // _MAX_BLOCKS and self._busy.acquire(blocking=False):
            while len(waiting) > 1 and first_shot + len(block) - waiting[1][0] >= _MAX_SHOTS:
                waiting.popleft()
            self._busy.release()

    def forecast(self, now_s: float) -> Forecast | None:
        with self._busy:
            if self.shots_per_s:
                self._skip_all_but(max(round(self.shots_per_s * (now_s - self._asked_s)), _FEWEST))
                self._asked_s = now_s
            return learner.forecast(now_s) if (learner := self._caught_up()) else None

    def expected(self, time_s: float) -> Expected | None:
        """None while too few shots have come to do better than the controller."""
        with self._busy:
            return learner.expected(time_s) if (learner := self._caught_up()) else None

    def after_shots(self, now_s: float, shots: int, period_s: float, lag_s: float) -> Forecast:
        """See `Learner.after_shots`. There has to be a forecast."""
        with self._busy:
            learner = self._caught_up()
            assert learner
            return learner.after_shots(now_s, shots, period_s, lag_s)

    def _skip_all_but(self, shots: int) -> None:
        """To the filter, the shots that it skips are a pause."""
        waiting = self._waiting
        excess = sum(each.stop - each.start for each in waiting.copy()) - shots
        while excess > 0 and waiting:
            first = waiting.popleft()
            start = min(first.start + excess, first.stop)
            excess -= start - first.start
            if first.first_shot + first.start == self._next_shot:
                self._next_shot = first.first_shot + start
            if start < first.stop:
                waiting.appendleft(first._replace(start=start))

    def _caught_up(self) -> Learner | None:
        for _ in range(len(self._waiting)):
            first_shot, block, start, stop, probes = self._waiting.popleft()
            if self._learner is None:
                loop, tones_hz = self._config.loop, self._config.controller.tones_hz
                self._learner = Learner(probes, 1 / loop.shot_rate_hz, loop.carrier_hz, tones_hz)
            elif probes is not self._probes:
                self._learner.use_probes(probes)
            self._probes, rows = probes, np.empty((stop - start, f.SHOT_FIELDS))
            columns = block.time_s, block.carrier, block.estimates(), block.probe, block.outcome
            fresh = first_shot + start != self._next_shot
            if fresh and self._learner.shots:
                self._learner.forget_last()
            _fill(rows, start, *columns, self._low_hz, self._grid.step_hz, fresh)
            self._next_shot = first_shot + stop
            self._learner.take(rows)
            if not math.isfinite(
                self._learner.filter.mean.item(0)
            ):  # It must not end the tracking.
                self._learner = None
        return self._learner


def compile_forecast(config: Config) -> None:
    """Have numba compile or load all that a forecast needs, so that no later call waits for it."""
    forecaster, pulse = Forecaster(config, Grid(0.0, 1.0, 8)), config.pulse.probe()
    places, bits = np.zeros(1, np.int32), np.zeros(1, np.uint8)
    forecaster.add(0, Block(places, bits, bits, np.zeros(1)), 0, 1, [pulse])
    forecaster.expected(0.0)


@kernel
def _fill(
    rows: Floats,
    start: int,
    time_s: Floats,
    played: NDArray[np.int32],
    carrier: NDArray[np.int32],
    probe: Bytes,
    outcome: Bytes,
    low_hz: float,
    step_hz: float,
    fresh: bool,
) -> None:
    for index in range(len(rows)):
        row, shot = rows[index], start + index
        row[f.PLAYED] = low_hz + played[shot] * step_hz
        row[f.CARRIER] = low_hz + carrier[shot] * step_hz
        row[f.AT], row[f.PROBE], row[f.OUTCOME] = time_s[shot], probe[shot], outcome[shot]
        row[f.FRESH] = fresh and not index
