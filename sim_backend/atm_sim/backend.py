"""The simulator as a back end: a compiled loop, or one shot at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from atm_sim.model import QubitModel
from atm_sim.noise import CHUNK
from atm_tracker.backends.one_shot import OneShotBackend
from atm_tracker.backends.seam import Backend, Block, Options
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.grid import Grid
from atm_tracker.base.jit import lean_kernel
from atm_tracker.config import Config
from atm_tracker.control.base import Controller, State, call_kernel
from atm_tracker.control.checks import is_check
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import look_up

_PACED_BLOCK_S = 0.02


def open_backend(config: Config, options: Options) -> Backend:
    return simulator(config, options, QubitModel(config, options.seed, options.duration_s))


def simulator(config: Config, options: Options, qubit: QubitModel) -> Backend:
    kind = SteppedSimulator if qubit.sim.mode == "exact" else CompiledSimulator
    return kind(config, options, qubit)


class _Simulator(Backend):
    """What the two share: the qubit, the clock, and the corrections under `[backend]`."""

    evenly_spaced = True
    any_probe = True
    delay_s = 0.0
    """Of each shot in its period, where qubits take turns."""
    neighbours: Sequence["_Simulator"] = ()
    """The others on its drive line. In the fast mode, a probe that flips one of them reads 1."""

    def __init__(self, config: Config, options: Options, qubit: QubitModel) -> None:
        self.grid, self.qubit, self.clock = Grid.around(config.loop), qubit, qubit.clock
        self.clock.real_time = options.real_time
        self.larmor_hz = qubit.sim.larmor_hz or config.loop.carrier_hz
        """Where its neighbours find it: as at the end of its last block."""
        self._invert, self._swap = config.backend.invert_readout, config.backend.swap_sideband
        if options.real_time:
            paced = max(1, round(_PACED_BLOCK_S * config.loop.shot_rate_hz))
            self.block_shots = min(self.block_shots, paced)

    def pause(self) -> None:
        self.clock.pause()

    def next_shot_s(self) -> float:
        return self.clock.next_periods() * self.clock.period_s + self.delay_s

    def _sent(self, controller: Controller) -> list[Probe]:
        return [probe.mirror() if self._swap else probe for probe in controller.probes]


class SteppedSimulator(_Simulator, OneShotBackend):
    """The qubit behind the one-shot adapter. The exact mode needs this."""

    def __init__(self, config: Config, options: Options, qubit: QubitModel) -> None:
        _Simulator.__init__(self, config, options, qubit)
        OneShotBackend.__init__(self, self.grid)

    def load(self, controller: Controller) -> None:
        self._probes = self._sent(controller)

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        self.clock.start()
        result = super().run(controller, state, shots)
        self.clock.wait()
        return result

    def set_carrier(self, frequency_hz: float) -> None:
        self._carrier_hz = frequency_hz

    def play(self, probe: int) -> None:
        self._bit = self.qubit.shoot(self._probes[probe], self._carrier_hz, self.clock.now_s)
        self.clock.advance(1)

    def read(self) -> int:
        return self._bit ^ self._invert

    def now_s(self) -> float:
        return self.clock.now_s + self.delay_s

    def true_larmor_hz(self) -> float:
        return self.qubit.last_larmor_hz


class CompiledSimulator(_Simulator):
    """The fast mode: tabulated responses, and the controller's kernel in a compiled loop."""

    block_shots = CHUNK
    can_take_back = True

    def load(self, controller: Controller) -> None:
        tables = [self.qubit.response(probe) for probe in self._sent(controller)]
        self._tables = np.concatenate([table.probability for table in tables])
        self._bounds = np.cumsum([0, *(len(table.probability) for table in tables)])
        self._axes = np.array([(table.first_hz, 1 / table.pitch_hz) for table in tables])
        # Compile now, and not between two paced blocks.
        self._play(controller, controller.start(0), *np.zeros((3, 0)))

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        qubit, clock = self.qubit, self.clock
        clock.start()
        qubit.check_time(clock.now_s)
        self._last_run = controller, state, clock.periods, qubit.shots
        if shots == CHUNK:  # Ending where a chunk of noise ends saves joining two.
            shots -= clock.periods % CHUNK
        shots = int(min(shots, qubit.end_s / clock.period_s - clock.periods + 1))
        time_s = np.arange(clock.periods, clock.periods + shots, dtype=np.float64)
        time_s *= clock.period_s
        if self.delay_s:
            time_s += self.delay_s
        larmor_hz, state = qubit.larmor.take(clock.periods, shots), state.copy()
        chance = qubit.chance.take(qubit.shots, shots)
        done, block = self._play(controller, state, time_s, larmor_hz, chance)
        if done < shots:
            if not done:
                raise controller.failure(state, int(block.outcome[0]))
            return self.take_back(done)  # These shots are good. The next call fails.
        qubit.shots += shots
        clock.advance(shots)
        clock.wait()
        return block, state

    def _play(
        self,
        controller: Controller,
        state: State,
        time_s: Floats,
        larmor_hz: Floats,
        chance: Floats,
    ) -> tuple[int, Block]:
        """The number of shots that the rule got through, and the block. `state` moves on."""
        shots, grid = len(time_s), self.grid
        places, bits = np.empty((2, shots), np.int32), np.empty((3, shots), np.uint8)
        sigma_hz = np.empty(shots if controller.reports_sigma else 0)
        done = _shots(
            controller.kernel.address,
            state.head,
            state.private.view(np.uint8),
            state.floats,
            (self._tables, self._bounds, self._axes),
            (grid.low_hz, grid.step_hz, *self.qubit.readout.levels(time_s)),
            int(self._invert),
            self._nearest(larmor_hz, grid.to_hz(state.carrier)) if self.neighbours else larmor_hz,
            chance,
            places,
            bits,
            sigma_hz,
        )
        return done, Block(
            carrier=places[0],
            outcome=bits[0],
            probe=bits[1],
            time_s=time_s,
            larmor_hz=larmor_hz,
            sigma_hz=sigma_hz if controller.reports_sigma else None,
            estimate=places[1],
            check=bits[2].view(bool),
        )

    def take_back(self, keep: int) -> tuple[Block, State]:
        controller, state, self.clock.periods, self.qubit.shots = self._last_run
        return self.run(controller, state, keep)

    def _nearest(self, larmor_hz: Floats, carrier_hz: float) -> Floats:
        """The resonance that the probes meet: this qubit's, unless a neighbour is nearer."""
        if len(larmor_hz):
            self.larmor_hz = float(larmor_hz[-1])
            for other in self.neighbours:
                nearer = abs(other.larmor_hz - carrier_hz) < np.abs(larmor_hz - carrier_hz)
                larmor_hz = np.where(nearer, other.larmor_hz, larmor_hz)
        return larmor_hz


