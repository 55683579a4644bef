"""The program that only tracks: a loop around the macro, which the host steers while it runs.

To send an order, the host pushes it to an input stream and then counts IO1 up. The program looks at
IO1 once a round, and reads the stream only if it is behind, since an empty stream would block it.
It answers each order, and its own start, with a receipt: how many shots that qubit has played.

An order lets a qubit play up to some count, and no further. With nothing to play for `IDLE_S`, the
program ends. So it neither drives nor holds the machine for long once its host has died.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qm import qua

from atm_drivers.opx.drive import CYCLE_S
from atm_drivers.opx.lab import Lab
from atm_drivers.opx.tracker import QuaTracker
from atm_tracker.driver_api import InputError

ORDERS, RECEIPTS = "atm_orders", "atm_receipts"
IDLE_S, EVERY_QUBIT = 5.0, -1
_IDLE_REST_S = 200e-6


class Order(NamedTuple):
    qubit: int
    limit: int
    """Play until this many shots of the job are done."""
    rest: int
    """The cycles to wait after each round."""
    values: Sequence[int] = ()
    """The state to go on from. With none, the present one stays."""


class Part(NamedTuple):
    """One qubit's share of the program."""

    number: int
    tracker: QuaTracker
    lab: Lab
    """With all of its functions."""
    cycles: tuple[int, int, int]
    """What initialising, probing and reading are known to take."""


_QUBIT, _LIMIT, _REST, _LOAD, _VALUES = range(5)


class TrackingProgram:
    """In each round the `turns` follow each other, and the qubits within one play side by side.

    A qubit with nothing to play waits through its turn, so that the others keep their period.
    `known_cycles` is what a round then takes.
    """

    def __init__(self, turns: Sequence[Sequence[Part]], known_cycles: int) -> None:
        self._size = _VALUES + max(
            len(part.tracker.shot.persistent) for turn in turns for part in turn
        )
        self._idle_rounds = round(IDLE_S / (_IDLE_REST_S + known_cycles * CYCLE_S))
        with qua.program() as self.qua:
            self._write([[_Qubit(part) for part in turn] for turn in turns])

    def encode(self, order: Order) -> list[int]:
        words = [order.qubit, order.limit, order.rest, bool(order.values), *order.values]
        return [int(word) for word in words] + [0] * (self._size - len(words))

    def _write(self, turns: list[list["_Qubit"]]) -> None:
        qubits = [qubit for turn in turns for qubit in turn]
        order = qua.declare_input_stream("client", ORDERS, int, size=self._size)
        sent, taken, idle, rest = (qua.declare(int, value=0) for _ in range(4))
        receipts = qua.declare_output_stream()
        self.variables = {"sent": sent, "taken": taken, "idle": idle, "rest": rest}
        """By the names that a listing should give them."""
        for qubit in qubits:
            own = qubit.macro.variables | {"done": qubit.done, "limit": qubit.limit}
            self.variables |= {
                f"{name}_{qubit.number}".removesuffix("_0"): own[name] for name in own
            }
        qua.assign(qua.IO1, 0)  # On the OPX+ it keeps the last job's value.
        qua.save(taken, receipts)
        with qua.while_(idle < self._idle_rounds):
            qua.assign(sent, qua.IO1)
            with qua.if_(sent > taken):
                qua.receive_from_stream(order)
                qua.assign(taken, taken + 1)
                qua.assign(rest, order[_REST])
                for qubit in qubits:
                    with qua.if_((order[_QUBIT] == qubit.number) | (order[_QUBIT] == EVERY_QUBIT)):
                        qubit.take(order)
                        qua.save(qubit.done, receipts)
            qua.assign(idle, idle + 1)
            for turn in turns:
                _play(turn, idle)
            pause = qua.Util.cond(idle == 0, rest, round(_IDLE_REST_S / CYCLE_S))
            qua.wait(pause, qubits[0].tracker.drive.element)
        with qua.stream_processing():
            receipts.save_all(RECEIPTS)


class _Qubit:
    def __init__(self, part: Part) -> None:
        self.number, self.tracker, self.lab, self.cycles = part
        self.macro = self.tracker.declare()
        self.done, self.limit = qua.declare(int, value=0), qua.declare(int, value=0)

    def take(self, order: Any) -> None:
        qua.assign(self.limit, order[_LIMIT])
        with qua.if_(order[_LOAD] == 1):
            for index, variable in enumerate(self.macro.persistent):
                qua.assign(variable, order[_VALUES + index])

    def initialize(self) -> None:
        self._lab_step("initialize")

    def probe(self) -> None:
        self.macro.probe()
        self._lab_step("during_probe", self.tracker.probe_cycles)

    def read(self) -> None:
        self.macro.update(self._lab_step("read"))

    def finish(self) -> None:
        self._lab_step("finish")
        qua.assign(self.done, self.done + 1)

    def _lab_step(self, name: str, *arguments: int) -> Any:
        try:
            return getattr(self.lab, name)(*arguments)
        except Exception as error:
            raise InputError(f"opx.file: {name}() failed to write its QUA: {error!r}") from error


def _play(turn: list[_Qubit], idle: Any) -> None:
    steps: tuple[Callable[[_Qubit], None], ...]
    steps = (_Qubit.initialize, _Qubit.probe, _Qubit.read, _Qubit.finish)
    for index, step in enumerate(steps):
        for qubit in turn:
            with qua.if_(qubit.done < qubit.limit):
                step(qubit)
                qua.assign(idle, 0)
            if cycles := (*qubit.cycles, 0)[index]:
                with qua.else_():
                    qua.wait(cycles, qubit.tracker.drive.element)
        qua.align()
