"""The `bayes` controller: a grid filter with the probes' true responses as its likelihood."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.grid import Grid
from atm_tracker.config.controller import ControllerSection
from atm_tracker.control import bayes_step as layout
from atm_tracker.control.base import MASKS, Controller, State
from atm_tracker.control.checks import Checks
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.response import flip_probability

_MAX_HALF = 512  # cells either side of the carrier


@dataclass(frozen=True, kw_only=True)
class CrestPulse(RamseyPulse):
    """A Ramsey probe with both pulses in phase. On resonance it reads the fringe's crest."""

    def envelope_hz(self, time_s: Floats) -> Complexes:
        return np.abs(super().envelope_hz(time_s)).astype(np.complex128)


class BayesController(Controller):
    """The carrier is the mean of a belief over cells of S/24, in a window that moves with it.

    With `ramsey`, probes 2 and up come in threes, one for each wait: the fringe's two flanks, which
    track, and its crest, which measures how much contrast the fringe really has.
    """

    reports_sigma = True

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
        cell_hz = edge.sensitivity_hz / layout.CELLS_PER_S
        # Beyond the plateau every carrier looks alike. A qubit out there is left to the search.
        plateau = 0.85 * abs(edge.far_edge_hz - edge.lock_offset_hz) / cell_hz
        half = min(max(round(plateau), 3 * layout.CELLS_PER_S), _MAX_HALF)
        flanks = _ramsey_ladder(pulse, edge.sensitivity_hz) if ramsey else []
        self.grid, self.mask, self.probes = grid, MASKS[order], (pulse, pulse.mirror())
        self.checks, self.period_s = checks, period_s
        for flank in flanks:
            crest = CrestPulse(wait_s=flank.wait_s, rabi_hz=flank.rabi_hz)
            self.probes += (flank, flank.mirror(), crest)

        words, floats = np.zeros(layout.WORDS, np.int64), np.zeros(layout.size(half, len(flanks)))
        words[[layout.HALF, layout.WAITS]] = half, len(flanks)
        floats[[layout.CELL_HZ, layout.STEP]] = cell_hz, grid.step_hz / cell_hz
        _assume(floats, section)
        waits, places, landing, flips, prior, _ = layout.parts(words, floats)
        waits[:] = [2 * math.pi * cell_hz * flank.effective_wait_s for flank in flanks]
        places[:] = np.arange(-half, half + 1)
        landing[:] = (np.abs(places) + 2 * layout.CELLS_PER_S) ** -0.7  # small jumps are likelier
        landing /= landing.sum()
        detuning_hz = np.arange(-half, half + 2) * cell_hz
        for row, probe in zip(flips, self.probes, strict=True):
            row[:] = flip_probability(probe, detuning_hz, t2_s=section.t2_s, tolerance=1e-4)
        # A search leaves the carrier within about S of the qubit.
        near = np.exp(-0.5 * (places / layout.CELLS_PER_S) ** 2)
        prior[0] = 0.99 * near / near.sum() + 0.01 * landing
        self._first = State(self.head(0), words, floats)
        self._first.head["sigma_hz"] = math.ceil(cell_hz * math.sqrt(prior[0] @ places**2))

    def start(self, carrier: int) -> State:
        state = self._first.copy()
        state.head["carrier"] = state.head["played"] = carrier
        return state

    @property
    def kernel(self) -> Any:
        return layout.compiled_step()


def _ramsey_ladder(pulse: Probe, sensitivity_hz: float) -> list[RamseyPulse]:
    """Waits a factor √2 apart, while they are sharper than the edge.

    The longest lasts as long as the pulse, since the rest of the shot period may be the readout's.
    Its fringe also has to span six cells.
    """
    longest_s = pulse.duration_s - 1 / (2 * pulse.peak_hz)
    longest_s = min(longest_s, layout.CELLS_PER_S / (6 * sensitivity_hz))
    waits_s = [longest_s / 2 ** (rung / 2) for rung in range(7)]
    sharp_s = [wait_s for wait_s in waits_s if math.pi * wait_s * sensitivity_hz > 1.5]
    return [RamseyPulse(wait_s=wait_s, rabi_hz=pulse.peak_hz) for wait_s in reversed(sharp_s)]


def _assume(floats: Floats, section: ControllerSection) -> None:
    """The model before the first shot. A readout error with no variance is never learned."""
    floats[layout.DIFFUSION] = 1.0
    # Watching for jumps costs precision, so they count as very rare until one has been seen.
    floats[[layout.JUMPS, layout.EXPOSURE]] = 0.02, 2e4
    floats[[layout.DEPHASING, layout.DEPHASING_VARIANCE, layout.ONES]] = 0.5, 1.0, 0.5
    up, down = section.false_up, section.false_down
    floats[layout.DARK] = 0.035 if up is None else max(up, 1e-3)
    floats[layout.BRIGHT] = 1 - (0.035 if down is None else max(down, 1e-3))
    floats[layout.DARK_VARIANCE] = 0.05**2 * (up is None)
    floats[layout.BRIGHT_VARIANCE] = 0.05**2 * (down is None)
