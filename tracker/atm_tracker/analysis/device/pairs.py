"""What two qubits share: noise, tones and jumps.

Their shot noise is independent, so it averages out of the cross-spectrum, which therefore reaches
below both floors. The correlation is taken over frequencies, each weighted by what it can tell.
One over time would rest on the few slowest swings, and be large between any two random walks.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from atm_tracker.analysis.device.aligned import Aligned, Bins, Channel
from atm_tracker.analysis.device.results import Coincidence, CrossSpectra, SharedTone
from atm_tracker.analysis.results import Estimate, Jump
from atm_tracker.analysis.spectrum.bands import OVERLAP
from atm_tracker.analysis.spectrum.model import shape
from atm_tracker.analysis.spectrum.tones import clear_of
from atm_tracker.base.arrays import Bools, Floats

_PER_DECADE = 5
_MIN_COUNT = 3  # independent values in a band
_MIN_OWN = 5  # standard errors by which each qubit's own noise must show, for a correlation
_MODEL_ERROR = 0.06  # relative, of a correlation
SHAPES = 3  # of shared noise, which are each tested for


def shared_noise(aligned: Aligned, one: int, other: int) -> dict[str, Any]:
    """Fields of a `Pair`, or none if the two were never tracked together for long enough."""
    if not (bins := aligned.bins(one, other)):
        return {}
    channels, cell_s = [aligned.channels[at] for at in (one, other)], aligned.cell_s
    floors = np.array([[channel.floor_psd(cell_s)] for channel in channels])
    clear = _clear(channels, bins, cell_s)
    if clear.sum() < 2 * _MIN_COUNT:
        return {}
    at_hz, cross, psds = bins.frequency_hz[clear], bins.cross[clear], bins.psds[:, clear]
    counts = bins.segments[clear] / OVERLAP
    own = np.array([_own_psd(channel, at_hz, cell_s) for channel in channels])
    # Shots that take turns sample the fast noise at different times, and fold it down unshared.
    folded = [(1 - one.duty) * _own_psd(one, np.array([0.5 / cell_s]), 0) for one in channels]
    whole = own + floors + folded
    true = (own >= 20 * np.array(folded)).all(axis=0) & (at_hz < 0.25 / cell_s)
    chance = psds.prod(axis=0) / (2 * counts)
    tests = np.array([np.sqrt(own.prod(axis=0)), 1 / at_hz, np.ones(len(at_hz))])
    weights = tests[tests.any(axis=1)] * counts / whole.prod(axis=0)
    sigmas = weights @ cross.real / np.sqrt(weights**2 @ chance)
    return {
        "correlation": _correlation(
            *(x[..., true] for x in (cross.real, psds, own, whole, counts))
        ),
        "significance": float(sigmas[np.abs(sigmas).argmax()]),
        "spectra": _spectra(at_hz, cross, psds, whole, counts),
        "floors_psd": tuple(floors.ravel().tolist()),
        "tones": list(_tones(channels, bins, cell_s)),
    }


def _own_psd(channel: Channel, at_hz: Floats, cell_s: float) -> Floats:
    """By the qubit's fitted model, as a mean over each cell shows it."""
    model, period_s = channel.spectral.noise.model, channel.spectral.moments.period_s
    logs = [shape(kind, model.values[at], at_hz, 1 / period_s) for kind, at in model.terms()]
    smoothed = np.sinc(at_hz * max(cell_s, period_s)) / np.sinc(at_hz * period_s)
    return np.asarray(sum(map(np.exp, logs), np.zeros(len(at_hz))) * smoothed**2)


def _clear(channels: list[Channel], bins: Bins, cell_s: float) -> Bools:
    """The bins that no line reaches, at its own frequency or folded by the grid."""
    at_hz, width_hz = bins.frequency_hz, bins.width_hz
    clear = np.ones(len(at_hz), dtype=bool)
    for channel in channels:
        clear &= clear_of(channel.spectral.masked, at_hz, width_hz)
        for line in channel.spectral.masked:
            folded_hz = abs(math.remainder(line.frequency_hz.value, 1 / cell_s))
            clear &= np.abs(at_hz - folded_hz) > line.reach_hz / line.width_hz * width_hz
        for share in (2, 4):  # where the probe order has its line
            clear &= np.abs(at_hz - 1 / channel.spectral.moments.period_s / share) > 3.5 * width_hz
    return clear


