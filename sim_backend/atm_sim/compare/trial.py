"""One draw of a scenario's noise, on which any number of controllers can be played."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any, Self

import numpy as np

from atm_sim.backend import CompiledSimulator
from atm_sim.compare.scenarios import Scenario, configured
from atm_sim.config import SimSection
from atm_sim.noise import Stream
from atm_sim.qubit import SimulatedQubit
from atm_tracker.backends.seam import Block, Options
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.grid import Grid
from atm_tracker.base.status import Event
from atm_tracker.config import Config, load_config
from atm_tracker.control.base import Controller
from atm_tracker.loop.tracker import Tracker
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import ResponseTable, tabulate

SETTLING_SHOTS = 5_000
"""Left out of every figure."""


@dataclass(frozen=True, eq=False)
class Played:
    """The estimate's error and error bar: one entry a shot, after the settling shots."""

    error_hz: Floats
    sigma_hz: Floats | None

    @property
    def rms_hz(self) -> float:
        return float(np.sqrt(np.square(self.error_hz).mean()))


class Trial:
    """The qubit starts on the carrier, so that a controller without a search starts fairly.

    To choose a pulse, a controller or tones for a modelled qubit, make `Trial.on(config)` once,
    and compare `track(controller, pulse).rms_hz` between the candidates.
    """

    def __init__(self, scenario: Scenario, seed: int, shots: int) -> None:
        self.config, self.seed = load_config(scenario.table), seed
        self.sim, self.grid = self.config.section(SimSection), Grid.around(self.config.loop)
        self.pulse = self.config.pulse.probe()
        self.sensitivity_hz = measure_edge(self.pulse).sensitivity_hz
        qubit = SimulatedQubit(self.config, seed)
        drawn_hz = scenario.recorded_hz
        drawn_hz = qubit.larmor.take(0, shots) if drawn_hz is None else drawn_hz[:shots]
        self.larmor_hz = drawn_hz - drawn_hz[0] + self.config.loop.carrier_hz
        self._chance = qubit.chance.take(0, shots)
        self._quiet = self.config.replace({"sim.noise": []})

    @classmethod
    def on(cls, config: Config, seed: int = 0, shots: int = 100_000) -> Self:
        """A draw of the noise under this config's `[sim]`. No instrument of it is opened."""
        return cls(configured(config), seed, shots)

    def untracked(self) -> Played:
        """Stay on the best constant carrier, which is the mean frequency."""
        larmor_hz = self.larmor_hz[SETTLING_SHOTS:]
        return Played(larmor_hz.mean() - larmor_hz, None)

    def play(self, controller: Controller) -> Played:
        """Run the bare controller."""
        backend = self._open()
        backend.load(controller)
        state = controller.start(self.grid.to_carrier(self.config.loop.carrier_hz))
        return self._played([backend.run(controller, state, len(self._chance))[0]])

    def track(
        self, controller: Mapping[str, Any], pulse: Mapping[str, Any] | None = None
    ) -> Played:
        """Run this `[controller]` table as a user would, with checks, the lock and the search.

        `pulse` is a `[pulse]` table to take the place of the config's.
        """
        tables = {"controller": dict(controller)} | (
            {} if pulse is None else {"pulse": dict(pulse)}
        )
        config, blocks = self._quiet.replace(tables), _Blocks()
        with Tracker(config, seed=0, backend=self._open()) as tracker:
            tracker.add_sink(blocks)
            tracker.run(len(self._chance))
        return self._played(blocks)

    def _open(self) -> CompiledSimulator:
        qubit = _DrawnQubit(self._quiet, self.larmor_hz, self._chance)
        return CompiledSimulator(self._quiet, Options(), qubit)

    def _played(self, blocks: list[Block]) -> Played:
        error_hz = self.grid.to_hz(np.concatenate([block.estimates() for block in blocks]))
        error_hz -= self.larmor_hz
        if all(block.sigma_hz is None for block in blocks):
            return Played(error_hz[SETTLING_SHOTS:], None)
        sigmas = [np.full(len(b), np.nan) if b.sigma_hz is None else b.sigma_hz for b in blocks]
        return Played(error_hz[SETTLING_SHOTS:], np.concatenate(sigmas)[SETTLING_SHOTS:])


class _Blocks(list[Block]):
    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        self.append(block)

    def add_event(self, event: Event) -> None:
        pass


class SharedResponses(SimulatedQubit):
    """Tuning plays the same probes many times, so their responses are not made anew."""

    def response(self, probe: Probe) -> ResponseTable:
        return _response(probe, self.sim.t1_s, self.sim.t2_s, self.sim.drive_error_db)


class _DrawnQubit(SharedResponses):
    """Nor is the noise."""

    def __init__(self, config: Config, larmor_hz: Floats, chance: Floats) -> None:
        super().__init__(config, 0)
        self.larmor = Stream(larmor_hz for _ in count())
        self.chance = Stream(chance for _ in count())


@lru_cache(maxsize=512)
def _response(
    probe: Probe, t1_s: float | None, t2_s: float | None, drive_error_db: float
) -> ResponseTable:
    """Tuning comes back to many more probes than `tabulate` remembers."""
    return tabulate(probe, t1_s=t1_s, t2_s=t2_s, drive_error_db=drive_error_db)
