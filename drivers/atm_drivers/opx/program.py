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
from atm_tracker.base.errors import InputError

ORDERS, RECEIPTS = "atm_orders", "atm_receipts"
IDLE_S = 5.0
_IDLE_ROUND_S = 200e-6


class Order(NamedTuple):
    qubit: int
    limit: int
    """Play until this many shots of the job are done."""
    rest: int
    """The cycles to wait after each round."""
    values: Sequence[int] = ()
    """The state to go on from. With none, the present one stays."""


_QUBIT, _LIMIT, _REST, _LOAD, _VALUES = range(5)


class TrackingProgram:
    """In each round the `turns` follow each other, and the qubits within one play side by side.

    Qubits are numbered in the order given. Each `Lab` has all of its functions.
    """

    def __init__(self, turns: Sequence[Sequence[tuple[QuaTracker, Lab]]]) -> None:
        self._size = _VALUES + max(len(tracker.shot.kept) for turn in turns for tracker, _ in turn)
        with qua.program() as self.qua:
            self._write([[_Qubit(*pair) for pair in turn] for turn in turns])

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
        for number, qubit in enumerate(qubits):
            own = qubit.macro.variables | {"done": qubit.done, "limit": qubit.limit}
            self.variables |= {f"{name}_{number}".removesuffix("_0"): own[name] for name in own}
        qua.assign(qua.IO1, 0)  # On the OPX+ it keeps the last job's value.
        qua.save(taken, receipts)
        with qua.while_(idle < round(IDLE_S / _IDLE_ROUND_S)):
            qua.assign(sent, qua.IO1)
            with qua.if_(sent > taken):
                qua.receive_from_stream(order)
                qua.assign(taken, taken + 1)
                qua.assign(rest, order[_REST])
                for number, qubit in enumerate(qubits):
                    with qua.if_(order[_QUBIT] == number):
                        qubit.take(order)
                        qua.save(qubit.done, receipts)
            qua.assign(idle, idle + 1)
            for turn in turns:
                _play(turn, idle)
            pause = qua.Util.cond(idle == 0, rest, round(_IDLE_ROUND_S / CYCLE_S))
            qua.wait(pause, qubits[0].tracker.drive.element)
        with qua.stream_processing():
            receipts.save_all(RECEIPTS)


class _Qubit:
    def __init__(self, tracker: QuaTracker, lab: Lab) -> None:
        self.tracker, self.lab, self.macro = tracker, lab, tracker.declare()
        self.done, self.limit = qua.declare(int, value=0), qua.declare(int, value=0)

    def take(self, order: Any) -> None:
        qua.assign(self.limit, order[_LIMIT])
        with qua.if_(order[_LOAD] == 1):
            for index, variable in enumerate(self.macro.kept):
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
    for step in steps:
        for qubit in turn:
            with qua.if_(qubit.done < qubit.limit):
                step(qubit)
                qua.assign(idle, 0)
        qua.align()
