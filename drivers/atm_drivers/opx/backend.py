"""The back end: one long job that tracks with no pause, replayed and checked on the host."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np

from atm_drivers.opx.drive import CYCLE_S
from atm_drivers.opx.instrument import Instrument
from atm_drivers.opx.lab import Lab, load_lab
from atm_drivers.opx.program import Order
from atm_drivers.opx.shots import ShotReader
from atm_drivers.opx.tracking_job import TrackingJob
from atm_drivers.sequencer.run_ahead import RunAheadBackend, Truth
from atm_tracker.driver_api import (
    Backend,
    BackendError,
    BackendGroup,
    Config,
    ConfigSource,
    Controller,
    InputError,
    Options,
    RealTimeController,
    State,
    load_config,
    require_qubits,
    seconds,
)

_LEAD_S = 2.0  # how far the job may play beyond what the host has read
_POLL_S, _ROUND_S = 0.05, 0.02


def open_backend(config: Config, options: Options) -> Backend:
    return OpxBackend(config)


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    return OpxGroup(qubits)


class QubitBackend(RunAheadBackend):
    """One qubit's part of the job. Without `waits`, `run` returns at once."""

    evenly_spaced, keeps_rate = False, True
    _reader: ShotReader

    def __init__(
        self,
        instrument: Instrument,
        number: int,
        *,
        waits: bool = True,
        truth: Truth | None = None,
        on_close: Callable[[], object] | None = None,
    ) -> None:
        super().__init__(instrument.clock, truth, on_close)
        self.instrument, self._number, self._waits = instrument, number, waits
        self.grid = instrument.plan.drives[number].grid
        self._lead = round(_LEAD_S / instrument.period_s) + 2
        self._job: TrackingJob | None = None
        self._limit, self._heard_s = 0, 0.0
        self._last_cycle: int | None = None  # None until the first shot since the start has come
        self._lag_s = 0.0  # from asking for shots to the first one's time

    def load(self, controller: Controller) -> None:
        self.instrument.load(self._number, controller)
        for note in self.instrument.connection.notes:
            self.warn_once(note)

    def pause(self) -> None:
        try:
            self._abandon()
        finally:
            self.instrument.release(self._number)

    def reconnect(self) -> None:
        self._forget()
        self.instrument.reconnect()

    def _release(self) -> None:
        with suppress(BackendError, InputError):
            self.pause()
        self.instrument.close(self._number)

    def _first_shot_s(self) -> float:
        self._ready_job()
        return self.instrument.now_s() + self._lag_s

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        instrument = self.instrument
        before, began_s, job = self._job, instrument.now_s(), self._ready_job()
        values = instrument.trackers[self._number].shot.values(controller, state)
        self._heard_s, self._last_cycle = began_s if job is before else instrument.now_s(), None
        with instrument.vendor_errors(job):
            self._allow(job, shots, values)

    def _fetch(self, shots: int) -> bool:
        job, reader, instrument = self._job, self._reader, self.instrument
        assert job
        with instrument.vendor_errors(job):
            wanted = min(shots, self._lead // 2, instrument.job_shots - reader.count)
            if self._limit - reader.count < wanted and job.alive():
                self._allow(job, shots)
            if self._waits:
                due_s = (self._limit - reader.count) * instrument.period_s
                self.clock.sleep(min(due_s, _POLL_S))
            alive = job.alive()
            if self._read(job):
                if alive and job.rest != instrument.pacer.rest:
                    self._order(job)
            elif not alive and reader.complete():
                if not job.took_an_order():
                    raise BackendError("the job ended by itself, and had taken no order")
                self.warn("The shots paused, as their job had ended. A new one follows.")
                return False
            elif instrument.now_s() - self._heard_s > instrument.timeout_s + instrument.period_s:
                reader.check()
                raise BackendError(f"no shot has come for {seconds(instrument.timeout_s)}")
        return reader.count < self._limit

    def _stop(self) -> None:
        job, reader, self._limit = self._job, self._reader, 0
        assert job
        with self.instrument.vendor_errors(job):
            done = job.ask(Order(self._number, 0, job.rest)) if job.alive() else None

            def all_read() -> bool:
                self._read(job)
                return reader.complete() if done is None else reader.count >= done

            job.wait_for(all_read, "did not send its last shots")

    def _allow(self, job: TrackingJob, shots: int, values: Sequence[int] = ()) -> None:
        self._limit = min(self._reader.count + min(shots, self._lead), self.instrument.job_shots)
        self._order(job, values)

    def _order(self, job: TrackingJob, values: Sequence[int] = ()) -> None:
        pacer, changed = self.instrument.pacer, job.rest not in (0, self.instrument.pacer.rest)
        job.order(Order(self._number, self._limit, pacer.rest, values))
        if changed:
            pacer.applied(self.instrument.now_s())

    def _read(self, job: TrackingJob) -> bool:
        instrument, first, new = self.instrument, self._reader.count, self._reader.read()
        if not len(new.outcome):
            return False
        time_s = job.origin_s + new.cycle * CYCLE_S
        self._arrived(new.outcome, time_s, played=new.played, job=job.job.id, first=first)
        if self._last_cycle is None:
            self._lag_s, periods = float(time_s[0]) - self._heard_s, np.diff(new.cycle)
        else:
            periods = np.diff(new.cycle, prepend=self._last_cycle)
        if job.rest == instrument.pacer.rest:
            instrument.pacer.measure(periods, time_s[len(time_s) - len(periods) :])
        self._heard_s, self._last_cycle = instrument.now_s(), int(new.cycle[-1])
        instrument.ahead_s = float(time_s[-1]) - self._heard_s
        return True

    def _ready_job(self) -> TrackingJob:
        instrument = self.instrument
        if self._job and self._reader.count >= instrument.job_shots:
            instrument.end_job(self._job)
        with instrument.vendor_errors():
            job = instrument.ready_job(self._number)
        if job is not self._job:
            if self._job and self._reader.count >= instrument.job_shots:
                self.warn("The shots paused for a new job, as the last was full.")
            element = instrument.plan.drives[self._number].element
            self._job, self._reader = job, ShotReader(job.job, element)
        return job


class OpxBackend(QubitBackend):
    """Tracks on the instrument of `[opx]`. Pass it to `Tracker` with the same config.

    `machine` is an open quantum machine that has the probes. It is never closed. `qua_config` and
    the functions take the place of those in `opx.file`.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        machine: Any = None,
        qua_config: dict[str, Any] | None = None,
        initialize: Callable[[], object] | None = None,
        during_probe: Callable[[int], object] | None = None,
        read: Callable[[], Any] | None = None,
        finish: Callable[[], object] | None = None,
    ) -> None:
        config = load_config(config).one()
        lab = load_lab(config).updated(Lab(qua_config, initialize, during_probe, read, finish))
        super().__init__(Instrument([config], lab, machine), 0)


class SharedJob(BackendGroup):
    """Several qubits in one job, where they take their turns by themselves.

    A twin gives a truth for each, in their order.
    """

    def __init__(
        self,
        instrument: Instrument,
        truths: Sequence[Truth] = (),
        on_close: Callable[[], object] = lambda: None,
    ) -> None:
        self.instrument, self._on_close = instrument, on_close
        super().__init__(
            {
                config.qubit.name: QubitBackend(instrument, number, waits=False, truth=truth)
                for number, (config, truth) in enumerate(
                    zip_longest(instrument.plan.configs, truths)
                )
            }
        )

    def end_round(self, shots: int) -> None:
        self.instrument.clock.sleep(_ROUND_S)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._on_close()


class OpxGroup(SharedJob):
    """The same for `config.qubits`, to be passed to `TrackerGroup`.

    Each function needs the argument `qubit`, which is given the qubit's name.
    """

    def __init__(
        self,
        qubits: Mapping[str, Config],
        *,
        machine: Any = None,
        qua_config: dict[str, Any] | None = None,
        initialize: Callable[..., object] | None = None,
        during_probe: Callable[..., object] | None = None,
        read: Callable[..., Any] | None = None,
        finish: Callable[..., object] | None = None,
    ) -> None:
        configs = list(require_qubits(qubits).values())
        lab = load_lab(configs[0]).updated(Lab(qua_config, initialize, during_probe, read, finish))
        super().__init__(Instrument(configs, lab, machine))
