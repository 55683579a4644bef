"""The back end: finite blocks, each replayed on the host and held to the drive's registers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import zip_longest
from typing import Any

import numpy as np

from atm_drivers.qblox.blocks import Blocks, Order
from atm_drivers.qblox.check import check_programs, signed
from atm_drivers.qblox.plan import plan_qubit, plan_qubits
from atm_drivers.qblox.programs import Programs
from atm_drivers.sequencer.clock import Clock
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
)

_FIRST_SHARE = 8  # The first block after a search or a hold is shorter, so as to be judged soon.


def open_backend(config: Config, options: Options) -> Backend:
    return QbloxBackend(config)


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    return QbloxGroup(qubits)


class QubitBackend(RunAheadBackend):
    """One qubit of those that share `blocks`."""

    keeps_rate = True

    def __init__(
        self,
        blocks: Blocks,
        name: str,
        truth: Truth | None = None,
        on_close: Callable[[], object] | None = None,
    ) -> None:
        super().__init__(blocks.clock, truth, on_close)
        self.blocks, self.sequencers = blocks, blocks.qubits[name]
        self.plan = plan = self.sequencers.plan
        self.grid, self.block_shots = plan.grid, plan.block_shots
        self.evenly_spaced = abs(plan.period_s * plan.config.loop.shot_rate_hz - 1) < 1e-9
        self._programs: Programs | None = None
        self._order: Order | None = None
        self._last: Controller | None = None
        self._paused = False
        self.sequencers.warnings += plan.warnings()

    @property
    def programs(self) -> Programs:
        """Of the loaded controller."""
        if self._programs is None:
            raise InputError("controller: it has to be loaded before it can run.")
        return self._programs

    def load(self, controller: Controller) -> None:
        if self._programs is None or self._programs.shot.controller is not controller:
            programs = Programs(self.plan, controller)
            check_programs(programs)
            self._abandon()
            self._programs = programs
        if not self._paused:
            self._claim()

    def pause(self) -> None:
        self._paused, self._last = True, None
        try:
            self._abandon()
        finally:
            with self.blocks.connection.vendor_errors():
                self.sequencers.release()

    def reconnect(self) -> None:
        self._forget()
        self.sequencers.programs = None
        self.blocks.connection.mend()
        with self.blocks.connection.vendor_errors():
            self.sequencers.halt()
            if self._paused:
                self.sequencers.release()

    def _release(self) -> None:
        """Raises `BackendError` if an output may have been left on."""
        with suppress(BackendError):
            self._abandon()
        self._paused = True
        try:
            if self.sequencers.touched:
                self.reconnect()
        except BackendError as error:
            if self.sequencers.may_play:
                raise BackendError(f"{error}. Check that the outputs are off") from error

    def _first_shot_s(self) -> float:
        self._claim()
        return self.blocks.next_start_s() + self.plan.lead_ns * 1e-9

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        kept = self.programs.shot.values(controller, state)
        self._claim()
        most = self.block_shots // (1 if controller is self._last else _FIRST_SHARE)
        self._order, self._last = Order(self.sequencers, kept, min(shots, most or 1)), controller
        self.blocks.submit(self._order)

    def _fetch(self, shots: int) -> bool:
        assert self._order
        if self._order.open:
            return True
        self._take(self._order)
        return False

    def _stop(self) -> None:
        assert self._order
        self.blocks.finish(self._order)
        if not self._order.open:
            self._take(self._order)

    def _claim(self) -> None:
        self._paused = False
        with self.blocks.connection.vendor_errors():
            self.sequencers.claim(self.programs, self.blocks.places)

    def _take(self, order: Order) -> None:
        if order.error:
            raise order.error
        assert order.outcome is not None and self._current_run
        time_s = order.first_s + np.arange(order.shots) * self.plan.period_s
        state = self._arrived(order.outcome, time_s)
        shot, played = self.programs.shot, self._waiting[-1].carrier
        expected = dict(zip(shot.persistent, shot.values(self._current_run[0], state), strict=True))
        expected["checksum"] = signed(self.programs.checksum(played, order.outcome))
        for name, value in expected.items():
            if order.registers[name] != value:
                self.sequencers.programs = None
                raise BackendError(
                    f"mismatch after a block of {order.shots:,} shots: the register {name} is "
                    f"{order.registers[name]} on the sequencer, but {value} by the replay. Does "
                    f"another program use it, or send the LINQ id {self.plan.qblox.outcome_id}?"
                )
        for warning in self.sequencers.warnings:
            self.warn_once(warning)
        self.sequencers.warnings.clear()


class QbloxBackend(QubitBackend):
    """Tracks one qubit on the instrument of `[qblox]`. Pass it to `Tracker` with the same config.

    `cluster` is a `qblox_instruments.Cluster` that the lab has opened. It is never closed. The
    other arguments are a twin's.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        cluster: Any = None,
        clock: Clock | None = None,
        truth: Truth | None = None,
        on_close: Callable[[], object] | None = None,
    ) -> None:
        name = (config := load_config(config).one()).qubit.name
        blocks = Blocks({name: plan_qubit(config)}, cluster, clock or Clock())
        super().__init__(blocks, name, truth, on_close)

    def _release(self) -> None:
        try:
            super()._release()
        finally:
            self.blocks.connection.close()

    def _fetch(self, shots: int) -> bool:
        self.blocks.step()
        return super()._fetch(shots)


class QbloxGroup(BackendGroup):
    """The same for `config.qubits`, to be passed to `TrackerGroup`."""

    def __init__(
        self,
        qubits: Mapping[str, Config],
        *,
        cluster: Any = None,
        clock: Clock | None = None,
        truths: Sequence[Truth] = (),
        on_close: Callable[[], object] = lambda: None,
    ) -> None:
        self.clock = clock or Clock()
        self._on_close = on_close
        self.blocks = Blocks(plan_qubits(require_qubits(qubits)), cluster, self.clock)
        self.members = [QubitBackend(self.blocks, *each) for each in zip_longest(qubits, truths)]
        super().__init__(dict(zip(qubits, self.members, strict=True)))

    def end_round(self, shots: int) -> None:
        # Those that have just been given shots order their next block in the coming round.
        if not (self.blocks.step(may_start=not shots) or shots):
            super().end_round(shots)

    def close(self) -> None:
        with ExitStack() as afterwards:
            afterwards.callback(self._on_close)
            afterwards.callback(self.blocks.connection.close)
            super().close()
