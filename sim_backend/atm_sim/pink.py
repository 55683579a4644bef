"""A filter that turns white noise into 1/f^α noise, sample by sample.

A ladder of poles and zeros, two a decade, gives the slope. Its partial fractions are first-order
sections that run side by side. A short symmetric FIR then mends the last octaves below Nyquist.
"""

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import lean_kernel

_RATIO = 10**0.5
_HARMONICS = 4


class PinkFilter:
    """Unit white noise in; out comes a one-sided PSD of (1 Hz / f)^exponent, above `low_cut_hz`."""

    def __init__(self, exponent: float, low_cut_hz: float, sample_rate_hz: float) -> None:
        corners = 2 * np.pi * low_cut_hz / sample_rate_hz * _RATIO ** np.arange(60)
        corners = corners[corners < 3]
        # Each root is kept as its distance from 1, which for the slowest is about 1e-9.
        poles, zeros = -np.expm1(-corners), -np.expm1(-corners * _RATIO ** (exponent / 2))
        apart = poles[None, :] - poles[:, None]
        np.fill_diagonal(apart, 1 - poles)
        self._weights = np.prod((zeros[None, :] - poles[:, None]) / apart, axis=1)
        self._direct = float(np.prod((1 - zeros) / (1 - poles)))
        self._leaks, self._sections = poles, np.zeros(len(poles))

        angle = np.pi * np.concatenate([np.geomspace(2e-2, 0.1, 40), np.linspace(0.1, 1, 90)])
        delay = np.exp(-1j * angle)[:, None]
        ladder = np.abs(np.prod((1 - (1 - zeros) * delay) / (1 - (1 - poles) * delay), axis=1))
        wanted = np.sqrt(sample_rate_hz / 2 * (angle * sample_rate_hz / (2 * np.pi)) ** -exponent)
        basis = np.cos(np.outer(angle, np.arange(_HARMONICS + 1))) * (ladder / wanted)[:, None]
        cosines = np.linalg.lstsq(basis, np.ones(len(angle)))[0]
        self._taps = np.concatenate([cosines[:0:-1] / 2, cosines[:1], cosines[1:] / 2])
        self._recent = np.zeros(2 * _HARMONICS)

    def __call__(self, white: Floats) -> Floats:
        assert len(white) % 4 == 0
        shaped = np.empty(len(white))
        _smooth(np.append(self._recent, white[: 2 * _HARMONICS]), self._taps, shaped)
        _smooth(white, self._taps, shaped[2 * _HARMONICS :])
        self._recent = white[-2 * _HARMONICS :]
        _ladder(shaped, self._sections, self._leaks, self._weights, self._direct)
        return shaped


@lean_kernel
def _smooth(signal: Floats, taps: Floats, out: Floats) -> None:
    for n in range(len(signal) - 2 * _HARMONICS):
        total = 0.0
        for tap in range(2 * _HARMONICS + 1):
            total += taps[tap] * signal[n + tap]
        out[n] = total


@lean_kernel
def _ladder(
    signal: Floats, sections: Floats, leaks: Floats, weights: Floats, direct: float
) -> None:
    """In place. Four samples go through each section at a time, which keeps the pipeline full."""
    for n in range(0, len(signal), 4):
        a, b, c, d = signal[n], signal[n + 1], signal[n + 2], signal[n + 3]
        out_a, out_b, out_c, out_d = direct * a, direct * b, direct * c, direct * d
        for k in range(len(sections)):
            keep, weight = 1 - leaks[k], weights[k]
            after_a = keep * sections[k] + a
            after_b = keep * after_a + b
            after_c = keep * after_b + c
            sections[k] = after_d = keep * after_c + d
            out_a, out_b = out_a + weight * after_a, out_b + weight * after_b
            out_c, out_d = out_c + weight * after_c, out_d + weight * after_d
        signal[n], signal[n + 1], signal[n + 2], signal[n + 3] = out_a, out_b, out_c, out_d