def _correlation(
    cross: Floats, psds: Floats, own: Floats, whole: Floats, counts: Floats
) -> Estimate | None:
    """Each qubit's own PSD is the measured one above its floor, and the model's below."""
    shown = (own / whole) ** 2
    if not len(counts) or (shown @ counts).min() < _MIN_OWN**2:
        return None
    mean = np.sqrt(own.prod(axis=0))
    weights = counts * mean**2 / whole.prod(axis=0)
    weights /= weights.sum()
    sizes = (1 + shown * (psds - whole) / own) @ weights
    if sizes.min() <= 0:
        return None
    value = float(np.clip((cross / mean) @ weights / math.sqrt(sizes.prod()), -1, 1))
    # To first order the estimate is a quadratic form in each bin's two amplitudes.
    halves, totals = value * shown / 2, whole / own
    form = np.array([[-halves[0], 0.5 + 0 * mean], [0.5 + 0 * mean, -halves[1]]])
    covariance = np.array([[totals[0], value + 0 * mean], [value + 0 * mean, totals[1]]])
    variance = np.einsum("ijb,jkb,klb,lib->b", form, covariance, form, covariance) / counts
    return Estimate(value, math.hypot(math.sqrt(variance @ weights**2), _MODEL_ERROR * value))


def _spectra(
    at_hz: Floats, cross: Any, psds: Floats, whole: Floats, counts: Floats
) -> CrossSpectra:
    """Each bin is divided by its expected size first, so that a steep spectrum wastes none."""
    band = np.round(_PER_DECADE * np.log10(at_hz))
    member = (band == np.unique(band)[:, None]) * counts
    member = member[member.sum(axis=1) >= _MIN_COUNT]
    count, size = member.sum(axis=1), np.sqrt(whole.prod(axis=0))
    mean = member.T / count
    both, powers, scale = (
        (cross / size) @ mean,
        ((psds / whole) @ mean).prod(axis=0),
        np.exp(np.log(size) @ mean),
    )
    return CrossSpectra(
        frequency_hz=np.exp(np.log(at_hz) @ mean).tolist(),
        cross_psd=(scale * both.real).tolist(),
        quadrature_psd=(scale * both.imag).tolist(),
        error_psd=(scale * np.sqrt((powers + both.real**2) / (2 * count))).tolist(),
        coherence=(np.abs(both) ** 2 / powers).tolist(),
        coherence_level=(1 - 0.05 ** (1 / (count - 1))).tolist(),
    )


def _tones(channels: list[Channel], bins: Bins, cell_s: float) -> Iterator[SharedTone]:
    first, second = ([tone.frequency_hz for tone in one.spectral.tones] for one in channels)
    for one in first:
        if any(abs(one.value - f.value) < 4 * math.hypot(one.error, f.error) for f in second):
            near = np.abs(bins.frequency_hz - one.value) < bins.width_hz
            known = near.any() and one.value < 0.4 / cell_s
            lag_deg = float(np.angle(bins.cross[near].sum(), deg=True)) if known else None
            yield SharedTone(one.value, lag_deg)


def shared_jumps(first: list[Jump], second: list[Jump], together_s: float) -> dict[str, Any]:
    """Those whose times agree within four standard errors, each used once."""
    if not (first and second and together_s > 0):
        return {}
    times_s, errors_s = np.array([(jump.time_s, jump.time_error_s) for jump in second]).T
    found, used, covered_s = list[Coincidence](), set[int](), 0.0
    for jump in first:
        windows_s = 4 * np.hypot(errors_s[:: max(len(second) // 64, 1)], jump.time_error_s)
        covered_s += 2 * float(windows_s.mean())
        after = int(times_s.searchsorted(jump.time_s))
        at = min(
            {max(after - 1, 0), min(after, len(second) - 1)},
            key=lambda i: abs(times_s[i] - jump.time_s),
        )
        close = abs(times_s[at] - jump.time_s) < 4 * math.hypot(errors_s[at], jump.time_error_s)
        if close and at not in used:
            used.add(at)
            found.append(Coincidence(jump.time_s, (jump.size_hz.value, second[at].size_hz.value)))
    return {"jumps": found, "jumps_by_chance": covered_s * len(second) / together_s}
