"""Larmor noise as endless streams. Each source carries its state from one chunk to the next."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from atm_sim.config import Line, Noise, Pink, Step, Telegraph, Tone, Trace, Walk, White
from atm_sim.pink import PinkFilter
from atm_sim.traces import load_trace
from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import inlined, kernel

CHUNK = 2**16
Chunks = Iterator[Floats]


class Stream:
    """Random access to an endless sequence, forwards only, so that memory stays constant.

    It is always made in the same chunks, so the values do not depend on how they are asked for.
    """

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._first, self._values = chunks, 0, np.zeros(0)

    def take(self, first: int, size: int) -> Floats:
        """Values `first` to `first + size`. A later call must not ask for an earlier `first`."""
        if first < self._first:
            raise ValueError(f"Sample {first} is in the past: the stream is at {self._first}.")
        while self._first + len(self._values) < first + size:
            passed = min(first - self._first, len(self._values))
            left, chunk = self._values[passed:], next(self._chunks)
            self._values = np.concatenate([left, chunk]) if len(left) else chunk
            self._first += passed
        return self._values[first - self._first : first - self._first + size]

    def between(self, places: Floats, *, stepped: bool) -> Floats:
        """The values at ascending fractional places: interpolated, or held if `stepped`."""
        if stepped:
            places = np.floor(places + 1e-4)  # a place that rounding left just short counts
        first = int(places[0])
        values = self.take(first, int(places[-1]) - first + 2)
        return np.asarray(np.interp(places - first, np.arange(len(values)), values))


def source(
    noise: Noise, tick_s: float, shot_period_s: float, rng: np.random.Generator
) -> tuple[Chunks, float]:
    """The noise in Hz at every tick from time zero, and the time at which it ends."""
    match noise:
        case Pink():
            shape = PinkFilter(noise.exponent, noise.low_cut_hz, 1 / tick_s)
            chunks: Chunks = (shape(_normal(noise.asd_hz_per_rthz, rng)) for _ in count())
        case White():
            sigma_hz = noise.asd_hz_per_rthz / math.sqrt(2 * tick_s)
            chunks = (_normal(sigma_hz, rng) for _ in count())
        case Tone() if noise.wander_hz or noise.harmonics:
            chunks = _wandering_tone(noise, tick_s, rng)
        case Tone():
            chunks = _tone(noise, tick_s)
        case Walk():
            chunks = _walk(noise.step_hz * math.sqrt(tick_s / shot_period_s), rng)
        case Telegraph():
            chunks = _telegraph(noise, tick_s, rng)
        case Step():
            at_s = noise.time_s - tick_s * 1e-6
            chunks = (
                np.where(time_s >= at_s, noise.amplitude_hz, 0.0) for time_s in _times(tick_s)
            )
        case Line():
            chunks = _line(noise, max(round(shot_period_s / tick_s), 1), rng)
        case Trace():
            recorded_s, offset_hz = load_trace(noise)
            chunks = (np.interp(time_s, recorded_s, offset_hz) for time_s in _times(tick_s))
            return chunks, float(recorded_s[-1])
    return chunks, math.inf


@inlined
def _normal(sigma: float, rng: np.random.Generator) -> Floats:
    """The values of `rng.normal(0, sigma, CHUNK)`, in a third of its time."""
    values = np.empty(CHUNK)
    for n in range(CHUNK):
        values[n] = sigma * rng.standard_normal()
    return values


def _times(tick_s: float) -> Chunks:
    return (np.arange(first, first + CHUNK, dtype=np.float64) * tick_s for first in count(0, CHUNK))


def _tone(tone: Tone, tick_s: float) -> Chunks:
    """One chunk of sine and cosine serves for ever, turned to each chunk's starting phase."""
    turns = tone.frequency_hz * tick_s
    angle = 2 * np.pi * turns * np.arange(CHUNK)
    sine, cosine = tone.amplitude_hz * np.sin(angle), tone.amplitude_hz * np.cos(angle)
    for first in count(0, CHUNK):
        phase = 2 * math.pi * (turns * first % 1) + math.radians(tone.phase_deg)
        yield _mix(math.cos(phase), sine, math.sin(phase), cosine)


@inlined  # A kernel would fuse the products, and so round differently on each processor.
def _mix(first_share: float, first: Floats, second_share: float, second: Floats) -> Floats:
    mixed = np.empty(len(first))
    for n in range(len(first)):
        mixed[n] = first_share * first[n] + second_share * second[n]
    return mixed


def _wandering_tone(tone: Tone, tick_s: float, rng: np.random.Generator) -> Chunks:
    """The frequency is an Ornstein-Uhlenbeck process, and the harmonics share its phase."""
    parts = [(1, tone.amplitude_hz, tone.phase_deg)]
    parts += [(each.order, each.amplitude_hz, each.phase_deg) for each in tone.harmonics]
    keep = math.exp(-tick_s / tone.wander_time_s)
    kick_hz = tone.wander_hz * math.sqrt(-math.expm1(-2 * tick_s / tone.wander_time_s))
    off_hz, turns = rng.normal(0, tone.wander_hz), 0.0
    while True:
        wander_hz = _relax(_normal(kick_hz, rng), off_hz, keep)
        advance = (tone.frequency_hz + wander_hz) * tick_s
        after = turns + np.cumsum(advance)
        off_hz, turns = wander_hz[-1], after[-1] % 1
        angle, chunk = 2 * np.pi * (after - advance), np.zeros(CHUNK)
        for order, amplitude_hz, phase_deg in parts:
            chunk += amplitude_hz * np.sin(order * angle + math.radians(phase_deg))
        yield chunk


@kernel
def _relax(kicks: Floats, value: float, keep: float) -> Floats:
    """In place: each value is `keep` times the one before, plus its kick."""
    for n in range(len(kicks)):
        kicks[n] = value = keep * value + kicks[n]
    return kicks


def _line(line: Line, ticks_a_shot: int, rng: np.random.Generator) -> Chunks:
    draws = Stream(rng.random(CHUNK) for _ in count())
    for first in count(0, CHUNK):
        shot = np.arange(first, first + CHUNK) // ticks_a_shot
        drawn = draws.take(int(shot[0]), int(shot[-1] - shot[0]) + 1)[shot - shot[0]]
        yield np.where(drawn < line.share, line.offset_hz, 0.0)


def _walk(step_hz: float, rng: np.random.Generator) -> Chunks:
    position_hz = 0.0
    while True:
        chunk = position_hz + np.cumsum(_normal(step_hz, rng))
        position_hz = chunk[-1]
        yield chunk


def _telegraph(noise: Telegraph, tick_s: float, rng: np.random.Generator) -> Chunks:
    odd_jumps, level = -math.expm1(-2 * noise.rate_hz * tick_s) / 2, False
    while True:
        levels = np.logical_xor.accumulate(rng.random(CHUNK) < odd_jumps) ^ level
        level = levels[-1]
        yield np.where(levels, noise.amplitude_hz, 0.0)
