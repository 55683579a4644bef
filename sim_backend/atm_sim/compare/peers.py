"""The published trackers that use Ramsey probes. None has a lock test or a search.

Each plays the two flanks of a fringe in turn: an even probe and, after it, its mirror. So, as with
ATM probes, `outcome == probe & 1` says that the qubit is above the carrier.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from atm_sim.config import SimSection
from atm_tracker.base.grid import Grid
from atm_tracker.control.base import KERNEL, SHOT_HEADER, Controller, State
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.response import relaxation_rates

_SIZE, _COUNT, _BALANCE = range(3)
_MEAN, _VARIANCE, _WIDENING, _OFFSET, _CONTRAST, _DECAY, _STEP_HZ, _WAITS = range(8)
_Step = Callable[[int, Any, Any, Any], None]


class _Peer(Controller):
    def __init__(
        self,
        step: _Step,
        grid: Grid,
        flanks: Sequence[RamseyPulse],
        size: int,
        floats: Sequence[float],
    ) -> None:
        self.grid = grid
        self.probes = tuple(probe for flank in flanks for probe in (flank, flank.mirror()))
        self._step, self._size, self._floats = step, size, floats

    def start(self, carrier: int) -> State:
        own = np.array([self._size, 0, 0], dtype=np.int64)
        return State(self.head(carrier), own, np.array(self._floats, dtype=np.float64))

    @property
    def kernel(self) -> Any:
        return _compiled(self._step)


def two_point(grid: Grid, flank: RamseyPulse, shots: int, gain: float) -> Controller:
    """Take `shots` shots, half on each flank, then correct by `gain` times the estimated detuning.

    The difference between the two flanks' flip probabilities is sin 2πΔτ.
    """
    steps_per_rad = gain / (2 * math.pi * flank.effective_wait_s * grid.step_hz)
    return _Peer(_two_point_step, grid, [flank], shots, [steps_per_rad])


def frequency_binary_search(
    grid: Grid, flanks: Sequence[RamseyPulse], sim: SimSection, widening_hz: float
) -> Controller:
    """Berritta et al., PRX Quantum 6, 030335: a Gaussian belief, and the wait that best halves it.

    It is told the true readout errors and T2. Its belief only narrows, so for tracking it is
    widened by `widening_hz` a shot. The wait is the nearest among `flanks`, which ascend.
    """
    waits_s = [flank.effective_wait_s for flank in flanks]
    offset, contrast = sim.false_up - sim.false_down, 1 - sim.false_up - sim.false_down
    decay_per_s = relaxation_rates(sim.t1_s, sim.t2_s)[1]
    variance = 1 / (2 * math.pi * waits_s[0]) ** 2
    floats = [0, variance, widening_hz**2, offset, contrast, decay_per_s, grid.step_hz, *waits_s]
    peer = _Peer(_binary_search_step, grid, flanks, len(flanks), floats)
    peer.reports_sigma = True
    return peer


def _two_point_step(outcome: int, head_at: Any, own_at: Any, floats: Any) -> None:
    head, own = numba.carray(head_at, 1, SHOT_HEADER)[0], numba.carray(own_at, 3, np.int64)
    own[_BALANCE] += 1 if outcome == head.probe else -1
    own[_COUNT] += 1
    head.probe ^= 1
    if own[_COUNT] == own[_SIZE]:
        step = round(floats[0] * math.asin(own[_BALANCE] / own[_SIZE]))
        head.carrier = head.played = min(max(head.carrier + step, 0), head.max_index)
        own[_COUNT] = own[_BALANCE] = 0


def _binary_search_step(outcome: int, head_at: Any, own_at: Any, floats: Any) -> None:
    head, own = numba.carray(head_at, 1, SHOT_HEADER)[0], numba.carray(own_at, 3, np.int64)
    rung, mirrored, sign = head.probe >> 1, head.probe & 1, 2 * outcome - 1
    wait_s, variance, decay = floats[_WAITS + rung], floats[_VARIANCE], floats[_DECAY]
    visible = floats[_CONTRAST] * math.exp(-wait_s * decay - 2 * (math.pi * wait_s) ** 2 * variance)
    move_hz = 2 * math.pi * sign * visible * variance * wait_s / (1 + sign * floats[_OFFSET])
    # The mean is kept as its distance from the carrier, which can only take whole steps.
    floats[_MEAN] += move_hz if mirrored else -move_hz
    step = round(floats[_MEAN] / floats[_STEP_HZ])
    floats[_MEAN] -= step * floats[_STEP_HZ]
    head.carrier = head.played = min(max(head.carrier + step, 0), head.max_index)
    floats[_VARIANCE] = variance = variance - move_hz**2 + floats[_WIDENING]
    head.sigma_hz = math.sqrt(variance)

    best_s = (math.sqrt(16 * math.pi**2 * variance + decay**2) - decay) / (
        8 * math.pi**2 * variance
    )
    rung = 0
    while rung + 1 < own[_SIZE] and floats[_WAITS + rung] * floats[_WAITS + rung + 1] < best_s**2:
        rung += 1
    head.probe = 2 * rung + 1 - mirrored


@cache
def _compiled(step: _Step) -> Any:
    return numba.cfunc(KERNEL, cache=True, error_model="numpy")(step)
