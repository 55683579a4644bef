"""Who takes part in turns. The Ramsey trackers get our shots, our first lock and our forecast."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from atm_sim.compare.contenders import PAPER_WAIT_S, TUNING_SHOTS, other_seed, ramsey_waits_s
from atm_sim.compare.schedule import Schedule, Turns
from atm_sim.compare.trial import SharedResponses
from atm_sim.compare.tuning import minimise
from atm_sim.compare.turns import FIRST_SHOTS, Gaps, take_turns, track_in_turns
from atm_sim.qubit import SimulatedQubit
from atm_tracker.config import Config
from atm_tracker.loop.track import track
from atm_tracker.noise import layout as f
from atm_tracker.noise.forecast import Forecast
from atm_tracker.noise.learner import Learner
from atm_tracker.pulses.ramsey import RamseyPulse

Entry = tuple[Gaps, dict[str, float]]
"""What the user's shots saw, and the settings that tuning chose."""
_ANGLES = tuple(2 ** (rung / 2) for rung in range(-7, 1))  # 2π × wait × the forecast's error


@dataclass(frozen=True)
class TurnTrial:
    """One draw of the noise under a config's `[sim]`, and `count` turns on it."""

    config: Config
    schedule: Schedule
    turns: Turns
    seed: int
    count: int

    def track(self, controller: Mapping[str, Any], pulse: Mapping[str, Any] | None = None) -> Gaps:
        tables = {"controller": dict(controller)} | ({"pulse": dict(pulse)} if pulse else {})
        return track_in_turns(self.config.replace(tables), self.turns, self.seed, self.count)


class _Held(NamedTuple):
    carrier_hz: float
    last_shot_locked: bool = True


class _Still:
    def __init__(self, qubit: SimulatedQubit) -> None:
        self._qubit = qubit
        qubit.wait(FIRST_SHOTS * qubit.clock.period_s)

    def retrack(self, shots: int) -> _Held:
        self._qubit.wait(shots * self._qubit.clock.period_s)
        return _Held(self._qubit.config.loop.carrier_hz)

    def forecast(self) -> Forecast:
        return Forecast(self._qubit.now_s, self._qubit.now_s)


class _Ramsey:
    """Plays every shot where the forecast expects the qubit, on the two flanks in turn.

    Of `waits_s` it takes the nearest to `angle` / 2πσ. It has no check shots and no search.
    """

    def __init__(self, qubit: SimulatedQubit, waits_s: Sequence[float], angle: float) -> None:
        config = qubit.config.replace({"controller": {"kind": "auto"}})
        pulse, self._qubit, self._angle = config.pulse.probe(), qubit, angle
        flanks = [RamseyPulse(wait_s=wait_s, rabi_hz=pulse.peak_hz) for wait_s in waits_s]
        self._probes = [probe for one in (pulse, *flanks) for probe in (one, one.mirror())]
        self._log_waits = np.log([flank.effective_wait_s for flank in flanks])
        self._zero_hz = config.loop.carrier_hz
        self._learner = Learner(self._probes, qubit.clock.period_s, self._zero_hz)
        run = track(config, shots=FIRST_SHOTS, seed=0, backend=qubit.backend())
        run = run[run.locked] if run.locked.mean() > 0.1 else run
        rows = np.zeros((len(run), f.SHOT_FIELDS))
        rows[:, f.AT], rows[:, f.PROBE], rows[:, f.OUTCOME] = run.time_s, run.probe, run.outcome
        rows[:, f.PLAYED] = run.played_hz - self._zero_hz
        rows[:, f.CARRIER] = run.carrier_hz - self._zero_hz
        rows[:, f.FRESH] = np.diff(run.shot, prepend=-2) > 1
        self._learner.take(rows)

    def retrack(self, shots: int) -> _Held:
        row = np.zeros((1, f.SHOT_FIELDS))
        for _ in range(shots):
            frequency_hz, sigma_hz = self._expected()
            wanted = math.log(self._angle / (math.tau * sigma_hz))
            probe = 2 + 2 * int(np.abs(self._log_waits - wanted).argmin()) + self._qubit.shots % 2
            row[0, f.AT], row[0, f.PROBE] = self._qubit.now_s, probe
            row[0, f.PLAYED] = row[0, f.CARRIER] = frequency_hz - self._zero_hz
            row[0, f.OUTCOME] = self._qubit.play(self._probes[probe], frequency_hz)
            self._learner.take(row)
        return _Held(self._expected()[0])

    def forecast(self) -> Forecast:
        return self._learner.forecast(self._qubit.now_s)

    def _expected(self) -> tuple[float, float]:
        expected = self._learner.expected(self._qubit.now_s)
        assert expected
        return expected.frequency_hz, expected.sigma_hz


def _untracked(trial: TurnTrial) -> Entry:
    """On the mean frequency."""
    qubit = SimulatedQubit(trial.config, trial.seed)
    gaps = take_turns(qubit, _Still(qubit), trial.turns, trial.count)
    mean_hz = np.average(gaps.error_hz[0].mean(axis=1), weights=gaps.length_s)
    return replace(gaps, error_hz=gaps.error_hz - mean_hz), {}


def _tuned(trial: TurnTrial) -> Entry:
    from atm_sim.tuning import tune  # which is built on this package

    seed = other_seed(trial.seed)
    found = tune(trial.config, shots=TUNING_SHOTS, seed=seed, schedule=trial.schedule).chosen
    return trial.track(found.controller, found.pulse), {}


def _play_ramsey(trial: TurnTrial, waits_s: Sequence[float], angle: float = 1.0) -> Gaps:
    qubit = SharedResponses(trial.config, trial.seed)
    return take_turns(qubit, _Ramsey(qubit, waits_s, angle), trial.turns, trial.count)


def _in_hindsight(play: Callable[[float], Gaps], name: str, ladder: Sequence[float]) -> Entry:
    play = cache(play)
    (rung,) = minimise(lambda point: play(ladder[point[0]]).rms_hz, [len(ladder)], stride=2)
    return play(ladder[rung]), {name: ladder[rung]}


def _waits_s(trial: TurnTrial) -> list[float]:
    """Half an octave apart, up to the longest."""
    return ramsey_waits_s(trial.config.pulse.probe())[::-2][::-1]


def _one_wait(trial: TurnTrial, waits_s: Sequence[float]) -> Entry:
    return _in_hindsight(lambda wait_s: _play_ramsey(trial, [wait_s]), "wait_s", waits_s)


def _adaptive(trial: TurnTrial) -> Entry:
    waits_s = _waits_s(trial)
    return _in_hindsight(lambda angle: _play_ramsey(trial, waits_s, angle), "angle", _ANGLES)


IN_TURNS: dict[str, Callable[[TurnTrial], Entry]] = {
    "untracked": _untracked,
    "configured": lambda trial: (trial.track(trial.config.resolved()["controller"]), {}),
    "tuned": _tuned,
    "auto": lambda trial: (trial.track({"kind": "auto"}), {}),
    "bayes": lambda trial: (trial.track({"kind": "bayes"}), {}),
    "ramsey": lambda trial: _one_wait(trial, [min(PAPER_WAIT_S, _waits_s(trial)[-1])]),
    "ramsey-best": lambda trial: _one_wait(trial, _waits_s(trial)),
    "ramsey-adaptive": _adaptive,
}
