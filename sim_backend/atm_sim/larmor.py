"""The Larmor frequency of one simulated qubit: its own noise, and its share of the common."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from atm_sim.config import Line, SharedSection, SimSection
from atm_sim.noise import CHUNK, Chunks, source
from atm_sim.shared import Recipe, shared_source
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import seconds
from atm_tracker.config import Config


class Drift:
    """The sum of all noise entries. `rngs` are for `[[sim.noise]]`, and `seed` is the run's."""

    def __init__(
        self, config: Config, tick_s: float, rngs: Sequence[np.random.Generator], seed: int
    ) -> None:
        sim, period_s = config.section(SimSection), 1 / config.loop.shot_rate_hz
        shared = sim.shared or SharedSection()
        self._larmor_hz = sim.larmor_hz or config.loop.carrier_hz
        self._sources: list[tuple[float, Chunks]] = []
        self.end_s, self.why_ended = math.inf, ""
        self.has_lines = any(isinstance(noise, Line) for noise in (*sim.noise, *shared.noise))
        for index, (noise, rng) in enumerate(zip(sim.noise, rngs, strict=True)):
            self._add(f"sim.noise[{index}]", 1.0, partial(source, noise, tick_s, period_s, rng))
        for index, noise in enumerate(shared.noise):
            recipe = Recipe(noise, 1 / shared.rate_hz, seed, index)
            weight = shared.weight[index % len(shared.weight)]
            self._add(f"sim.shared.noise[{index}]", weight, partial(shared_source, recipe, tick_s))

    def chunks(self) -> Chunks:
        while True:
            total = None
            for weight, chunks in self._sources:
                part = next(chunks) if weight == 1 else weight * next(chunks)
                total = part + self._larmor_hz if total is None else np.add(total, part, out=total)
            yield np.full(CHUNK, self._larmor_hz) if total is None else total

    def _add(self, key: str, weight: float, opener: Callable[[], tuple[Chunks, float]]) -> None:
        try:
            chunks, end_s = opener()
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        self._sources.append((weight, chunks))
        if end_s < self.end_s:
            self.end_s = end_s * (1 + 1e-12)
            self.why_ended = f"{key}: the trace ends at {seconds(end_s, 8)}"
