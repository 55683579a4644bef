"""What the user's shots will see on a schedule, from a run of it on a modelled qubit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_sim.compare.schedule import Schedule, Turns, percent, tones_that_matter
from atm_sim.compare.turns import FIRST_SHOTS, Gaps, take_turns, tracking, usual_count
from atm_sim.config import SimSection, Telegraph, Tone
from atm_tracker.base.arrays import Floats
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config

_SEED = 1  # A choice is made on seed 0, where the winner may have been lucky.
_PRECISE, _ROUGH = 0.03, 0.1
_JUMPS = 12  # Where a run would have fewer than three times as many, so many are made to happen.
_MOSTLY_LOCKED = 0.9
_STEADY_CYCLES = 25  # Mains that wander by 0.02 Hz keep their phase for about so long.


def pi_gate_error(rms_hz: float, rabi_hz: float) -> float:
    """What a Gaussian detuning adds to the mean infidelity of a square π pulse.

    It tilts the axis by Δ/Ω, so this is 2/3 (Δ/Ω)² while that is small.
    """
    ratio = np.linspace(-6, 6, 2401)
    weight, length = np.exp(-(ratio**2) / 2), np.hypot(1, ratio * rms_hz / rabi_hz)
    return 2 / 3 * float(np.average(1 - (np.sin(np.pi / 2 * length) / length) ** 2, weights=weight))


@dataclass(frozen=True)
class Outlook:
    """The rms error at the user's shots, for each way to set their frequency."""

    turns: Turns
    held_hz: float
    """At the carrier with which the turn ended."""
    constant_hz: float
    """At `Forecast.best_for` the time until the next turn."""
    forecast_hz: float
    """With each shot at `Forecast.frequency_at` its time."""
    locked: float
    """The share of turns that end locked."""
    gate_rabi_hz: float
    notes: tuple[str, ...]

    @property
    def errors_hz(self) -> dict[str, float]:
        return {"held": self.held_hz, "constant": self.constant_hz, "forecast": self.forecast_hz}

    @property
    def gate_errors(self) -> dict[str, float]:
        """What each of `errors_hz` adds to the infidelity of a π gate."""
        return {use: pi_gate_error(rms, self.gate_rabi_hz) for use, rms in self.errors_hz.items()}

    def to_dict(self) -> dict[str, Any]:
        names = ("shots", "blocks", "block_s", "lengthened", "gap_s", "period_s", "share")
        return {name: getattr(self.turns, name) for name in names} | {
            "rms_hz": self.errors_hz,
            "gate_rabi_hz": self.gate_rabi_hz,
            "pi_gate_error": self.gate_errors,
            "locked": self.locked,
        }

    def rows(self) -> dict[str, float]:
        labels = ("carrier held", "best constant", "forecast")
        return dict(zip(labels, self.errors_hz.values(), strict=True))


def outlook(model: Config, schedule: Schedule, rabi_hz: float, rounds: int = 4) -> Outlook:
    """For the pulse and the controller of `model`. The gates have `rabi_hz` unless it says so.

    The run goes on for up to so many `rounds`, until its figures are precise.
    """
    turns, entries = schedule.turns(model), model.resolved()["sim"]["noise"]
    count, noise = usual_count(turns), model.section(SimSection).noise
    rare = {
        place: one
        for place, one in enumerate(noise)
        if isinstance(one, Telegraph) and one.rate_hz * count * turns.period_s < 3 * _JUMPS
    }
    calm = [entry for place, entry in enumerate(entries) if place not in rare]
    gaps = _until_precise(model.replace({"sim.noise": calm}), turns, count, rounds)
    squares = gaps.squares()
    for jump in rare.values():
        with_jumps, rate_hz = _with_jumps(model, calm, turns, max(count, 600), jump.amplitude_hz)
        squares += np.maximum(with_jumps - gaps.squares(), 0) * jump.rate_hz / rate_hz
    held_hz, constant_hz, forecast_hz = np.sqrt(squares).tolist()
    notes = [*_doubts(model, turns, gaps)]
    if squares[2] > 1.5 * gaps.squares()[2]:
        notes.append(
            f"That includes rare jumps. Between them the forecast has {hz(gaps.rms_hz, 3)}."
        )
    locked, rabi_hz = float(gaps.locked.mean()), schedule.gate_rabi_hz or rabi_hz
    return Outlook(turns, held_hz, constant_hz, forecast_hz, locked, rabi_hz, tuple(notes))


def _until_precise(model: Config, turns: Turns, count: int, rounds: int) -> Gaps:
    with tracking(model, _SEED) as (qubit, tracker):
        gaps = take_turns(qubit, tracker, turns, count)
        for _ in range(rounds - 1):
            if gaps.scatter() > _PRECISE:
                gaps += take_turns(qubit, tracker, turns, count, settle=False)
    return gaps


def _with_jumps(
    model: Config, calm: list[dict[str, Any]], turns: Turns, count: int, size_hz: float
) -> tuple[Floats, float]:
    """The mean squares with jumps at even times, and their rate."""
    span_s = count * turns.period_s
    start_s, steps = FIRST_SHOTS * turns.shot_s + span_s / 6, []
    for jump in range(_JUMPS):
        # Each comes at another place between two turns.
        turn = math.floor((jump + 0.1) * count / _JUMPS) + (5 * jump % _JUMPS + 0.5) / _JUMPS
        at = seconds(start_s + turn * turns.period_s, None)
        steps.append({"kind": "step", "amplitude": hz(size_hz * (-1) ** jump, None), "time": at})
    with tracking(model.replace({"sim.noise": [*calm, *steps]}), _SEED) as (qubit, tracker):
        return take_turns(qubit, tracker, turns, count, judge=1000).squares(), _JUMPS / span_s


def _doubts(model: Config, turns: Turns, gaps: Gaps) -> Iterator[str]:
    tones_hz = [
        one.frequency_hz for one in model.section(SimSection).noise if isinstance(one, Tone)
    ]
    if (locked := float(gaps.locked.mean())) < _MOSTLY_LOCKED:
        yield (
            f"Only {percent(locked)} of the turns end locked. Give tracking more of the time, or "
            "shorten the blocks."
        )
    if (scatter := gaps.scatter()) > _ROUGH:
        yield f"Rare events make up much of the error, so it is known only to {percent(scatter)}."
    if tone_hz := turns.in_step_hz(tones_that_matter(model)):
        yield (
            f"All turns that fit these blocks keep time with the tone at {hz(tone_hz, 4)}, so the "
            "forecast cannot see it wander. Vary the blocks' length."
        )
    if tones_hz and min(tones_hz) * turns.blocks * turns.block_s[1] > _STEADY_CYCLES:
        yield (
            "The tones are taken as steady. Over blocks this long, one that wanders loses its "
            "phase, and the forecast then does no better than the best constant."
        )
