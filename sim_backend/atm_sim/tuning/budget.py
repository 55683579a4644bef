"""The qubit as `tune` sees it: outcomes only, and within a budget of shots."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from atm_sim.tuning.choice import Abilities
from atm_tracker.backends.controller import controller_for
from atm_tracker.backends.seam import Backend, Block, Options, open_backend
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.grid import Grid
from atm_tracker.calibration.measure import calibrate
from atm_tracker.calibration.result import Calibration
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State
from atm_tracker.loop.track import track
from atm_tracker.record.run import Run

Opener = Callable[[Config], Backend]


class ShotBudget:
    """Each stage opens the back end anew, since an instrument is set up for one pulse.

    A back end that is passed in is borrowed instead: it is paused, and never closed.
    """

    def __init__(self, given: Backend | Opener | None, options: Options, total: int) -> None:
        if given is not None and options.dry_run:
            raise InputError("dry_run: a back end that is passed in has no twin. Leave one out.")
        self._given, self._options = given, options
        self.borrowed = given is not None and not callable(given)
        self.total, self.spent = total, 0

    def calibrate(self, config: Config) -> Calibration | BackendError:
        """With its search, it may take half of the budget.

        A qubit that moves fast can defeat it and still be tracked, so its failure is returned.
        """
        backend, shots = self._open(config, self.total // 2), self.total // 8
        try:
            return calibrate(
                config, shots=min(shots, 1e5), seed=self._options.seed, backend=backend
            )
        except BackendError as error:
            return error

    def track(self, config: Config, shots: int) -> Run:
        """Raises `InputError`, before any shot, if the back end cannot run this config."""
        before = self.spent
        run = track(config, shots=shots, backend=self._open(config, None))
        if run.info.status == "stopped":
            raise KeyboardInterrupt
        self.spent = before + len(run)
        return replace(run, larmor_hz=None)

    def abilities(self, config: Config, *, real_time: bool) -> tuple[Abilities, Grid]:
        """What the back end can run, and its grid. Whether `bayes` runs is its to say."""
        with closing(self._open(config, None)) as backend:
            bayes = not real_time
            try:
                if bayes:
                    host = config.replace({"controller": {"kind": "bayes", "ramsey": False}})
                    controller_for(host, backend)
            except InputError:
                bayes = False
        other_pulses = config.pulse.kind == "atm" and (backend.any_probe or not self.borrowed)
        able = Abilities(bayes, backend.any_probe, backend.counts_shots, other_pulses)
        return able, backend.grid

    def _open(self, config: Config, limit: int | None) -> Backend:
        # A real qubit does not repeat its noise, so a simulated one must not.
        self._options = replace(self._options, seed=(self._options.seed + 1_000_003) % 2**63)
        given = self._given(config) if callable(self._given) else self._given
        return _Counted(open_backend(config, self._options, given), self, limit)


class _Counted(Backend):
    """A back end that charges its shots to a budget, and stops at `limit`."""

    def __init__(self, backend: Backend, budget: ShotBudget, limit: int | None) -> None:
        self._backend, self._budget, self._limit = backend, budget, limit
        self.grid, self.block_shots = backend.grid, backend.block_shots
        self.evenly_spaced, self.keeps_rate = backend.evenly_spaced, backend.keeps_rate
        self.any_probe, self.can_take_back = backend.any_probe, backend.can_take_back
        self.steerable, self.longest_silence_s = backend.steerable, backend.longest_silence_s

    def load(self, controller: Controller) -> None:
        self._backend.load(controller)

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        if self._limit is not None and self._budget.spent + shots > self._limit:
            raise BackendError(f"it had {self._limit:,} shots, half of the budget, and needs more.")
        block, state = self._backend.run(controller, state, shots, watch)
        self._budget.spent += len(block)
        return block, state

    def drain(self) -> tuple[Block, State] | None:
        return self._backend.drain()

    def next_shot_s(self) -> float | None:
        return self._backend.next_shot_s()

    def take_back(self, keep: int) -> tuple[Block, State]:
        return self._backend.take_back(keep)

    def pause(self) -> None:
        self._backend.pause()

    def reconnect(self) -> None:
        self._backend.reconnect()

    def close(self) -> None:
        if self._budget.borrowed:
            self._backend.pause()
        else:
            self._backend.close()
