"""Tones over a whole epoch: their exact frequencies, their wander, and their aliases."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.optimize import minimize_scalar

from atm_tracker.analysis.kalman.filter import Inputs
from atm_tracker.analysis.turns.model import Line, Model
from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import kernel

Phasors = NDArray[np.complex128]
_SAMPLE = 2**15  # shots, to fit on
_STEPS = 2**20  # of the grid on which tones are sought
_FALSE_ALARM = 1e-3
_ALIAS_NATS = 8.0
_CLIMBS = 3
_MAINS_HZ = (50.0, 60.0)


def phasors(line: Line, time_s: Floats, news: Floats) -> Phasors:
    """The smoothed tone is the real part of these times exp(2πi f t)."""
    turned = news * (turn := np.exp(-2j * np.pi * line.frequency_hz * time_s))
    turned[0] -= news.sum() * turn[0]  # That is how `Model.filtered` starts.
    return line.amplitude_hz**2 / 2 * _summed(turned, np.exp(-line.rate_hz * np.diff(time_s)))


def values_hz(lines: Sequence[Line], time_s: Floats, news: Floats) -> Floats:
    """The sum of these smoothed tones."""
    total_hz = np.zeros(len(time_s))
    for line in lines:
        turned = np.exp(2j * np.pi * line.frequency_hz * time_s)
        total_hz += (phasors(line, time_s, news) * turned).real
    return total_hz


@kernel
def _summed(values: Phasors, decay: Floats) -> Phasors:
    """Each value with all others, decayed by the steps between them."""
    sums, later = values.copy(), 0j
    for at in range(1, len(values)):
        sums[at] += sums[at - 1] * decay[at - 1]
    for at in range(len(values) - 1, 0, -1):
        later = (later + values[at]) * decay[at - 1]
        sums[at - 1] += later
    return sums


def tuned(model: Model, inputs: Inputs) -> Model:
    """With each tone at its mean frequency, and with its phase's wander around that fitted."""
    if not model.lines:
        return model
    model, time_s = _with_wander(model, inputs), inputs.time_s
    news, lines = model.smoothed(inputs)[1].news, []
    for line in model.lines:
        found = phasors(line, time_s, news)
        slope = np.polyfit(time_s - time_s[0], np.unwrap(np.angle(found)), 1)[0]
        lines.append(line._replace(frequency_hz=abs(line.frequency_hz + float(slope) / math.tau)))
    other = _with_wander(replace(model, lines=tuple(lines)), inputs)
    return max(model, other, key=lambda one: one.filtered(inputs).log_likelihood)


def _with_wander(model: Model, inputs: Inputs) -> Model:
    """It goes with the square of a tone's frequency, as for harmonics."""
    first_hz, span_s = model.lines[0].frequency_hz, float(np.ptp(inputs.time_s))
    sample = Inputs(*(column[-_SAMPLE:] for column in inputs))
    sample = sample if np.ptp(sample.time_s) > span_s / 8 else inputs

    def tried(log: float) -> Model:
        orders = (min(line.frequency_hz / first_hz, 12) for line in model.lines)
        pairs = zip(model.lines, orders, strict=True)
        lines = (line._replace(rate_hz=math.exp(log) * order**2) for line, order in pairs)
        return replace(model, lines=tuple(lines))

    # Where the shots leave it open, it leans to the faster, which is the safer.
    found = minimize_scalar(
        lambda log: -tried(log).filtered(sample).log_likelihood - 0.3 * log,
        bounds=(math.log(1e-5 / span_s), math.log(max(first_hz / 10, 1 / span_s))),
        options={"xatol": 0.4},
    )
    return tried(found.x)


def missed_tone_hz(model: Model, inputs: Inputs, period_s: float) -> float | None:
    """The learner searches some seconds at a time, in which sparse turns may show no tone.

    One that the tracker did not follow is in the scores, and one that it followed in the carrier.
    """
    filtered, since_s = model.filtered(inputs), inputs.time_s - inputs.time_s[0]
    step_s = max(period_s, since_s[-1] / (_STEPS - 1))
    slot, best = np.rint(since_s / step_s).astype(np.int64), (0.0, 0.0)
    size = max(2 ** math.ceil(math.log2(2 * slot[-1] + 2)), 256)
    off_hz = inputs.carrier_hz - filtered.mean_hz
    reach_hz = np.quantile(np.abs(off_hz), 0.95)  # Beyond it are jumps.
    for series in (filtered.score, np.clip(off_hz, -reach_hz, reach_hz)):
        binned = np.bincount(slot, series / (np.linalg.norm(series) or 1)).astype(np.float32)
        power = (np.abs(rfft(binned, size)[:-1]) ** 2).reshape(64, -1)
        power = (power / np.maximum(power.mean(axis=1), 1)[:, None]).ravel()
        power[: 8 * size // len(binned)] = 0  # With fewer cycles, a tone looks like drift.
        for line in model.lines:
            power[slice(*(round(line.frequency_hz * x * size * step_s) for x in (0.98, 1.02)))] = 0
        peak = int(np.argmax(power >= 0.8 * power.max()))  # Even turns give many that are alike.
        peak += int(power[peak : peak + 4].argmax())
        best = max(best, (float(power[peak]), peak / (size * step_s)))
    return best[1] if best[0] > math.log(size / _FALSE_ALARM) else None


def with_aliases(model: Model, inputs: Inputs, rate_hz: float, known_hz: Sequence[float]) -> Model:
    """For turns at this even rate: move each tone to its best alias, and mark what stays open."""
    lines = list(model.lines)

    def likelihood(index: int, frequency_hz: float) -> float:
        moved = lines.copy()
        moved[index] = lines[index]._replace(frequency_hz=frequency_hz)
        return replace(model, lines=tuple(moved)).filtered(inputs).log_likelihood

    for index, line in enumerate(model.lines):
        own_hz, nats = line.frequency_hz, dict[float, float]()
        for _ in range(0 if line.is_at(*known_hz) else _CLIMBS):
            near_hz = own_hz + np.array([-rate_hz, 0, rate_hz])
            near_hz = np.concatenate([near_hz, _MAINS_HZ, own_hz * np.geomspace(0.6, 1 / 0.6, 6)])
            for side_hz in (line.frequency_hz, -line.frequency_hz):
                aliases_hz = np.abs(side_hz + np.rint((near_hz - side_hz) / rate_hz) * rate_hz)
                nats |= {hz: likelihood(index, hz) for hz in {*aliases_hz.tolist()} - nats.keys()}
            if own_hz == (own_hz := max(nats, key=nats.__getitem__)):
                break
        rivals = [hz for hz in nats if nats[hz] > nats[own_hz] - _ALIAS_NATS]
        aliased = bool(rivals and np.ptp(rivals) > rate_hz / 100)
        mains_hz = [hz for hz in rivals if min(abs(hz - each) for each in _MAINS_HZ) < 0.1]
        own_hz = max(mains_hz, key=nats.__getitem__) if mains_hz else min(rivals, default=own_hz)
        in_step = abs(math.remainder(own_hz, rate_hz / 2)) < 4 * line.rate_hz
        in_step &= line.rate_hz * float(np.ptp(inputs.time_s)) > 0.3
        lines[index] = Line(own_hz, line.amplitude_hz, line.rate_hz, aliased, in_step)
    return replace(model, lines=tuple(lines))
