"""Find the pauses in which the user had the qubit, and the carrier that was held in them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.shots.series import on_edge, signs
from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import parse_quantity
from atm_tracker.record.run import Run

MIN_PAUSES = 5
"""With fewer, shots count as continuous."""
_HELD, _UNHELD = 1.5, 4.0  # usual waits, beyond which a wait is a pause
_RECENT_STEPS = 64


class Pauses(NamedTuple):
    after: Ints
    """The index of the shot before each."""
    start_s: Floats
    stop_s: Floats
    period_s: float
    """The usual wait within a turn."""

    def even_rate_hz(self) -> float | None:
        """The turns' rate, if most of them keep to one."""
        if len(self.after) < MIN_PAUSES:
            return None
        usual_s = np.median(cycles_s := np.diff(self.stop_s))
        alike = np.abs(cycles_s - usual_s) < 0.02 * usual_s
        return float(1 / cycles_s[alike].mean()) if alike.mean() > 0.7 else None


def find_pauses(shots: Shots, run: Run) -> Pauses:
    """Those in `run`. A long wait with no hold counts if such waits take most of the time.

    Otherwise it is the instrument's own, as between a sequencer's blocks or for other qubits.
    """
    waits_s, held = np.diff(run.time_s), np.isin(run.shot[1:], shots.holds(run))
    period_s = 1 / shots.config.loop.shot_rate_hz
    if not shots.info.evenly_spaced and len(within_s := waits_s[~held]) > len(waits_s) / 100:
        period_s = float(np.quantile(within_s[: 2**15], 0.25))
    paused = held & (waits_s > _HELD * period_s)
    long = (waits_s > _UNHELD * period_s) & (np.diff(run.shot) == 1)
    alone = not shots.info.config.get("qubit", {}).get("one_of_several")
    if alone and waits_s[long].sum() > waits_s.sum() / 2:
        paused |= long
    after = np.flatnonzero(paused)
    return Pauses(after, run.time_s[after] + period_s, run.time_s[after + 1], period_s)


def held_carriers_hz(run: Run, pauses: Pauses) -> Floats:
    """The record has the carrier before each shot. So this adds a step of the recent size."""
    sign, size_hz = signs(run, on_edge(run)), np.zeros(len(pauses.after))
    within = np.setdiff1d(np.flatnonzero((sign != 0)[:-1] & run.locked[:-1]), pauses.after)
    if len(within):
        steps_hz = (run.carrier_hz[within + 1] - run.carrier_hz[within]) * sign[within]
        sums_hz, least = np.append(0, steps_hz.cumsum()), min(_RECENT_STEPS, len(within))
        stop = np.maximum(within.searchsorted(pauses.after), least)
        size_hz = (sums_hz[stop] - sums_hz[stop - least]) / least
    elif (controller := run.info.config.get("controller", {})).get("kind") == "fixed":
        with suppress(InputError):
            size_hz += parse_quantity(controller.get("gain", ""), "frequency")
    return np.asarray(run.carrier_hz[pauses.after] + sign[pauses.after] * size_hz)
