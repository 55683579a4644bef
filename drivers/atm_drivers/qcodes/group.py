"""Several qubits on QCoDeS instruments. One has them at a time."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress

from atm_drivers.qcodes.turns import Turns
from atm_drivers.sequencer.clock import Clock
from atm_tracker.backends.group import BackendGroup
from atm_tracker.backends.seam import Backend
from atm_tracker.base.errors import BackendError

_TURN_S = 0.3


class QcodesGroup(BackendGroup):
    """`resources` close last, as an instrument that one qubit opened may serve them all."""

    def __init__(
        self, backends: Mapping[str, Backend], turns: Turns, clock: Clock, resources: ExitStack
    ) -> None:
        super().__init__(backends)
        self._turns, self._clock, self._resources = turns, clock, resources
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
