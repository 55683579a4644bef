"""Follow a user's own SeqC program, which plays the tracking shots between its own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from atm_drivers.sequencer.following import FollowingBackend
from atm_drivers.zurich.backend import ZurichBackend
from atm_drivers.zurich.mailbox import MAX_SHOTS, Job
from atm_drivers.zurich.program import Program
from atm_drivers.zurich.settings import Settings
from atm_drivers.zurich.stream import Stream
from atm_drivers.zurich.timed import TimedJob
from atm_tracker.driver_api import (
    Backend,
    BackendError,
    Bytes,
    Controller,
    InputError,
    RealTimeController,
    State,
)

_START_TIMEOUT_S = 10.0
_STAMP_ERROR_SHOTS, _HOST_JITTER_S = 2 * 29, 0.05  # The host sees outcomes in words of 29.


class ZurichFollower(FollowingBackend):
    """Pass it to a new `Tracker`, which then judges and records one run of your program.

    `backend` lends its connection and its band. Hold its own tracker first.

    `experiment` is SeqC that calls `atm_tune()`, `atm_shot()` and at last `atm_end()`. It is
    uploaded behind their definitions, with the probes, and with `entries` added to the command
    table. Without it, upload a program yourself that begins with followed_shot.seqc.

    `start` is called once the tracker's state is in the user registers, and has to start the
    program. Without it, our channel's sequencer is enabled, and is stopped again by `close`.

    A `timed` program also tells the time between its tracking shots, with `atm_advance(samples)`.
    One that you upload yourself begins with followed_timed_shot.seqc.
    """

    def __init__(
        self,
        backend: Backend,
        experiment: str | None = None,
        *,
        entries: Sequence[Mapping[str, Any]] = (),
        start: Callable[[], object] | None = None,
        timed: bool = False,
    ) -> None:
        if not isinstance(backend, ZurichBackend):
            raise InputError(f"backend: {type(backend).__name__} must be a ZurichBackend.")
        if entries and experiment is None:
            raise InputError("entries: they are uploaded with an experiment, and none is given.")
        super().__init__(backend.clock, backend.truth)
        self._backend, self.grid = backend, backend.grid
        self._experiment, self._entries, self._users_start = experiment, entries, start
        self._switches: Settings = {}
        self._seen_running = self._started = False
        self._delivered, self._tells_time = 0, timed

    def load(self, controller: Controller) -> None:
        backend, self._period_s = self._backend, controller.period_s
        instrument = backend.instrument
        self._program = Program(backend.config, backend.plan, controller, instrument.options)
        if timed := self._tells_time:
            self._program.timed_example(None)
        self.warn(*self._program.warnings)
        text = self._experiment
        whole = text and self._program.around(text, self._entries, timed=timed)
        backend.pause()
        if whole:
            with backend.vendor_errors():
                settings, self._switches = instrument.settings(), instrument.switches()
                instrument.upload(whole, settings)
            self.warn(*instrument.take_warnings())

    def _release(self) -> None:
        if self._started and not self._users_start:
            self._started = False
            with suppress(Exception):  # The connection may be what failed.
                self._backend.instrument.release(self._switches)

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        backend, program = self._backend, self._program
        instrument, period_s = backend.instrument, self._period_s
        job = Job(program.shot, controller, state, MAX_SHOTS, followed=True)
        job = TimedJob(program.shot, controller, state) if self._tells_time else job
        with backend.vendor_errors():
            if instrument.poll().running:
                raise BackendError(
                    "the program is running already, so its state is not known. Leave its start "
                    "to the tracker, or pass `start`"
                )
            if self._users_start:  # The QA channel and its logger are the user's too.
                for index, word in enumerate(job.request):
                    instrument.set_register(index, word)
                instrument.channel.flush()
            else:
                instrument.prepare(job.request, 1)
            self._stream, self._started = Stream(instrument, self.clock, job), True
            self._stream.start(self._users_start or instrument.start, 0.0, period_s, period_s)

    def _fetch(self, shots: int) -> bool:
        backend, stream = self._backend, self._stream
        was_idle = not stream.running
        with backend.vendor_errors():
            outcomes = stream.fetch(None, None)
        self._deliver(outcomes)
        self._seen_running |= stream.running or stream.job.count > 0
        if stream.job.ended or stream.running or not was_idle:
            return not stream.job.ended
        if self._seen_running:
            self.warn("The program stopped with no atm_end(), so its last few shots are lost.")
        elif backend.now_s() > stream.clock.at(0) + _START_TIMEOUT_S:
            raise BackendError(f"the program has not started after {_START_TIMEOUT_S:g} s")
        return not self._seen_running

    def _deliver(self, outcomes: Bytes) -> None:
        stream, idle = self._stream, None
        if isinstance(stream.job, TimedJob):
            outcomes, idle = stream.job.shots(outcomes)
        if not len(outcomes):
            return
        period = np.arange(len(outcomes)) + (0 if idle is None else np.cumsum(idle))
        time_s = stream.clock.stretched(int(period[-1]) + 1)[period] - self._backend.opened_s
        self._arrived(outcomes, time_s, idle=idle, first=self._delivered)
        self._delivered += len(outcomes)
        # The first stamps are stretched over any wait for the program's start.
        sure = slice(0 if self._timed else -1, None)
        uncertain_s = _STAMP_ERROR_SHOTS * self._period_s + _HOST_JITTER_S
        self._check_rate(time_s[sure], uncertain_s, None if idle is None else idle[sure])
