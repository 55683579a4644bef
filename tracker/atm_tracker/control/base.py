"""What a back end needs to know of a controller."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from atm_tracker.base.arrays import Bools, Bytes, Floats, Ints
from atm_tracker.base.errors import RuleError
from atm_tracker.base.grid import Grid
from atm_tracker.base.jit import inlined, lean_kernel
from atm_tracker.control import checks
from atm_tracker.control.checks import Checks
from atm_tracker.pulses.probe import Probe

SHOT_HEADER = np.dtype(
    [
        # The next shot. Carriers are places on the grid.
        ("carrier", "i8"),  # the estimate
        ("played", "i8"),
        ("probe", "i8"),
        ("schedule", "i8"),  # see control.checks
        ("sigma_hz", "f8"),  # the estimate's uncertainty, if the controller reports one
        ("time_s", "f8"),  # when it is expected; NaN before the first
        # Constants. Two also answer to the names that a release gave them.
        ("period_s", "f8"),
        (("top", "max_index"), "i8"),
        (("mask", "mirror_mask"), "i8"),
        ("every", "i8"),
        ("near", "i8"),
        ("far", "i8"),
        ("failed", "i8"),  # set by a kernel whose rule raised. It leaves all else as it was
    ]
)
"""What every controller's state begins with."""
KERNEL = types.void(types.int64, types.voidptr, types.voidptr, types.CPointer(types.float64))
MIRROR_MASKS = {"single": 0, "mirrored": 1, "paired": 2}
"""An ordinary shot plays the mirror if its number has one of these bits."""
Steps = Generator[tuple[int, int], int, None]
Shots = Generator[tuple[int, int, int, int], int, None]


class TurnStart(NamedTuple):
    """What a forecast says of the first shot after a pause."""

    time_s: float
    carrier: int
    error_widths: float
    """In units of the edge's width, S."""
    tones: Sequence[tuple[float, complex]]
    """Each one's frequency, and a phasor in Hz whose real part is its value."""


@dataclass(frozen=True, eq=False)
class State:
    """All that a controller remembers. Its kernel updates the arrays in place."""

    head: NDArray[np.void]
    """One row of `SHOT_HEADER`."""
    private: NDArray[Any]
    """A real-time rule's registers and settings, or one row of a controller's own fields."""
    floats: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def carrier(self) -> int:
        return int(self.head["carrier"].item())

    @property
    def schedule(self) -> int:
        return int(self.head["schedule"].item())

    @property
    def own(self) -> NDArray[Any]:
        """`private`, by its released name."""
        return self.private

    def copy(self) -> "State":
        head = np.frombuffer(bytearray(self.head.tobytes()), SHOT_HEADER)  # faster than `copy`
        return State(head, self.private.copy(), self.floats.copy())


class Trace(NamedTuple):
    """What a controller did in each of some shots, and its state after the last."""

    played: Ints
    probe: Bytes
    estimate: Ints
    check: Bools
    state: State


