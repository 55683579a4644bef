"""Several qubits on QCoDeS instruments. One has them at a time."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress

from atm_drivers.qcodes.turns import Turns
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError, BackendGroup, Grid, OneShotBackend

_TURN_S = 0.3


class TurnTaker(OneShotBackend):
    """The part of a qubit's back end that its group deals with."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.clock = Clock()
        """Gives the time stamps, and does the waiting between two shots."""
        self._turns: Turns | None = None

    def take_turns(self, turns: Turns, opened_s: float) -> None:
        """Share the instruments, and the origin of time, with other qubits."""
        self._turns, self._opened_s, self.yields_on_mishap = turns, opened_s, True

    def now_s(self) -> float:
        return self.clock.now_s() - self._opened_s


class QcodesGroup(BackendGroup):
    """A `QcodesBackend` for each of `config.qubits`, by name. Pass it to `TrackerGroup`.

    They may have instruments in common, as one qubit plays at a time. `resources` close last.
    """

    def __init__(
        self, backends: Mapping[str, TurnTaker], resources: ExitStack | None = None
    ) -> None:
        super().__init__(backends, TurnTaker)
        first = next(iter(backends.values()))
        self._turns, self._clock, self._resources = Turns(), first.clock, resources or ExitStack()
        for backend in backends.values():
            backend.take_turns(self._turns, first._opened_s)
        self.round_s = 3 * _TURN_S * len(backends)  # with the changes between them
        self._ends_s: dict[str, float] = {}

    def turn(self, qubit: str) -> int:
        now_s = self._clock.now_s()
        over = now_s > self._ends_s.setdefault(qubit, now_s + _TURN_S)
        return 0 if over else self.backends[qubit].block_shots

    def end_round(self, shots: int) -> None:
        self._ends_s.clear()
        super().end_round(shots)

    def close(self) -> None:
        """Give the instruments back. The source returns to the user's frequency."""
        # After a fault, its message matters more than that the instruments are still away.
        with self._resources, suppress(*[BackendError] * self._turns.faulty):
            self._turns.give_back()
