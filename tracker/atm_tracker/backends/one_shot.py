"""The shared adapter for instruments that do one shot at a time."""

import time
from abc import abstractmethod

import numpy as np

from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import BackendError
from atm_tracker.base.grid import Grid
from atm_tracker.control.base import Controller, State

_BLOCK_S = 0.1  # a block ends after this long, so that commands and the record stay prompt
_MAX_DISCARDS = 10


class ShotDiscarded(Exception):
    """This shot's outcome is unknown, but the instruments are in step again. It is repeated."""


class OneShotBackend(Backend):
    """A back end from "set the carrier, play a probe, read a bit", with `load` for the probes."""

    block_shots = 128
    evenly_spaced = False
    any_probe = True
    yields_on_mishap = False
    """Whether a discarded shot ends the block, even an empty one, as other qubits are waiting."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._opened_s = time.perf_counter()
        self._failure: Exception | None = None
        self._discards = 0

    @abstractmethod
    def set_carrier(self, frequency_hz: float) -> None:
        """Set the carrier and let it settle."""

    @abstractmethod
    def play(self, probe: int) -> None:
        """Play `controller.probes[probe]` once."""

    @abstractmethod
    def read(self) -> int:
        """1 if the spin flipped, else 0."""

    def now_s(self) -> float:
        """The time stamp of a shot that is played now."""
        return time.perf_counter() - self._opened_s

    def next_shot_s(self) -> float | None:
        return self.now_s()

    def true_larmor_hz(self) -> float | None:
        """The Larmor frequency in the last shot, where a simulated qubit stands behind this."""
        return None

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        if self._failure is not None:
            failure, self._failure = self._failure, None
            raise failure
        state = state.copy()
        steps = controller.shots(state)
        step, set_carrier, read = steps.send, self.set_carrier, self.read
        low_hz, step_hz, reports = self.grid.low_hz, self.grid.step_hz, controller.reports_sigma
        sigma_hz, clock = state.head["sigma_hz"], state.head["time_s"]
        rows: list[tuple[tuple[int, ...], int, float, float | None, float]] = []
        notes: list[str] = []
        shot = next(steps)
        ready, deadline_s = False, self.now_s() + _BLOCK_S
        try:
            while len(rows) < shots and not (rows and rows[-1][2] > deadline_s):
                try:
                    if not ready:
                        set_carrier(low_hz + shot[0] * step_hz)
                    played, sigma = shot, sigma_hz.item() if reports else 0.0
                    more, time_s = len(rows) + 1 < shots, self.now_s()
                    if controller.reads_time:
                        clock[0] = time_s
                    self.play(shot[1])
                    outcome = read()
                    if outcome != 0 and outcome != 1:
                        raise BackendError(f"The readout gave {outcome!r}. It must give 0 or 1.")
                    # The next carrier goes out first, and the bookkeeping waits.
                    shot = step(outcome)
                    try:
                        if ready := more:
                            set_carrier(low_hz + shot[0] * step_hz)
                    finally:
                        rows.append((played, outcome, time_s, self.true_larmor_hz(), sigma))
                        self._discards = 0
                except ShotDiscarded as reason:
                    ready = False
                    notes.append(self._discard(reason))
                    if self.yields_on_mishap:
                        break
        except Exception as error:
            if not rows:
                raise
            self._failure = error  # The shots so far are good. The next call fails.
        finally:
            steps.close()
        if not rows:
            return Block.empty(tuple(notes)), state
        aimed, outcomes, times, truth, sigmas = zip(*rows, strict=True)
        carriers, probes, estimates, checks = np.array(aimed, dtype=np.int32).T.copy()
        return Block(
            carrier=carriers,
            outcome=np.array(outcomes, dtype=np.uint8),
            probe=probes.astype(np.uint8),
            time_s=np.array(times),
            larmor_hz=None if truth[0] is None else np.array(truth, dtype=np.float64),
            sigma_hz=np.array(sigmas, dtype=np.float64) if reports else None,
            notes=tuple(notes),
            estimate=estimates,
            check=checks.astype(bool),
        ), state

    def _discard(self, reason: ShotDiscarded) -> str:
        self._discards += 1
        if self._discards >= _MAX_DISCARDS:
            self._discards = 0
            raise BackendError(f"{_MAX_DISCARDS} shots in a row failed. The last: {reason}")
        return f"A shot was discarded: {reason}"
