"""Several qubits on QCoDeS instruments. One has them at a time."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress

from atm_drivers.qcodes.backend import QcodesBackend
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.station import read_station
from atm_drivers.qcodes.turns import Turns
from atm_tracker.backends.group import BackendGroup
from atm_tracker.base.errors import BackendError
from atm_tracker.config import Config
from atm_tracker.config.group import errors_prefixed

_TURN_S = 0.3


class QcodesGroup(BackendGroup):
    """`resources` close last, as an instrument that one qubit opened may serve them all."""

    def __init__(self, backends: Mapping[str, QcodesBackend], resources: ExitStack) -> None:
        super().__init__(backends)
        self._members, self._resources, self._turns = backends, resources, Turns()
        self.round_s = 3 * _TURN_S * len(backends)  # with the changes between them
        self._ends_s: dict[str, float] = {}
        opened_s = time.perf_counter()
        for backend in backends.values():
            backend.take_turns(self._turns, opened_s)

    def turn(self, qubit: str) -> int:
        now_s = time.monotonic()
        over = now_s > self._ends_s.setdefault(qubit, now_s + _TURN_S)
        return 0 if over else self._members[qubit].block_shots

    def end_round(self, shots: int) -> None:
        self._ends_s.clear()
        super().end_round(shots)

    def close(self) -> None:
        """Give the instruments back. The source returns to the user's frequency."""
        # After a fault, its message matters more than that the instruments are still away.
        with self._resources, suppress(*[BackendError] * self._turns.faulty):
            self._turns.give_back()


def open_instruments(qubits: Mapping[str, Config]) -> QcodesGroup:
    with ExitStack() as resources:
        backends = {}
        for name, config in qubits.items():
            with errors_prefixed(name):
                entries = read_station(config.section(QcodesSection))
                backends[name] = QcodesBackend._open(config, entries, ExitStack())
            resources.push(backends[name]._resources.pop_all())
        return QcodesGroup(backends, resources.pop_all())
