"""The filter with its list of tones, which it revises as the shots come in."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.noise import layout as f
from atm_tracker.noise import phase_doubt
from atm_tracker.noise.filter import look_ahead, take
from atm_tracker.noise.forecast import (
    ANGULAR,
    COSINE,
    PER_TONE,
    SINE,
    Forecast,
    ForecastTone,
    NoiseState,
)
from atm_tracker.noise.layout import Filter
from atm_tracker.noise.phase_doubt import PhaseDoubt, power_of
from atm_tracker.noise.prior import new_filter, probe_table, unknown_phase, with_tone, without_tone
from atm_tracker.noise.tones import Peak, strongest_peak
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe

MAX_TONES = 8
_FIRST_SEARCH, _LATER_SEARCH, _EPOCH = 256, 8192, 2**15  # shots. Each search doubles them
_KEPT_EVERY = 512  # shots, which is more than a trouble mostly takes to show
_TONE_NATS = 10.0  # by which a new tone has to explain the shots better
_LEAST_POWER = 4.0  # of a tone that is shown or kept, over its variance
_SAME_TONE = 0.02  # A peak within this share of a tone's frequency is that tone's.
_SUSPECT_NATS = 4.0  # for a jump, from which the rule is left to follow it
_SEEN_TO_RELAX = 10  # times, before a forecast relies on it that a term does
_NO_EDGE = (0.0, 0.0, 0.0)


class Expected(NamedTuple):
    """The forecast for one moment."""

    frequency_hz: float
    sigma_hz: float
    tones: list[tuple[float, complex]]
    """Each one's frequency and phasor, whose real part is its present value."""
    suspect: bool
    """Whether the last shots hint at a jump that the filter has yet to follow."""
    in_step_hz: float
    """See `PhaseDoubt`."""


