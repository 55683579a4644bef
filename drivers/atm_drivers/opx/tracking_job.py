"""One job of the tracking program, from the queue to its end."""

from collections.abc import Callable
from typing import Any

from atm_drivers.opx.job import Job
from atm_drivers.opx.program import EVERY_QUBIT, ORDERS, RECEIPTS, Order, TrackingProgram
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError, FinalError, seconds

_POLL_S = 0.005


def wait_for(condition: Callable[[], bool], trouble: str, clock: Clock, timeout_s: float) -> None:
    began_s, poll_s = clock.now_s(), _POLL_S
    while not condition():
        if clock.now_s() - began_s > timeout_s:
            raise BackendError(f"within the {seconds(timeout_s)} of opx.timeout, the job {trouble}")
        clock.sleep(poll_s)
        poll_s = min(1.5 * poll_s, 0.2)


class TrackingJob:
    """Call its methods inside `vendor_errors`."""

    def __init__(
        self, machine: Any, program: TrackingProgram, clock: Clock, timeout_s: float
    ) -> None:
        self._machine, self._program = machine, program
        self._clock, self._timeout_s = clock, timeout_s
        self._orders, self._ended = 0, False
        self.rest = 0
        """As last ordered."""
        self.origin_s = 0.0
        """The time of cycle 0."""
        self.job = Job.queue(machine, program.qua)

    def wait_for_start(self) -> None:
        """IO1 must be left alone until then: on QOP 2 it may be in use by the job before ours."""
        self.wait_for(
            lambda: self._status() != "queued",
            "did not get its turn, since the machine is busy with another job",
        )
        self.wait_for(lambda: self._receipts() > 0, "did not report its start")

    def alive(self) -> bool:
        """False once it has ended, by itself or by `end`."""
        return not self._ended and self._status() != "done"

    def order(self, order: Order) -> None:
        """If the job has just ended, nothing comes of it, and `alive` will say so."""
        self._orders, self.rest = self._orders + 1, order.rest
        try:
            self.job.handle.push_to_input_stream(ORDERS, self._program.encode(order))
            self.job.set_io1(self._machine, self._orders)
        except Exception:
            if self.alive():
                raise

    def ask(self, order: Order) -> int | None:
        """The shots done when the order is taken, or None if the job ends before that."""
        self.order(order)
        self.wait_for(
            lambda: self._receipts() > self._orders or not self.alive(), "did not take an order"
        )
        if self._receipts() <= self._orders:
            return None
        return int(self.job.fetch(RECEIPTS, self._orders, self._orders + 1)[0])

    def took_an_order(self) -> bool:
        return self._ended or self._receipts() > 1

    def end(self, period_s: float) -> None:
        """A round under way may finish first, so that no gate is left at a pulse's level."""
        status = self.job.status()
        try:
            if self._orders and status == "running":
                self.order(Order(EVERY_QUBIT, 0, self.rest))
                self._clock.sleep(period_s + _POLL_S)
                self.job.set_io1(self._machine, 0)
        finally:
            self._ended = status in ("queued", "running")
            self.job.cancel()

    def wait_for(self, condition: Callable[[], bool], trouble: str) -> None:
        wait_for(condition, trouble, self._clock, self._timeout_s)

    def _receipts(self) -> int:
        return int(self.job.stream(RECEIPTS).count_so_far())

    def _status(self) -> str:
        status = self.job.status()
        if status == "cancelled":
            raise FinalError(
                f"the job {self.job.id} was cancelled, by hand or by someone's execute() or "
                "open_qm(). It is not started again unless you resume"
            )
        if status == "failed":
            raise BackendError(
                f"the job {self.job.id} failed: {'; '.join(self.job.errors())[:1000]}"
            )
        return status
