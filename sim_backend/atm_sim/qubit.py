"""The simulated qubit: a drifting Larmor frequency, a true response, and an imperfect readout."""

import math
from itertools import count

import numpy as np

from atm_sim.config import Line, SimSection
from atm_sim.noise import CHUNK, Chunks, Stream, source
from atm_sim.readout import Readout
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import seconds
from atm_tracker.config import Config
from atm_tracker.pulses.magnus import bloch_path, mesh, step_table
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import ResponseTable, relaxation_rates, tabulate

_EXACT_TICKS = 32  # noise samples in one pulse, in the exact mode
_MAX_CACHED = 512


class SimulatedQubit:
    """The qubit of `[sim]`. Time starts at zero and only moves forwards.

    It includes the faults of the simulated wiring (`inverted_readout`, `swapped_sideband`), and
    knows nothing of the corrections under `[backend]`: those are the driver's job.
    """

    def __init__(self, config: Config, seed: int, duration_s: float | None = None) -> None:
        self.sim = sim = config.section(SimSection)
        period_s = 1 / config.loop.shot_rate_hz
        exact_ticks = math.ceil(_EXACT_TICKS * period_s / config.pulse.duration_s)
        self.tick_s = period_s / (exact_ticks if sim.mode == "exact" else 1)
        chance, *seeds = np.random.default_rng(seed).spawn(1 + len(sim.noise))
        sources, self.end_s, self._ended = [], math.inf, ""
        for index, (noise, rng) in enumerate(zip(sim.noise, seeds, strict=True)):
            try:
                chunks, end_s = source(noise, self.tick_s, period_s, rng)
            except InputError as error:
                raise InputError(f"sim.noise[{index}]: {error}") from None
            sources.append(chunks)
            if end_s < self.end_s:
                self.end_s = end_s * (1 + 1e-12)
                self._ended = f"sim.noise[{index}]: the trace ends at {seconds(end_s, 8)}"
        if duration_s is not None and duration_s - period_s > self.end_s:
            raise InputError(
                f"{self._ended}, so it is shorter than the run of {seconds(duration_s, 8)}. "
                f"Run {math.floor(self.end_s / period_s) + 1:,} shots at most."
            )
        self.larmor = Stream(_summed(sim.larmor_hz or config.loop.carrier_hz, sources))
        """The Larmor frequency at each tick."""
        self.chance = Stream(chance.random(CHUNK) for _ in count())
        """One uniform number for each shot. The shot reads 1 if it is below `reads_one`."""
        self.readout = Readout(sim, chance.spawn(1)[0])
        self.shots, self._asked_s = 0, 0.0
        self._has_lines = any(isinstance(noise, Line) for noise in sim.noise)
        self.last_larmor_hz = math.nan
        """In the last `shoot` or `flip_probability`. In the exact mode, its mean over the pulse."""
        self._tables: dict[Probe, ResponseTable] = {}
        self._steps: dict[Probe, tuple[Floats, Floats]] = {}

    def larmor_hz(self, time_s: Floats) -> Floats:
        """The Larmor frequency at ascending times, linearly interpolated between ticks."""
        self.check_time(float(time_s[0]))
        self._asked_s, ticks = float(time_s[0]), time_s / self.tick_s
        if self._has_lines:  # the qubit is on one line or the other, and never between them
            ticks = np.floor(ticks + 1e-4)
        first = int(ticks[0])
        values = self.larmor.take(first, int(ticks[-1]) - first + 2)
        return np.asarray(np.interp(ticks - first, np.arange(len(values)), values))

    def check_time(self, time_s: float) -> None:
        if time_s > self.end_s:
            raise BackendError(f"{self._ended}, so it is shorter than the run.")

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


def _summed(larmor_hz: float, sources: list[Chunks]) -> Chunks:
    while True:
        total = np.full(CHUNK, larmor_hz)
        for chunks in sources:
            total += next(chunks)
        yield total
