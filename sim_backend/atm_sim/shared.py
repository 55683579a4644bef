"""Noise that several qubits see. It is made once, for all qubits that keep roughly in step."""

import threading
from collections import deque
from itertools import count
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from atm_sim.config import MAX_OVERSAMPLING, Line, Noise
from atm_sim.noise import CHUNK, Chunks, Stream, source
from atm_tracker.base.arrays import Floats

_KEPT = 2 * MAX_OVERSAMPLING + 4  # chunks: a qubit may lag by two of its own
_SHARED = 2  # sets these seeds apart from those of a qubit's own noise, and of its sensor


class Recipe(NamedTuple):
    """All that decides the values of one entry of `[[sim.shared.noise]]`."""

    noise: Noise
    tick_s: float
    seed: int
    entry: int


class _Maker:
    """Makes a recipe's chunks in order, and keeps the last few for other qubits."""

    def __init__(self, recipe: Recipe) -> None:
        rng = np.random.default_rng([recipe.seed, _SHARED, recipe.entry])
        self._chunks, self.end_s = source(recipe.noise, recipe.tick_s, recipe.tick_s, rng)
        self.recipe, self.made, self._kept = recipe, 0, deque[Floats](maxlen=_KEPT)

    def chunk(self, index: int) -> Floats:
        while self.made <= index:
            self._kept.append(next(self._chunks))
            self.made += 1
        return self._kept[index - self.made]


_makers: WeakSet[_Maker] = WeakSet()
_lock = threading.Lock()


def shared_source(recipe: Recipe, tick_s: float) -> tuple[Chunks, float]:
    """The noise in Hz at every tick of one qubit, and the time at which it ends."""
    with _lock:
        maker = _maker_for(recipe, 0)
    chunks = _chunks(maker)
    if tick_s != recipe.tick_s:
        chunks = _resampled(Stream(chunks), tick_s / recipe.tick_s, isinstance(recipe.noise, Line))
    return chunks, maker.end_s


def _maker_for(recipe: Recipe, index: int) -> _Maker:
    """The furthest that has not passed chunk `index`. A qubit left far behind gets its own."""
    usable = [each for each in _makers if each.recipe == recipe and index >= each.made - _KEPT]
    maker = max(usable, key=lambda each: each.made) if usable else _Maker(recipe)
    _makers.add(maker)
    return maker


def _chunks(maker: _Maker) -> Chunks:
    for index in count():
        with _lock:
            maker = _maker_for(maker.recipe, index)
            chunk = maker.chunk(index)
        yield chunk


def _resampled(stream: Stream, ratio: float, stepped: bool) -> Chunks:
    for first in count(0, CHUNK):
        yield stream.between(
            np.arange(first, first + CHUNK, dtype=np.float64) * ratio, stepped=stepped
        )