@intrinsic  # type: ignore[untyped-decorator]
def call_kernel(typing: Any, address: Any, outcome: Any, head: Any, own: Any, floats: Any) -> Any:
    """In a compiled loop: call the `Controller.kernel` at `address` on these three arrays.

    So one cached loop serves all controllers. To pass the kernel itself costs 30 µs a call.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = [context.get_value_type(each) for each in KERNEL.args]
        arrays = zip(signature.args[2:], values[2:], kinds[1:], strict=True)
        pointers = [
            builder.bitcast(context.make_array(array)(context, builder, value).data, kind)
            for array, value, kind in arrays
        ]
        function = ir.FunctionType(ir.VoidType(), kinds).as_pointer()
        builder.call(builder.inttoptr(values[0], function), [values[1], *pointers])

    return types.void(types.int64, types.int64, head, own, floats), emit


@inlined
def advance_schedule(head: Any, up: int) -> None:
    """Count the shot just played. `up` is whether it put the qubit above itself."""
    if checks.is_check(head.schedule):
        wrong = checks.is_wrong(head.schedule, up)
        head.schedule = checks.after_check(head.schedule, wrong, head.every)
    else:
        head.schedule = checks.after_shot(head.schedule, head.every)


@inlined
def aim(head: Any, scout: int) -> None:
    """Choose the next shot: the check that is due, or else one `scout` above the carrier."""
    offset = scout
    if checks.is_check(head.schedule):
        offset = checks.check_offset(head.schedule, head.near, head.far)
    head.played = min(max(head.carrier + offset, 0), head.max_index)
    head.probe = checks.next_probe(head.schedule, head.mirror_mask)


class Controller(ABC):
    """Turns one outcome into the next estimate, and says where to play which probe.

    `probes[0]` is the configured pulse and `probes[1]` its mirror. The lock test reads only those
    two, and expects both equally often in the ordinary shots if `mirrored`, else only the first.
    """

    grid: Grid
    probes: tuple[Probe, ...]
    mirror_mask: int = 1
    checks: Checks = Checks()
    period_s: float = 0.0
    reports_sigma: bool = False
    reads_time: bool = False
    """Whether a back end with uneven shots has to put each one's time into the state."""

    @property
    def mask(self) -> int:
        """`mirror_mask`, by its released name."""
        return self.mirror_mask

    @property
    def mirrored(self) -> bool:
        return bool(self.mirror_mask)

    @property
    def plays_beside(self) -> bool:
        """Whether any shot may be played elsewhere than on the estimate."""
        return bool(self.checks.every)

    @abstractmethod
    def start(self, carrier: int) -> State:
        """The state before the first shot at `carrier`."""

    @property
    @abstractmethod
    def kernel(self) -> Any:
        """One step as a `numba.cfunc` of signature `KERNEL`: (outcome, head, private, floats)."""

    def head(self, carrier: int) -> NDArray[np.void]:
        """The head of the first state: an ordinary shot of the pulse, on the carrier."""
        plan = self.checks
        shot = (carrier, carrier, 0, plan.first_schedule, 0.0, np.nan)
        constants = (
            self.period_s,
            self.grid.top,
            self.mirror_mask,
            plan.every,
            plan.near,
            plan.far,
        )
        return np.array([(*shot, *constants, 0)], SHOT_HEADER)

    def restart(self, state: State, carrier: int) -> State:
        """The first state after a search. It may keep what `state` had learned of the noise."""
        return self.start(carrier)

    def catch_up(self, state: State, time_s: float) -> State:
        """The state for a next shot at `time_s`, which may be after a pause.

        It is `state` itself unless the controller predicts what the qubit did meanwhile.
        """
        return state

    def start_turn(self, state: State, start: TurnStart) -> State:
        """As `catch_up`, where a forecast says where the qubit is, and what its tones are."""
        return self.catch_up(state, start.time_s)

    def _place(self, state: State, carrier: int, offset: int) -> None:
        """Move the next shot in place. It is played `offset` beside, unless it is a check."""
        if checks.is_check(schedule := state.schedule):
            offset = checks.check_offset(schedule, self.checks.near, self.checks.far)
        state.head["carrier"][0] = carrier
        state.head["played"][0] = min(max(carrier + offset, 0), self.grid.top)

    def densify_checks(self, state: State, doubt: int) -> State:
        """`state`, with dense checks after its next shot until `doubt` has drained."""
        if not self.checks.every:
            return state
        state, schedule = state.copy(), state.schedule
        due = checks.WAIT * checks.is_check(schedule)  # That shot is aimed already.
        state.head["schedule"] = checks.with_dense_checks(schedule, doubt) - due
        return state

    def hurry(self, state: State, doubt: int) -> State:
        """`densify_checks`, by its released name."""
        return self.densify_checks(state, doubt)

    def shots(self, state: State) -> Shots:
        """Step on the host: yields (played, probe, estimate, check) and is sent the outcome.

        `state` is up to date once the generator is closed.
        """
        step, head = self.kernel.ctypes, state.head.view(np.int64)[:4]
        floats = state.floats.ctypes.data_as(step.argtypes[3])
        pointers = state.head.ctypes.data, state.private.ctypes.data, floats
        while True:
            carrier, played, probe, schedule = head.tolist()
            step((yield played, probe, carrier, checks.is_check(schedule)), *pointers)

    def steps(self, state: State) -> Steps:
        """Kept for old back ends, in place of `shots`: yields (played, probe)."""
        with closing(self.shots(state)) as shots:
            shot = next(shots)
            while True:
                shot = shots.send((yield shot[0], shot[1]))

    def trace(self, state: State, outcome: Bytes) -> Trace:
        """Each shot that gave `outcome`, from `state` on."""
        state, shots = state.copy(), len(outcome)
        (played, estimate), (probe, check) = (
            np.empty((2, shots), np.int64),
            np.empty((2, shots), "B"),
        )
        memory = state.head, state.private.view(np.uint8), state.floats
        outcomes = np.array(outcome, np.uint8)
        _trace(self.kernel.address, *memory, outcomes, played, probe, estimate, check)
        return Trace(played, probe, estimate, check.view(bool), state)

    def failure(self, state: State, outcome: int) -> RuleError:
        """For a loop whose kernel set `failed` in `state`: Python repeats that step to say why."""
        with closing(self.shots(state.copy())) as shots:
            next(shots)
            try:
                shots.send(outcome)
            except RuleError as error:
                return error
        return RuleError(
            f"rule: it raised when compiled, but not in Python, from {state.private.tolist()}. "
            "Keep its values within 32 bits."
        )

    def replay(self, state: State, outcome: Bytes) -> tuple[Ints, Bytes, State]:
        """Kept for old back ends, in place of `trace`: its `played`, `probe` and `state`."""
        trace = self.trace(state, outcome)
        return trace.played, trace.probe, trace.state


@lean_kernel
def _trace(
    kernel: int,
    heads: Any,
    private: Any,
    floats: Any,
    outcome: Any,
    played: Any,
    probe: Any,
    estimate: Any,
    check: Any,
) -> None:
    head = heads[0]
    for shot in range(len(outcome)):
        played[shot], probe[shot], estimate[shot] = head.played, head.probe, head.carrier
        check[shot] = checks.is_check(head.schedule)
        call_kernel(kernel, outcome[shot], heads, private, floats)
