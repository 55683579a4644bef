"""The smoother's model of the noise, from the forecast's own learner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.kalman.filter import Filtered, Inputs, Process, Smoothed, forward, smooth
from atm_tracker.base.arrays import Floats
from atm_tracker.noise import layout as f
from atm_tracker.noise.forecast import ANGULAR, PER_TONE
from atm_tracker.noise.learner import Learner
from atm_tracker.noise.phase_doubt import power_of
from atm_tracker.pulses.probe import Probe
from atm_tracker.record.run import Run

_LOOKS = 32  # at the learner's tones, as one that wanders is now and then out of its sight
_SAME_TONE = 0.02


class Line(NamedTuple):
    """A tone, as two quadratures that each relax at `rate_hz`."""

    frequency_hz: float
    amplitude_hz: float
    rate_hz: float = 0.0
    aliased: bool = False
    """Whether it could as well be a multiple of the turns' rate away."""
    in_step: bool = False
    """Whether it wanders while the turns all meet it at one phase, so that its own is unknown."""

    def is_at(self, *frequencies_hz: float) -> bool:
        return any(math.isclose(self.frequency_hz, hz, rel_tol=_SAME_TONE) for hz in frequencies_hz)


@dataclass(frozen=True, eq=False)
class Model:
    rates_hz: Floats
    """Of the terms. The first is a walk, whose rate is 0."""
    diffusions: Floats
    lines: tuple[Line, ...]
    blur_hz: float
    dark: float
    bright: float
    """The chances of reading 1 without a flip, and with one."""

    @property
    def contrast(self) -> float:
        return min(max(self.bright - self.dark, 0.1), 0.98)

    @property
    def bias(self) -> float:
        """What the readout adds to the pulse's sign."""
        return 1 - self.dark - self.bright

    def psd(self, at_hz: Floats) -> Floats:
        """One-sided, without the tones."""
        poles = self.rates_hz**2 + (2 * np.pi * at_hz[..., None]) ** 2
        return np.asarray((2 * self.diffusions / poles).sum(axis=-1))

    def filtered(self, inputs: Inputs, *, keep: bool = False) -> Filtered:
        terms = zip(self.rates_hz[1:], self.diffusions[1:], strict=True)
        states = [(rate_hz, size, size / (2 * rate_hz)) for rate_hz, size in terms]
        for line in self.lines:
            power = line.amplitude_hz**2 / 2
            states += [(line.rate_hz, 2 * line.rate_hz * power, power)] * 2
        walk = 0.0, self.diffusions[0], 9 * self.blur_hz**2
        tones_hz = np.array([line.frequency_hz for line in self.lines], dtype=np.float64)
        rates_hz, diffusions, first_hz2 = np.array([walk, *states]).T.copy()
        process = Process(rates_hz, diffusions, first_hz2, tones_hz, self.blur_hz**2, self.contrast)
        # The sum starts near the first carrier. So the walk makes up for all the other states.
        state, split = np.zeros(len(rates_hz)), np.eye(len(rates_hz))
        phasors = np.exp(2j * np.pi * tones_hz * inputs.time_s[0])
        state[0], split[0, 1:] = inputs.carrier_hz[0], -1
        split[0, len(self.rates_hz) :] = -phasors.view(np.float64)
        return forward(process, inputs, state, split * first_hz2 @ split.T, keep)

    def smoothed(self, inputs: Inputs) -> tuple[Filtered, Smoothed]:
        filtered = self.filtered(inputs, keep=True)
        found = smooth(filtered, np.full(len(inputs.time_s), -1), 0)
        return filtered._replace(kept=filtered.kept[:0].copy()), found


def learn(
    run: Run,
    fresh: Floats,
    less_hz: Floats,
    pulse: Probe,
    period_s: float,
    expected_hz: Sequence[float],
) -> Model:
    """From the shots of the pulse and its mirror. The tones' frequencies are rough.

    `less_hz` is the part of the frequency that is known. Where `fresh` is not 0, a loss has ended.
    """
    rows, edge = np.zeros((len(run), f.SHOT_FIELDS)), run.probe <= 1
    rows[:, f.AT], rows[:, f.PROBE], rows[:, f.OUTCOME] = run.time_s, run.probe, run.outcome
    rows[:, f.PLAYED] = run.played_hz - run.info.reference_hz - less_hz
    rows[:, f.CARRIER] = run.carrier_hz - run.info.reference_hz - less_hz
    rows = rows[edge]
    rows[:, f.FRESH] = np.diff((fresh != 0).cumsum()[edge], prepend=-1) > 0
    learner, looks = Learner([pulse, pulse.mirror()], period_s, 0.0, expected_hz), []
    for low, high in pairwise(np.linspace(0, len(rows), _LOOKS + 1).astype(int)):
        learner.take(rows[low:high])
        looks += _tones_of(learner)
    lines = []
    for last in (Line(row[0], 0.0) for row in _tones_of(learner)):
        own = np.array([row for row in looks if last.is_at(row[0])])
        if (seen := own[:, 1] > 4 * own[:, 2]).any():
            own = own[seen]
        elif not last.is_at(*expected_hz):
            continue
        at_hz, power, variance = own[len(own) // 2 :].T
        lines.append(Line(float(np.median(at_hz)), math.sqrt(np.median(power + variance))))
    lines.sort(key=lambda line: -line.amplitude_hz)
    noise, values = learner.forecast(learner.time_s).noise, learner.filter.learned[f.VALUE]
    assert noise
    diffusions, rates_hz = np.array(noise.diffusions[::-1]), np.array([0, *noise.rates_hz[-2::-1]])
    readout = math.exp(values[f.BLUR]), values.item(f.DARK), values.item(f.BRIGHT)
    return Model(rates_hz[diffusions > 0], diffusions[diffusions > 0], tuple(lines), *readout)


def _tones_of(learner: Learner) -> list[tuple[float, float, float]]:
    """Each one's frequency, squared amplitude, and its phasor's variance."""
    state = learner.filter
    return [
        (abs(state.mean.item(0, at + ANGULAR)) / math.tau, *power_of(state, at))
        for at in range(f.TERMS, state.mean.shape[1], PER_TONE)
    ]
