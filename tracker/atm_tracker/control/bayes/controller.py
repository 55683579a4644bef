"""Build the `bayes` controller's probes and its first state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.grid import Grid
from atm_tracker.config.controller import ControllerSection
from atm_tracker.control.base import MIRROR_MASKS, Controller, State, TurnStart
from atm_tracker.control.bayes.kalman import NOISE_VARIANCE
from atm_tracker.control.bayes.memory import (
    CELLS_PER_S,
    MAX_CELLS,
    MAX_HALF,
    MAX_WAITS,
    MEMORY,
    PINK,
    WALK,
    Fields,
    recall,
)
from atm_tracker.control.bayes.probes import FIRST_RAMSEY
from atm_tracker.control.bayes.step import NO_SHOT, ON_TIME, compiled_step
from atm_tracker.control.checks import Checks
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.response import flip_probability

_USUAL_ERROR = 0.035  # of a readout, before anything is known


@dataclass(frozen=True, kw_only=True)
class CrestPulse(RamseyPulse):
    """A Ramsey probe with both pulses in phase. On resonance it reads the fringe's crest."""

    def envelope_hz(self, time_s: Floats) -> Complexes:
        return np.abs(super().envelope_hz(time_s)).astype(np.complex128)


class BayesController(Controller):
    """The carrier is the mean of a belief about the Larmor frequency at the next shot.

    With `ramsey`, probes 2 and up come in threes, one for each wait: the fringe's two flanks, which
    track, and its crest, which measures how much contrast the fringe really has.
    """

    reports_sigma = True
    reads_time = True

    def __init__(
        self,
        section: ControllerSection,
        grid: Grid,
        pulse: Probe,
        order: str,
        *,
        ramsey: bool,
        checks: Checks,
        period_s: float,
    ) -> None:
        edge = measure_edge(pulse, t2_s=section.t2_s)
        cell_hz = edge.sensitivity_hz / CELLS_PER_S
        flanks = _ramsey_ladder(pulse, edge.sensitivity_hz) if ramsey else []
        self.grid, self.mirror_mask, self.probes = (
            grid,
            MIRROR_MASKS[order],
            (pulse, pulse.mirror()),
        )
        self.checks, self.period_s = checks, period_s
        for flank in flanks:
            crest = CrestPulse(wait_s=flank.wait_s, rabi_hz=flank.rabi_hz)
            self.probes += (flank, flank.mirror(), crest)

        self._first = State(self.head(0), np.zeros(1, MEMORY))
        memory = recall(self._first)
        setup = memory.setup
        setup.cell_hz, setup.step, setup.rungs = cell_hz, grid.step_hz / cell_hz, len(flanks)
        setup.waits[: len(flanks)] = [2 * np.pi * cell_hz * f.effective_wait_s for f in flanks]
        # Beyond the plateau every carrier looks alike. A qubit out there is left to the search.
        plateau = 0.85 * abs(edge.far_edge_hz - edge.lock_offset_hz) / cell_hz
        half = min(max(round(plateau), 3 * CELLS_PER_S), MAX_HALF)
        for index, probe in enumerate(self.probes):
            beside = math.ceil(checks.far * setup.step) if index < FIRST_RAMSEY else 0
            reach = min(half + beside + CELLS_PER_S, MAX_CELLS)
            detuning_hz = np.arange(-reach, reach + 1) * cell_hz
            flips = flip_probability(probe, detuning_hz, t2_s=section.t2_s, tolerance=1e-4)
            setup.flips[index] = np.pad(flips, MAX_CELLS - reach, "edge")
        self._first.head["sigma_hz"] = math.ceil(cell_hz * _first_belief(memory.belief, half))
        _assume(memory, section, has_checks=bool(checks.every))

    def start(self, carrier: int) -> State:
        state = self._first.copy()
        state.head["carrier"] = state.head["played"] = carrier
        return state

    def restart(self, state: State, carrier: int) -> State:
        """The tones and the 1/f noise are kept. The rest may have learned from a lost qubit."""
        fresh = self.start(carrier)
        for name in ("kalman", "time", "spacing"):
            fresh.private[name] = state.private[name]
        return fresh

    def catch_up(self, state: State, time_s: float) -> State:
        if abs(time_s - state.head["time_s"][0]) < ON_TIME * self.period_s:
            return state
        state = state.copy()
        state.head["time_s"] = time_s
        self.kernel.ctypes(NO_SHOT, state.head.ctypes.data, state.private.ctypes.data, None)
        return state

    def start_turn(self, state: State, start: TurnStart) -> State:
        """Both filters move there, and keep their own tones. With more tones, they know better."""
        state = self.catch_up(state, start.time_s).copy()
        memory = recall(state)
        if not memory.placed or memory.kalman.tones <= len(start.tones):
            cells = (start.carrier - state.carrier) * memory.setup.step
            memory.belief.middle += cells
            memory.kalman.means[WALK] += cells
            memory.kalman.frequency += cells
            self._place(state, start.carrier, 0)
        return state

    @property
    def kernel(self) -> Any:
        return compiled_step()


