"""The back end of a device that plays on between two calls, while the host replays its outcomes."""

from abc import abstractmethod
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.sequencer.replay import replay_block
from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import InputError
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController


class RunAheadBackend(Backend):
    """A subclass starts, fetches and stops, and hands the outcomes to `_arrived` in order.

    If one of the three raises, the shots not yet returned are dropped, and the next `run` starts
    anew. The subclass has to leave its device stopped then.

    One that follows a user's own job sets `steerable` to False. Its job is started only once.
    """

    block_shots = 2**30  # `run` has to hear of all the shots that are wanted.
    starts = 0
    """How often the device has been started."""
    _course: tuple[RealTimeController, State] | None = None
    """The controller, and the state that the caller was last given."""
    _playing = False
    _notes: tuple[str, ...] = ()
    """Warnings that go out with the next block."""
    _newest: State
    _waiting: list[Block]

    @abstractmethod
    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """Play from `state`. `shots` are all that the caller wants, and more do no harm."""

    @abstractmethod
    def _fetch(self, shots: int) -> bool:
        """Wait briefly for some of the `shots` still wanted. Returns whether more will come."""

    @abstractmethod
    def _stop(self) -> None:
        """Stop playing, and hand over the last outcomes."""

    def _first_shot_s(self) -> float | None:
        """When the first shot would be played if `_start` were called now."""
        return None

    def _may_start(self) -> bool:
        """False while it is another qubit's turn."""
        return True

    def next_shot_s(self) -> float | None:
        busy = self._course and (self._playing or self._waiting)
        return None if busy or not self._may_start() else self._first_shot_s()

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        if not isinstance(controller, RealTimeController):
            raise InputError("controller: it has to be loaded before it can run.")
        if shots < 1:
            raise InputError(f"shots: {shots} must be 1 or more.")
        try:
            if self._course != (controller, state):  # Both compare by identity.
                if self._course and not self.steerable:
                    raise InputError("state: a job that is only followed cannot be given another.")
                self.drain()
                self._course, self._newest, self._waiting = (controller, state), state, []
            if not (self._waiting or self.ended) and (self._playing or self._may_start()):
                if not self._playing:
                    self.starts += 1
                    self._start(controller, state, shots)
                self._playing = self._fetch(shots)
        except BaseException:
            self._forget()
            raise
        result = self._hand_over(shots)
        self.ended = not (self.steerable or self._playing or self._waiting)
        return result

    def drain(self) -> tuple[Block, State] | None:
        try:
            if self._playing:
                self._stop()
            return self._hand_over(None) if self._course and self._waiting else None
        finally:
            self._forget()

    def _arrived(
        self,
        outcome: ArrayLike,
        time_s: ArrayLike,
        *,
        played: Any = None,
        probe: Any = None,
        larmor_hz: Any = None,
    ) -> State:
        """Replay the next outcomes, and return the state that the device must have reached.

        `played` and `probe` are the device's own account, and `larmor_hz` a twin's truth.
        """
        assert self._course
        block, self._newest = replay_block(
            self._course[0], self._newest, outcome, time_s, played=played, probe=probe
        )
        self._waiting += [replace(block, larmor_hz=larmor_hz)] if len(block) else []
        return self._newest

    def _forget(self) -> None:
        """The device is stopped, or out of reach."""
        self._course, self._playing = None, False

    def _hand_over(self, shots: int | None) -> tuple[Block, State]:
        assert self._course
        controller, state = self._course
        if not self._waiting:
            return replay_block(controller, state, [], [])[0], state
        first = self._waiting[0]
        columns: dict[str, Any] = {
            field.name: np.concatenate([getattr(block, field.name) for block in self._waiting])
            for field in fields(first)
            if isinstance(getattr(first, field.name), np.ndarray)
        }

        def part(which: slice) -> Block:
            cut: dict[str, Any] = {name: column[which] for name, column in columns.items()}
            return replace(first, **cut)

        block, self._notes = replace(part(slice(shots)), notes=self._notes), ()
        if len(block) < len(columns["outcome"]):
            self._waiting = [part(slice(shots, None))]
            _, state = replay_block(controller, state, block.outcome, block.time_s)
        else:
            self._waiting, state = [], self._newest
        self._course = controller, state
        return block, state


class FollowingBackend(RunAheadBackend):
    """Follows a user's own job, which it neither starts nor stops. A subclass only fetches.

    The first `run` has to be given the state that the job started from.
    """

    steerable = False

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """The user does."""

    def _stop(self) -> None:
        """The user does."""