class Learner:
    """Learns one qubit's noise. `tones_hz` are expected, and any others are found.

    Frequencies in a row of shots count from `reference_hz`.
    """

    def __init__(
        self,
        probes: Sequence[Probe],
        period_s: float,
        reference_hz: float,
        tones_hz: Sequence[float] = (),
    ) -> None:
        self.reference_hz, self.period_s = reference_hz, period_s
        self.filter, self._expected_hz = new_filter(probes, period_s), tuple(tones_hz[:MAX_TONES])
        size_hz = 4 * measure_edge(probes[0]).sensitivity_hz
        for frequency_hz in self._expected_hz:
            self.filter = with_tone(self.filter, frequency_hz, 2e-3 * frequency_hz, size_hz)
        self._rates_hz = tuple(self.filter.work[f.RATE, : f.TERMS].tolist())
        self._shots = np.empty((_EPOCH, f.SHOT_FIELDS))
        self.doubt, self._first_s = PhaseDoubt(), 0.0
        self._before, self._count, self._search_at = self.filter.copy(), 0, _FIRST_SEARCH
        self._review_at, self._kept = phase_doubt.SHOTS, (self.filter.copy(),) * 2

    @property
    def shots(self) -> int:
        return int(self.filter.scalars.item(f.SHOTS))

    @property
    def time_s(self) -> float:
        """Of the last shot."""
        return float(self.filter.scalars.item(f.TIME))

    def use_probes(self, probes: Sequence[Probe]) -> None:
        """Later shots are of these."""
        self.filter = self.filter._replace(probes=probe_table(probes))
        self._kept = (self.filter.copy(),) * 2
        self._begin_epoch(_LATER_SEARCH)

    def forget_last(self) -> None:
        """Go back by 512 to 1,024 shots. Those before a loss were not about the qubit."""
        self.filter, self.doubt = self._kept[0].copy(), PhaseDoubt()
        self._kept = self._kept[0], self._kept[0]
        self._begin_epoch(_FIRST_SEARCH)

    def take(self, shots: Floats) -> None:
        """Take in rows of shots, as `noise.layout` lays them out."""
        if not self.shots and len(shots):
            self._first_s = shots.item(0, f.AT)
            self._before.scalars[f.TIME] = self.filter.scalars[f.TIME] = self._first_s
        while len(shots):
            start = self._count
            stop = min(
                start + len(shots), self._search_at, (start // _KEPT_EVERY + 1) * _KEPT_EVERY
            )
            rows = self._shots[start:stop]
            rows[:], shots, self._count = shots[: stop - start], shots[stop - start :], stop
            take(*self.filter, rows)
            if stop == self._search_at:
                self._revise()
            if stop % _KEPT_EVERY == 0:
                self._kept = self._kept[1], self.filter.copy()
        if self._count >= self._review_at:
            self._review_at = self._count + phase_doubt.SHOTS
            self.doubt.review(self.filter, self._shots[: self._count, f.AT])

    def forecast(self, now_s: float) -> Forecast:
        covariance = self.filter.symmetric(0)
        for at, amplitude_hz in self.doubt.amplitudes_hz.items():
            covariance = covariance + unknown_phase(len(covariance), at, amplitude_hz)
        return self._forecast(self.filter.mean[0], covariance, self.time_s, now_s)

    def expected(self, time_s: float) -> Expected | None:
        """None while the shots are too few to have shown a tone."""
        state, scalars = self.filter, self.filter.scalars.tolist()
        frequency_hz, variance = look_ahead(*state[:4], time_s - scalars[f.TIME], 0, _NO_EDGE)
        if scalars[f.SHOTS] < _FIRST_SEARCH:
            return None
        mean, tones = state.mean[-1].tolist(), []
        for at in range(f.TERMS, len(mean), PER_TONE):
            tones.append((mean[at + ANGULAR] / math.tau, complex(mean[at], mean[at + SINE])))
        suspect = max(scalars[f.ASTRAY : f.BELOW + 1]) > _SUSPECT_NATS
        frequency_hz += self.reference_hz
        return Expected(frequency_hz, math.sqrt(variance), tones, suspect, self.doubt.in_step_hz)

    def after_shots(self, now_s: float, shots: int, period_s: float, lag_s: float) -> Forecast:
        """How sure a forecast would be, `lag_s` after these shots on the edge from `now_s` on."""
        state, values = self.filter, self.filter.learned[f.VALUE]
        edge = period_s, values[f.BRIGHT] - values[f.DARK], math.exp(values[f.BLUR])
        look_ahead(*state[:4], now_s - self.time_s, shots, edge)
        last_s = now_s + (shots - 1) * period_s
        return self._forecast(state.mean[-1], state.symmetric(-1), last_s, last_s + lag_s)

    def _forecast(self, means: Floats, covariance: Floats, time_s: float, now_s: float) -> Forecast:
        mean, (*diffusions, wander, slip) = means.tolist(), self.filter.strengths[0].tolist()
        for term, rate_hz in enumerate(self._rates_hz[: f.SLOWEST]):
            if rate_hz * (time_s - self._first_s) < _SEEN_TO_RELAX:  # It may be a walk.
                diffusions[f.SLOWEST], diffusions[term] = (
                    diffusions[f.SLOWEST] + diffusions[term],
                    0.0,
                )
        tones = [
            ForecastTone(
                abs(mean[at + ANGULAR]) / math.tau,
                math.hypot(mean[at + COSINE], mean[at + SINE]),
                math.degrees(math.atan2(mean[at + COSINE], -mean[at + SINE])),
            )
            for at in range(f.TERMS, len(mean), PER_TONE)
            if _stands_out(self.filter, at)
        ]
        tones.sort(key=lambda tone: -tone.amplitude_hz)
        numbers = tuple(diffusions), wander, slip, tuple(mean), tuple(covariance.ravel().tolist())
        noise = NoiseState(self.reference_hz, self._rates_hz, *numbers)
        return Forecast(time_s, max(now_s, time_s), tuple(tones), noise)

    def _begin_epoch(self, search_at: int) -> None:
        """A search goes over the shots since this call, and tries a tone on them again."""
        self._before, self._count, self._search_at = self.filter.copy(), 0, search_at
        self._review_at = phase_doubt.SHOTS

    def _revise(self) -> None:
        shots = self._shots[: self._count]
        for _ in range(MAX_TONES):
            if not (peak := strongest_peak(shots, self.period_s)):
                break
            known = self._tone_near(peak)
            if self._try(peak, known, shots):
                continue
            if known:  # It has changed among these shots, so it is learned anew from here.
                self.filter, self.doubt = _with_peak(self.filter, peak, known), PhaseDoubt()
                return self._begin_epoch(4 * _FIRST_SEARCH)
            break
        self._search_at *= 2
        if self._count == _EPOCH:
            for at in reversed(range(f.TERMS, self.filter.mean.shape[1], PER_TONE)):
                if not (_stands_out(self.filter, at) or _stands_out(self._before, at)):
                    self._drop(at)
            self._begin_epoch(_LATER_SEARCH)
        return None

    def _drop(self, at: int) -> None:
        frequency_hz = self.filter.mean[0, at + ANGULAR] / (2 * math.pi)
        if not any(math.isclose(frequency_hz, f, rel_tol=_SAME_TONE) for f in self._expected_hz):
            self.filter, self.doubt = without_tone(self.filter, at), PhaseDoubt()

    def _tone_near(self, peak: Peak) -> int | None:
        reach_hz = max(2 * peak.resolution_hz, _SAME_TONE * peak.frequency_hz)
        for at in range(f.TERMS, self.filter.mean.shape[1], PER_TONE):
            if (
                abs(self.filter.mean[0, at + ANGULAR] / (2 * math.pi) - peak.frequency_hz)
                < reach_hz
            ):
                return at
        return None

    def _try(self, peak: Peak, known: int | None, shots: Floats) -> bool:
        """Go over the shots again with this tone, and keep it if that explains them better."""
        if not known and self.filter.mean.shape[1] == f.TERMS + PER_TONE * MAX_TONES:
            return False
        before = _with_peak(self._before, peak, known)
        tried, again = before.copy(), shots.copy()
        take(*tried, again)
        if tried.scalars[f.LOG_LIKELIHOOD] < self.filter.scalars[f.LOG_LIKELIHOOD] + _TONE_NATS:
            return False
        self._before, self.filter, shots[:], self.doubt = before, tried, again, PhaseDoubt()
        self._kept = (tried.copy(),) * 2
        return True


def _with_peak(state: Filter, peak: Peak, known: int | None) -> Filter:
    amplitude_hz = peak.amplitude_hz
    if known:
        amplitude_hz += math.sqrt(sum(power_of(state, known)))
        state = without_tone(state, known)
    return with_tone(state, peak.frequency_hz, peak.resolution_hz / 4, amplitude_hz)


def _stands_out(state: Filter, at: int) -> bool:
    power, variance = power_of(state, at)
    return power > _LEAST_POWER * variance