def _ramsey_ladder(pulse: Probe, sensitivity_hz: float) -> list[RamseyPulse]:
    """Waits a factor √2 apart, while they are 1.5 times as sharp as the edge or more.

    The longest lasts as long as the pulse, since the rest of the shot period may be the readout's.
    Its fringe also has to span six cells.
    """
    longest_s = pulse.duration_s - 1 / (2 * pulse.peak_hz)
    longest_s = min(longest_s, CELLS_PER_S / (6 * sensitivity_hz))
    waits_s = [longest_s / 2 ** (rung / 2) for rung in range(MAX_WAITS)]
    sharp_s = [wait_s for wait_s in waits_s if math.pi * wait_s * sensitivity_hz > 1.5]
    return [RamseyPulse(wait_s=wait_s, rabi_hz=pulse.peak_hz) for wait_s in reversed(sharp_s)]


def _first_belief(belief: Fields, half: int) -> float:
    """A search leaves the carrier within about S of the qubit. Returns the standard deviation."""
    places = np.arange(-half, half + 1.0)
    landing = (np.abs(places) + 2 * CELLS_PER_S) ** -0.7  # small jumps are likelier
    landing /= landing.sum()
    near = np.exp(-0.5 * (places / CELLS_PER_S) ** 2)
    prior, cells = 0.99 * near / near.sum() + 0.01 * landing, len(places)
    belief.half = half
    belief.places[:cells], belief.landing[:cells], belief.prior[0, :cells] = places, landing, prior
    return math.sqrt(prior @ places**2)


def _assume(memory: Fields, section: ControllerSection, *, has_checks: bool) -> None:
    """The model before the first shot. A number with no variance is never learned."""
    memory.time, memory.spacing, memory.ones = math.nan, 1.0, 0.5
    # Noise is found faster from above, so start with a walk of S/24 a shot.
    memory.belief.diffusion = memory.kalman.noise[WALK] = 1.0
    memory.kalman.noise[PINK] = 1.0
    memory.kalman.noise_covariance = NOISE_VARIANCE * np.eye(2)
    # Allowing for jumps costs precision, so they count as one in 10^6 shots until one is seen.
    memory.belief.jumps, memory.belief.exposure = 0.02, 2e4
    for dephasing in (memory.dephasing, memory.blur):
        dephasing.value, dephasing.variance = 0.5, 1.0
    memory.sharpness.variance = 0.15**2
    readout, up, down = memory.readout, section.false_up, section.false_down
    readout.dark = _USUAL_ERROR if up is None else max(up, 1e-3)
    readout.bright = 1 - (_USUAL_ERROR if down is None else max(down, 1e-3))
    # Without check shots, only jumps show the contrast, and an open mind would be led astray.
    variance = 0.2**2 if has_checks else 0.05**2
    readout.dark_variance, readout.bright_variance = (
        variance * (up is None),
        variance * (down is None),
    )
