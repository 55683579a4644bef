"""`Forecast`: where the qubit will be. It needs no numba, so that a client can use it."""

import math
from numbers import Real
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds

COSINE, SINE, ANGULAR, PER_TONE = range(4)
"""A tone's states: its present value, that of a quarter cycle ago, and its rate in rad/s."""
AMPLITUDE_SHARE = 0.03
"""A tone's amplitude changes at random by this share of what its phase does."""
_MAX_SAMPLES = 4096
_LONGEST_S = 1e7


class ForecastTone(msgspec.Struct, frozen=True):
    """It adds amplitude × sin(2π × frequency × (t − `Forecast.time_s`) + phase)."""

    frequency_hz: float
    amplitude_hz: float
    phase_deg: float


class NoiseState(msgspec.Struct, frozen=True):
    """The filter after the last shot. Its states are the terms, and then three for each tone."""

    reference_hz: float
    rates_hz: tuple[float, ...]
    """At which each term relaxes, in 1/s."""
    diffusions: tuple[float, ...]
    """The variance that each gains in a short time, in Hz²/s."""
    frequency_wander: float
    """The same for a tone's frequency, as a share of its square."""
    slip: float
    """The variance that a tone's phase gains in each cycle besides, in rad²."""
    mean: tuple[float, ...]
    covariance: tuple[float, ...]
    """Row by row."""