@lean_kernel
def _shots(
    kernel: int,
    heads: Any,
    own: Any,
    floats: Any,
    responses: Any,
    levels: Any,
    invert: Any,
    larmor_hz: Any,
    chance: Any,
    places: Any,
    bits: Any,
    sigma_hz: Any,
) -> int:
    """Returns the number of shots that were finished."""
    tables, bounds, axes = responses
    low_hz, step_hz, darks, brights = levels
    (carriers, estimates), (outcomes, probes, checks) = (
        (places[0], places[1]),
        (bits[0], bits[1], bits[2]),
    )
    head = heads[0]
    for shot in range(len(chance)):
        carrier, probe = head.played, head.probe
        # The carrier comes in last, since each shot has to wait for it.
        first_hz, per_hz = axes[probe, 0], axes[probe, 1]
        position = (larmor_hz[shot] - low_hz - first_hz) * per_hz - carrier * (step_hz * per_hz)
        flip = look_up(tables, position, bounds[probe], bounds[probe + 1])
        dark, bright = darks[min(shot, len(darks) - 1)], brights[min(shot, len(darks) - 1)]
        outcome = int(chance[shot] < dark + flip * (bright - dark)) ^ invert
        carriers[shot], outcomes[shot], probes[shot] = carrier, outcome, probe
        estimates[shot], checks[shot] = head.carrier, is_check(head.schedule)
        if len(sigma_hz):
            sigma_hz[shot] = head.sigma_hz
        call_kernel(kernel, outcome, heads, own, floats)
        if head.failed:
            return shot
    return len(chance)
