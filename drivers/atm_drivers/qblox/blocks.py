"""Finite blocks of shots. A cluster has one `wait_sync`, so all qubits start together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from atm_drivers.qblox.connection import Connection
from atm_drivers.qblox.plan import QbloxLayout
from atm_drivers.qblox.programs import SYNC_NS
from atm_drivers.qblox.sequencers import Sequencers
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError, Bytes, seconds

_NAP_S, _POLL_S = 0.05, 5e-4
_SHORTEST_SHARED_S = 0.05  # what the others get to play while one qubit wants only a few shots


@dataclass(eq=False)
class Order:
    """One qubit's part in a block."""

    sequencers: Sequencers
    kept: Sequence[int]
    shots: int
    """At most. Once it has started, exactly."""
    first_s: float = 0.0
    outcome: Bytes | None = None
    registers: dict[str, int] = field(default_factory=dict)
    error: BackendError | None = None

    @property
    def open(self) -> bool:
        return self.outcome is None and self.error is None

    @property
    def duration_s(self) -> float:
        return self.shots * self.sequencers.plan.period_s


class Blocks:
    """Bins and registers are touched only between blocks, as Qblox describes them for no other."""

    def __init__(self, plans: Mapping[str, QbloxLayout], cluster: Any, clock: Clock) -> None:
        self._qblox = next(iter(plans.values())).qblox
        self.connection, self.clock = Connection(self._qblox, cluster), clock
        self.qubits = {n: Sequencers(self.connection, plan, clock) for n, plan in plans.items()}
        self.places = {place for qubit in self.qubits.values() for place in qubit.places}
        self._opened_s = clock.now_s()
        self._waiting: list[Order] = []
        self._playing: list[Order] = []
        self._ends_s = self._starting_s = 0.0

    def now_s(self) -> float:
        return self.clock.now_s() - self._opened_s

    def next_start_s(self) -> float:
        """By how long it took the last time."""
        return max(self.now_s(), self._ends_s) + self._starting_s

    def submit(self, order: Order) -> None:
        self._waiting.append(order)

    def step(self, may_start: bool = True) -> bool:
        """Start what has been ordered, and wait briefly for it. False if there was nothing."""
        busy = bool(self._waiting or self._playing)
        with self._interruptible():
            if self._waiting and may_start and not self._playing:
                self._start()
            if self._playing:
                self._collect()
        return busy

    def finish(self, order: Order) -> None:
        """Withdraw it or, if it plays, wait for its end. A forced stop could not be replayed."""
        if order in self._waiting:
            self._waiting.remove(order)
        with self._interruptible():
            while order in self._playing:
                self._collect()

    def _start(self) -> None:
        orders, self._waiting, began_s = self._waiting, [], self.now_s()
        self._playing = list(orders)
        length_s = max(min(order.duration_s for order in orders), _SHORTEST_SHARED_S)
        with self._failing(orders):
            for idle in set(self.qubits.values()) - {order.sequencers for order in orders}:
                idle.sync(False)
            for order in orders:
                qubit = order.sequencers
                assert qubit.programs
                order.shots = min(order.shots, max(round(length_s / qubit.plan.period_s), 1))
                qubit.arm(qubit.programs.start_values(order.kept, order.shots))
            for order in orders:
                order.sequencers.start()
            synced_s = max(self.now_s() + SYNC_NS * 1e-9, self._ends_s)
            for order in orders:
                order.first_s = synced_s + order.sequencers.plan.lead_ns * 1e-9
            self._ends_s = max(order.first_s + order.duration_s for order in orders)
            self._starting_s = synced_s - began_s
        for order in list(self._playing):
            with self._failing([order]):
                order.sequencers.check_oscillators()

    def _collect(self) -> None:
        self.clock.sleep(min(self._ends_s - self.now_s(), _NAP_S))
        if self._ends_s - self.now_s() > _POLL_S:
            return
        overdue = self.now_s() > self._ends_s + self._qblox.timeout_s
        for order in list(self._playing):
            with self._failing([order]):
                if order.sequencers.ended():
                    order.registers = order.sequencers.registers()
                    order.outcome = order.sequencers.outcomes(order.shots)
                    self._playing.remove(order)
                elif overdue:
                    playing = {place for each in self._playing for place in each.sequencers.places}
                    late = f"a block is {seconds(self._qblox.timeout_s)} overdue"
                    raise BackendError("; ".join([late, *self.connection.troubles(playing)]))
        if self._playing:
            self.clock.sleep(min(max(self.now_s() - self._ends_s, _POLL_S), _NAP_S))

    @contextmanager
    def _failing(self, orders: Sequence[Order]) -> Iterator[None]:
        """An error is theirs alone."""
        try:
            with self.connection.vendor_errors():
                yield
        except BackendError as error:
            self._abandon(orders, error)

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._abandon(list(self._playing), BackendError("the block was interrupted"))
            raise

    def _abandon(self, orders: Sequence[Order], error: BackendError) -> None:
        for order in orders:
            order.error, order.sequencers.programs = error, None
            self._playing.remove(order)
            with (
                suppress(BackendError),
                self.connection.vendor_errors(),
            ):  # The next claim tries again.
                order.sequencers.halt()
        if not self._playing:
            self._ends_s = self.now_s()