class Forecast(msgspec.Struct, frozen=True):
    """Where the Larmor frequency will be, and how surely. Times are on the clock of `Run.time_s`.

    Its errors allow for the noise that the shots have shown, and not for a jump to come.
    Before the first lock and after a loss, all frequencies and errors are NaN.
    """

    time_s: float
    """Of the last shot."""
    now_s: float
    """When it was asked for. `best_for` and `valid_for` count from here."""
    tones: tuple[ForecastTone, ...] = ()
    """Those that stand out from their own errors, the strongest first."""
    noise: NoiseState | None = None
    """All that the methods use. None while nothing is known."""

    def frequency_at(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        """The frequency and its standard error in Hz, at these times. NaN before `time_s`."""
        given = np.asarray(time_s) if isinstance(time_s, Real | np.ndarray | list | tuple) else None
        if given is None or given.dtype.kind not in "fiu":
            raise InputError(f"time_s: {time_s!r:.60} must be numbers, in s on the shots' clock.")
        ahead_s = given.astype(np.float64).ravel() - self.time_s
        known = (ahead_s > -1e-9) & (ahead_s < math.inf)
        found = np.where(known, self._ahead(np.where(known, np.abs(ahead_s), 0)), np.nan)
        frequency_hz, sigma_hz = found.reshape(2, *given.shape)
        return frequency_hz, sigma_hz

    def best_for(self, duration_s: float) -> tuple[float, float]:
        """The best constant frequency from now on for this long, and its rms error, in Hz."""
        ahead_s = self.now_s - self.time_s + self.samples_of(duration_s)
        frequency_hz, sigma_hz = self._ahead(ahead_s)
        return float(frequency_hz.mean()), math.sqrt(frequency_hz.var() + np.mean(sigma_hz**2))

    def valid_for(self, max_error_hz: float) -> float:
        """For how many seconds from now the error of `frequency_at` stays within this."""
        check_number("max_error_hz", max_error_hz, "Hz")
        since_s, times_s = self.now_s - self.time_s, np.append(0, np.logspace(-6, 7, 131))
        for _ in range(2):  # A tone's error comes and goes, which even steps show better.
            sigma_hz = self._ahead(since_s + times_s)[1]
            if (within := sigma_hz <= max_error_hz).all():
                return _LONGEST_S
            if not (first := int(within.argmin())):
                return 0.0
            pair, before_s = slice(first - 1, first + 1), times_s
            times_s = np.linspace(0, times_s[first], 256)
        return float(np.interp(max_error_hz, sigma_hz[pair], before_s[pair]))

    def samples_of(self, duration_s: float) -> Floats:
        """Times from 0 to `duration_s`, over which the mean of a forecast is that of the span."""
        check_number("duration_s", duration_s, "s")
        cycles = duration_s * max((tone.frequency_hz for tone in self.tones), default=0)
        count = math.ceil(min(64 + 16 * cycles, _MAX_SAMPLES))
        steps = np.arange(count, dtype=np.float64)
        # Too few even steps could keep time with a tone.
        within = 0.5 if count < _MAX_SAMPLES else steps**2 * (math.sqrt(5) - 1) / 2 % 1
        return (steps + within) * (duration_s / count)

    def __repr__(self) -> str:
        if self.noise is None:
            return "<Forecast: none without a lock>"
        frequency_hz, sigma_hz = self.best_for(0)
        tones = "".join(
            f", {hz(tone.amplitude_hz, 3)} at {hz(tone.frequency_hz, 5)}" for tone in self.tones
        )
        now = f"{hz(frequency_hz, 11)} +- {hz(sigma_hz, 2)} at {seconds(self.now_s, 6)}"
        return f"<Forecast: {now}{tones}>"

    def _ahead(self, ahead_s: Floats) -> Floats:
        """Rows of the frequency and of its error. `gaussian.advance` does the same in steps."""
        if (noise := self.noise) is None:
            return np.full((2, len(ahead_s)), np.nan)
        mean, rates_hz = np.array(noise.mean), np.array(noise.rates_hz)
        covariance = np.array(noise.covariance).reshape(len(mean), -1)
        weights = np.zeros((len(ahead_s), len(mean)))
        relaxed = ahead_s[:, None] * rates_hz
        weights[:, : len(rates_hz)] = np.exp(-relaxed)
        variance = -np.expm1(-2 * relaxed) @ (noise.diffusions / (2 * rates_hz))
        frequency_hz = noise.reference_hz + weights @ mean
        for at in range(len(rates_hz), len(mean), PER_TONE):
            own = slice(at, at + PER_TONE)
            tone_hz, own_variance, weights[:, own] = _tone_ahead(
                noise, mean[own], covariance[own, own], ahead_s
            )
            frequency_hz, variance = frequency_hz + tone_hz, variance + own_variance
            covariance[own, own] = 0
        variance += ((weights @ covariance) * weights).sum(axis=1)
        return np.array([frequency_hz, np.sqrt(np.maximum(variance, 0))])


def _tone_ahead(
    noise: NoiseState, mean: Floats, covariance: Floats, ahead_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """A tone's later value, its variance, and how it depends on the tone's three states.

    The phasor z turns by an angle θ, and the two are jointly Gaussian. With u = i cov(z, θ), the
    mean of z exp(iθ) is (z + u) exp(iθ − var θ / 2), and that of its square follows likewise.
    So an uncertain phase shrinks the mean, and the power that it loses becomes variance.
    """
    (cc, cs, cw), (_, ss, sw), (_, _, ww) = covariance.tolist()
    tone, angular = complex(mean[COSINE], mean[SINE]), mean[ANGULAR]
    with_angle = ahead_s * complex(-sw, cw)
    slip = noise.slip * abs(angular) / (2 * math.pi)
    wander = noise.frequency_wander * angular**2 / 3
    coherent = np.exp(-(slip + (ww + wander * ahead_s) * ahead_s) * ahead_s)
    turn = np.sqrt(coherent) * np.exp(complex(-AMPLITUDE_SHARE * slip / 2, angular) * ahead_s)
    square = ((tone + 2 * with_angle) ** 2 + complex(cc - ss, 2 * cs)) * coherent * turn**2
    later = (tone + with_angle) * turn
    variance = (abs(tone) ** 2 + cc + ss + square.real) / 2 - later.real**2
    return later.real, variance, np.array([turn.real, -turn.imag, -ahead_s * later.imag]).T


def check_number(key: str, value: Any, unit: str) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{key}: {value!r:.60} must be a finite number of {unit}, 0 or more.")
