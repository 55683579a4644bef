"""The back end of a device that plays on between two calls, while the host replays its outcomes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.sequencer.clock import Clock
from atm_drivers.sequencer.replay import replay_block
from atm_tracker.driver_api import (
    Backend,
    Block,
    Config,
    Controller,
    Floats,
    InputError,
    Ints,
    RealTimeController,
    State,
)

Truth = Callable[[str, slice], Floats]
"""A twin's Larmor frequency in these shots of this job. Each shot is asked for once, in order."""


class RunAheadBackend(Backend):
    """A subclass starts, fetches and stops, and hands the outcomes to `_arrived` in order.

    If one of the three raises, the shots not yet returned are dropped, and the next `run` starts
    anew. The subclass has to leave its device stopped then.

    A twin passes its `clock`, its `truth`, and `on_close`, which ends it.
    """

    block_shots = 2**30  # `run` has to hear of all the shots that are wanted.
    starts = 0
    """How often the device has been started."""
    _current_run: tuple[RealTimeController, State] | None = None
    """The controller, and the state that the caller was last given."""
    _playing = False
    _notes: tuple[str, ...] = ()
    """Warnings that go out with the next block."""
    _newest: State
    _waiting: list[Block]
    _idle: list[Ints]
    """The idle periods of the waiting shots, in a program that tells the time."""

    def __init__(
        self,
        clock: Clock | None = None,
        truth: Truth | None = None,
        on_close: Callable[[], object] | None = None,
    ) -> None:
        self.clock = clock or Clock()
        self.truth, self.on_close = truth, on_close
        self._warned: set[str] = set()

    @abstractmethod
    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """Play from `state`. `shots` are all that the caller wants, and more do no harm."""

    @abstractmethod
    def _fetch(self, shots: int) -> bool:
        """Wait briefly for some of the `shots` still wanted. Returns whether more will come."""

    @abstractmethod
    def _stop(self) -> None:
        """Stop playing, and hand over the last outcomes."""

    def _release(self) -> None:
        """Called by `close`: stop our outputs, and let go of the instrument."""

    def _first_shot_s(self) -> float | None:
        """When the first shot would be played if `_start` were called now."""
        return None

    def _may_start(self) -> bool:
        """False while it is another qubit's turn."""
        return True

    def next_shot_s(self) -> float | None:
        busy = self._current_run and (self._playing or self._waiting)
        return None if busy or not self._may_start() else self._first_shot_s()

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        if not isinstance(controller, RealTimeController):
            raise InputError("controller: it has to be loaded before it can run.")
        if shots < 1:
            raise InputError(f"shots: {shots} must be 1 or more.")
        try:
            if self._current_run != (controller, state):  # Both compare by identity.
                if self._current_run and not self.steerable:
                    raise InputError("state: a job that is only followed cannot be given another.")
                self._abandon()
                self._current_run, self._newest, self._waiting = (controller, state), state, []
                self._idle = []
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
            news = self._current_run and (self._waiting or self._notes)
            return self._hand_over(None) if news else None
        finally:
            self._forget()

    def close(self) -> None:
        try:
            self._release()
        finally:
            if self.on_close:
                self.on_close()

    def warn(self, *messages: str) -> None:
        """They go out with the next block, and so into the record."""
        self._notes += messages

    def warn_once(self, message: str, topic: str | None = None) -> None:
        """Give a `topic` if the message has a figure that varies."""
        if (topic or message) not in self._warned:
            self._warned.add(topic or message)
            self.warn(message)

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
        idle: Ints | None = None,
        job: str = "",
        first: int = 0,
    ) -> State:
        """Replay the next outcomes, and return the state that the device must have reached.

        `played`, `probe` and `idle` are the device's own account. For `truth`, `first` counts the
        shots that came before these in the `job`.
        """
        assert self._current_run
        controller, state = self._current_run[0], self._newest
        block, self._newest = replay_block(
            controller, state, outcome, time_s, played=played, probe=probe, idle=idle
        )
        if len(block):
            shots = slice(first, first + len(block))
            larmor_hz = self.truth(job, shots) if self.truth else None
            self._waiting.append(replace(block, larmor_hz=larmor_hz))
            self._idle += [] if idle is None else [idle]
        return self._newest

    def _forget(self) -> None:
        """The device is stopped, or out of reach."""
        self._current_run, self._playing = None, False

    def _hand_over(self, shots: int | None) -> tuple[Block, State]:
        assert self._current_run
        controller, state = self._current_run
        notes, self._notes = self._notes, ()
        if not self._waiting:
            return Block.empty(notes), state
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
            idle = None
            if self._idle:
                idle, *self._idle = np.split(np.concatenate(self._idle), [len(block)])
            _, state = replay_block(controller, state, block.outcome, block.time_s, idle=idle)
        else:
            self._waiting, self._idle, state = [], [], self._newest
        self._current_run = controller, state
        return block, state


def require_real_time(config: Config, controller: Controller, device: str) -> RealTimeController:
    """`controller`, if a sequencer can run it. `device` is named in the refusal."""
    if not isinstance(controller, RealTimeController):
        raise InputError(
            f"controller.kind: {config.controller.kind!r} runs on the host, as it needs floating "
            f'point, and {device} needs a real-time rule: "auto", "fixed", "binary-search" or '
            '"custom".'
        )
    return controller
