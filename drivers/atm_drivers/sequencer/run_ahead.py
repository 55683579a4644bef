"""The back end of a device that plays on between two calls, while the host replays its outcomes."""

from abc import abstractmethod
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.sequencer.replay import replay_block
from atm_tracker.backends.seam import Backend, Block
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.control.base import Controller, State
from atm_tracker.control.real_time import RealTimeController

_RATE_SHOTS, _RATE_TOLERANCE = 1000, 0.002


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
                self._abandon()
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
            news = self._course and (self._waiting or self._notes)
            return self._hand_over(None) if news else None
        finally:
            self._forget()

    def _abandon(self) -> None:
        """Stop, and drop the shots that were not returned. The notes wait for the next block."""
        try:
            if self._playing:
                self._stop()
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
        notes, self._notes = self._notes, ()
        if not self._waiting:
            return replace(replay_block(controller, state, [], [])[0], notes=notes), state
        first = self._waiting[0]
        columns: dict[str, Any] = {
            field.name: np.concatenate([getattr(block, field.name) for block in self._waiting])
            for field in fields(first)
            if isinstance(getattr(first, field.name), np.ndarray)
        }

        def part(which: slice) -> Block:
            cut: dict[str, Any] = {name: column[which] for name, column in columns.items()}
            return replace(first, **cut)

        block = replace(part(slice(shots)), notes=notes)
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

    steerable, evenly_spaced, keeps_rate = False, False, True
    _timed: tuple[float, int] | None = None
    """The stamp of the first shot, and how many shots have come since."""
    _rate_told = False

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """The user starts the job."""

    def _stop(self) -> None:
        """The user stops the job."""

    def _check_rate(self, time_s: Floats, uncertain_s: float = 0.0) -> None:
        """Predicted tones turn by a fixed angle in each shot, so the job has to keep the rate.

        `time_s` are the next shots' stamps. An interval between two may be off by `uncertain_s`.
        """
        assert self._course
        controller, last_s = self._course[0], float(time_s[-1])
        first_s, shots = self._timed or (float(time_s[0]), -1)
        self._timed = first_s, (shots := shots + len(time_s))
        if self._rate_told or not controller.tones or shots < _RATE_SHOTS:
            return
        nominal_s = shots * controller.period_s
        if abs(last_s - first_s - nominal_s) > _RATE_TOLERANCE * nominal_s + uncertain_s:
            self._rate_told = True
            self._notes += (
                f"The tracking shots come at {hz(shots / (last_s - first_s), 5)}, and "
                f"loop.shot_rate is {hz(1 / controller.period_s)}, so controller.tones are "
                "predicted at wrong frequencies.",
            )
