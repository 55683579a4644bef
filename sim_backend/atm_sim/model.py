"""The simulated qubit: a drifting Larmor frequency, a true response, and an imperfect readout."""

import hashlib
import math
from itertools import count
from numbers import Real

import numpy as np

from atm_sim.clock import ShotClock
from atm_sim.config import SimSection
from atm_sim.larmor import Drift
from atm_sim.noise import CHUNK, Stream
from atm_sim.readout import Readout
from atm_tracker.backends.seam import choose_seed
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import seconds
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.pulses.magnus import bloch_path, mesh, step_table
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import ResponseTable, relaxation_rates, tabulate

_EXACT_TICKS = 32  # noise samples in one pulse, in the exact mode
_MAX_CACHED = 512
_MAX_WAIT_TICKS = 10**10  # the noise is made for all of a wait, and this much takes minutes


class QubitModel:
    """The qubit of `[sim]`. Time starts at zero and only moves forwards.

    A back end on it, `play`, `measure` and `wait` share one clock. The methods that take a time are
    for twins, which have their instrument's clock.

    It includes the faults of the simulated wiring (`inverted_readout`, `swapped_sideband`), and
    knows nothing of the corrections under `[backend]`: those are the driver's job.
    """

    def __init__(
        self, config: ConfigSource = None, seed: int | None = None, duration_s: float | None = None
    ) -> None:
        self.config = config = load_config(config)
        self.sim = sim = config.section(SimSection)
        self.clock = ShotClock(config.loop.shot_rate_hz)
        period_s, seed = self.clock.period_s, choose_seed(seed)
        exact_ticks = math.ceil(_EXACT_TICKS * period_s / config.pulse.duration_s)
        self.tick_s = period_s / (exact_ticks if sim.mode == "exact" else 1)
        self.seed = _seed_of(config.qubit.name, seed) if config.qubit.one_of_several else seed
        """Of all that this qubit shares with no other, such as its sensor's noise."""
        chance, *rngs = np.random.default_rng(self.seed).spawn(1 + len(sim.noise))
        self._drift = Drift(config, self.tick_s, rngs, seed)
        self.end_s = self._drift.end_s
        if duration_s is not None and duration_s - period_s > self.end_s:
            raise InputError(
                f"{self._drift.why_ended}, so it is shorter than the run of "
                f"{seconds(duration_s, 8)}. "
                f"Run {math.floor(self.end_s / period_s) + 1:,} shots at most."
            )
        self.larmor = Stream(self._drift.chunks())
        """The Larmor frequency at each tick."""
        self.chance = Stream(chance.random(CHUNK) for _ in count())
        """One uniform number for each shot. The shot reads 1 if it is below `reads_one`."""
        self.readout = Readout(sim, chance.spawn(1)[0])
        self.shots, self._asked_s = 0, 0.0
        self.last_larmor_hz = math.nan
        """In the last `shoot` or `flip_probability`. In the exact mode, its mean over the pulse."""
        self._tables: dict[Probe, ResponseTable] = {}
        self._steps: dict[Probe, tuple[Floats, Floats]] = {}

    @property
    def now_s(self) -> float:
        """When the next shot starts. Shots start at whole periods of `loop.shot_rate`."""
        return self.clock.now_s

    @property
    def frequency_hz(self) -> float:
        """The true Larmor frequency at `now_s`."""
        return float(self.larmor_hz(np.array([self.now_s]))[0])

    def wait(self, duration_s: float) -> None:
        """Let time pass with no shot, as during a hold. The qubit drifts on."""
        most_s = _MAX_WAIT_TICKS * self.tick_s
        if not (isinstance(duration_s, Real) and 0 <= duration_s <= most_s):
            raise InputError(f"duration_s: {duration_s!r} must be a number from 0 to {most_s:g}.")
        self.clock.idle(duration_s)

    def play(self, probe: Probe, carrier_hz: float) -> int:
        """Play a pulse of your own now, and read the spin. It takes whole shot periods."""
        if not (isinstance(carrier_hz, Real) and math.isfinite(carrier_hz)):
            raise InputError(f"carrier_hz: {carrier_hz!r} must be a finite number, in Hz.")
        bit = self.shoot(probe, carrier_hz, self.now_s)
        self.clock.advance(max(math.ceil(probe.duration_s / self.clock.period_s - 1e-6), 1))
        return bit

    def measure(self, flip_probability: float) -> int:
        """Read a spin that your own model of a pulse has flipped. It takes one shot period."""
        if not (isinstance(flip_probability, Real) and -1e-9 <= flip_probability <= 1 + 1e-9):
            raise InputError(f"flip_probability: {flip_probability!r} must be from 0 to 1.")
        bit = int(self.draw() < self.reads_one(flip_probability, self.now_s))
        self.clock.advance(1)
        return bit

    def larmor_hz(self, time_s: Floats) -> Floats:
        """The Larmor frequency at ascending times, linearly interpolated between ticks."""
        self._asked_s = float(time_s[0])
        self.check_time(self._asked_s)
        # With a second line the qubit is on one or the other, and never between them.
        return self.larmor.between(time_s / self.tick_s, stepped=self._drift.has_lines)

    def check_time(self, time_s: float) -> None:
        if time_s > self.end_s:
            raise BackendError(f"{self._drift.why_ended}, so it is shorter than the run.")

    def response(self, probe: Probe) -> ResponseTable:
        """The flip probability against detuning when the wiring is sent `probe`."""
        if probe not in self._tables:
            if len(self._tables) >= _MAX_CACHED:
                self._tables.clear()
            self._tables[probe] = tabulate(
                self._arriving(probe),
                t1_s=self.sim.t1_s,
                t2_s=self.sim.t2_s,
                drive_error_db=self.sim.drive_error_db,
            )
        return self._tables[probe]

    def flip_probability(self, probe: Probe, carrier_hz: float, time_s: float) -> float:
        """The chance that `probe`, started at `time_s`, flips the spin."""
        if self.sim.mode == "fast":
            self.last_larmor_hz = float(self.larmor_hz(np.array([time_s]))[0])
            return self.response(probe).at(self.last_larmor_hz - carrier_hz)
        if probe not in self._steps:
            drive, arriving = 10 ** (self.sim.drive_error_db / 20), self._arriving(probe)
            nodes_s = mesh(arriving, 3 * probe.extent_hz, drive)
            self._steps[probe] = (
                (nodes_s[1:] + nodes_s[:-1]) / 2,
                step_table(arriving, nodes_s, drive),
            )
        middles_s, steps = self._steps[probe]
        larmor_hz = self.larmor_hz(time_s + middles_s)
        self.last_larmor_hz = float(np.average(larmor_hz, weights=steps[:, 6]))
        if np.abs(detuning_hz := larmor_hz - carrier_hz).max() > 3 * probe.extent_hz:
            return 0.0
        rates = relaxation_rates(self.sim.t1_s, self.sim.t2_s)
        return float(1 + bloch_path(steps, detuning_hz, *rates)[-1, 2]) / 2

    def reads_one(self, flip_probability: float, time_s: float | None = None) -> float:
        """The chance of reading 1 at `time_s`, which defaults to the time last asked about."""
        at_s = np.array([self._asked_s if time_s is None else time_s])
        unflipped, flipped = (float(level[0]) for level in self.readout.levels(at_s))
        return unflipped + flip_probability * (flipped - unflipped)

    def draw(self) -> float:
        """The next shot's uniform number."""
        self.shots += 1
        return float(self.chance.take(self.shots - 1, 1)[0])

    def shoot(self, probe: Probe, carrier_hz: float, time_s: float) -> int:
        """Play one shot, and return the bit that the readout gives."""
        return int(self.draw() < self.reads_one(self.flip_probability(probe, carrier_hz, time_s)))

    def _arriving(self, probe: Probe) -> Probe:
        return probe.mirror() if self.sim.swapped_sideband else probe


def _seed_of(name: str, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:16])
