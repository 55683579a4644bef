"""Take turns with a user on a simulated qubit, and judge a tracker at the user's shots."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from atm_sim.compare.schedule import Turns
from atm_sim.qubit import SimulatedQubit
from atm_tracker.base.arrays import Floats
from atm_tracker.config import Config
from atm_tracker.loop.tracker import Tracker
from atm_tracker.noise.forecast import Forecast

FIRST_SHOTS = 12_000
"""Played in one piece before the first turn, to lock and to learn the noise."""
_SAMPLES = 12  # of the user's shots in one gap
_SHOTS, _LEAST_TURNS, _JUDGED_TURNS = 2400, 300, 400
_PARTS = 12


class Turn(Protocol):
    @property
    def carrier_hz(self) -> float: ...

    @property
    def last_shot_locked(self) -> bool: ...


class Player(Protocol):
    """What is needed of a `Tracker`."""

    def retrack(self, shots: int) -> Turn: ...

    def forecast(self) -> Forecast: ...


@dataclass(frozen=True, eq=False)
class Gaps:
    """Some gaps between turns, in their order."""

    error_hz: Floats
    """By use, gap and shot. The uses are: the carrier held, the best constant, the forecast."""
    sigma_hz: Floats
    """The forecast's, by gap and shot."""
    length_s: Floats
    locked: Floats

    def squares(self) -> Floats:
        """Each use's mean square error. A longer gap has more shots, and counts for more."""
        return np.asarray(
            np.square(self.error_hz).mean(axis=2) @ self.length_s / self.length_s.sum()
        )

    @property
    def rms_hz(self) -> float:
        """With the forecast."""
        return math.sqrt(self.squares()[2])

    def scatter(self) -> float:
        """The standard error of the least certain use's rms, as a share of it."""
        sums = np.square(self.error_hz).mean(axis=2) * self.length_s
        parts = np.array([part.mean(axis=1) for part in np.array_split(sums, _PARTS, axis=1)])
        spread = parts.std(axis=0, ddof=1) / np.maximum(parts.mean(axis=0), 1e-300)
        return float(spread.max()) / math.sqrt(_PARTS) / 2

    def __add__(self, later: "Gaps") -> "Gaps":
        return Gaps(
            np.concatenate([self.error_hz, later.error_hz], axis=1),
            np.concatenate([self.sigma_hz, later.sigma_hz]),
            np.append(self.length_s, later.length_s),
            np.append(self.locked, later.locked),
        )


def usual_count(turns: Turns, shots: int = _SHOTS) -> int:
    """Enough turns for an rms error to some 5 %. Among uneven gaps, only the long ones count."""
    octaves = math.log2(turns.block_s[1] / turns.block_s[0]) / turns.blocks
    return max(shots // turns.shots, round(_LEAST_TURNS * max(octaves / 4, 1)))


@contextmanager
def tracking(config: Config, seed: int) -> Iterator[tuple[SimulatedQubit, Tracker]]:
    """The qubit of `[sim]`, and the tracker that a user would run, after its first shots."""
    qubit = SimulatedQubit(config, seed)
    with Tracker(config, seed=0, backend=qubit.backend()) as tracker:
        tracker.run(FIRST_SHOTS)
        yield qubit, tracker


def take_turns(
    qubit: SimulatedQubit,
    player: Player,
    turns: Turns,
    count: int,
    *,
    settle: bool = True,
    judge: int = _JUDGED_TURNS,
) -> Gaps:
    """Play `count` turns, after a sixth as many in which the first shots are forgotten.

    Asking a forecast costs more than a turn, so only `judge` gaps are judged, or a sixth. Where
    there is no forecast, the user is left with the carrier.
    """
    chance, first = np.random.default_rng([qubit.seed, qubit.clock.periods]), settle * count // 6
    judged = set((first + chance.permutation(count)[: max(judge, count // 6)]).tolist())
    errors, sigmas, lengths, locked = [], [], [], []
    for index, gap in enumerate(turns.gaps(first + count, chance).tolist()):
        status, gap_s = player.retrack(turns.shots), gap * turns.shot_s
        if index in judged:
            shots = np.floor((np.arange(_SAMPLES) + chance.random(_SAMPLES)) * gap / _SAMPLES)
            time_s, forecast = qubit.now_s + shots * turns.shot_s, player.forecast()
            used_hz = np.full((3, _SAMPLES), status.carrier_hz)
            said_hz, sigma_hz = forecast.frequency_at(time_s)
            if forecast.noise:
                used_hz[1], used_hz[2] = forecast.best_for(gap_s)[0], said_hz
            errors.append(used_hz - qubit.larmor_hz(time_s))
            sigmas.append(sigma_hz)
            lengths.append(gap_s)
            locked.append(status.last_shot_locked)
        qubit.wait(gap_s)
    return Gaps(np.stack(errors, axis=1), np.array(sigmas), np.array(lengths), np.array(locked))


def track_in_turns(config: Config, turns: Turns, seed: int, count: int | None = None) -> Gaps:
    with tracking(config, seed) as (qubit, tracker):
        return take_turns(qubit, tracker, turns, count or usual_count(turns))
