"""Why the checks fail: scan the range around the carrier, and fit what the qubit's frequency does.

At each carrier, the mirror's share of ones less the pulse's is the response to one line, averaged
over the qubit's frequency and scaled by the readout's contrast. So a poor readout shows as a sharp
but small step, fast noise as a gradual one, and a second line as two steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfinv

from atm_tracker.base.arrays import Floats
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz
from atm_tracker.lock.evidence import LEAST_CONTRAST
from atm_tracker.lock.search import DWELL, Dwells, Finding
from atm_tracker.lock.trouble import Kind, Trouble
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability

_POINTS, _ROUNDS = 20, 4  # either side of the centre, and dwells at each: 2,624 shots
_PLACES = 2  # where a line may lie, for each point
_FAINT = 0.4  # Below this contrast the shape is lost in noise, and two lines could not lock anyway.
_SHARP = 0.6  # the share of the qubit's spread that has to lie within the far checks
_TIED = 0.1  # a correlation between shots, which chance gives to about 0.02
_SEEN, _BETTER = 25.0, 7.0  # in χ²: of any line over none, and of two lines over one


class _Fit(NamedTuple):
    gain: float
    """The fall in the sum of squares."""
    contrast: float
    place_hz: float
    apart_hz: float = 0.0
    """From there up to a second line."""


def scan(grid: Grid, probe: Probe, centre: int, check_hz: float | None = None) -> Dwells[Finding]:
    """The carrier of a single line that can be tracked, or the trouble, or neither.

    `check_hz` is `lock.check_offset`. The contrast that is found is the one that checks will see.
    """
    edge = measure_edge(probe)
    reach_hz, width_hz = abs(edge.far_edge_hz - edge.lock_offset_hz), edge.sensitivity_hz
    # Points are closer in the middle, where the edge of a sharp pulse has to be resolved.
    spacing = np.linspace(-1, 1, 2 * _POINTS + 1)
    extent_hz = 0.75 * reach_hz  # It stops short of the far edges, which move with the drive.
    pitch = min(_POINTS * width_hz / 2 / extent_hz, 1)
    offsets = (pitch * spacing + (1 - pitch) * spacing**3) * extent_hz / grid.step_hz
    carriers = np.clip(np.rint(centre + offsets), 0, grid.top).astype(int)
    outcomes, order = np.zeros((len(carriers), _ROUNDS, DWELL)), np.random.default_rng(0)
    for turn in range(_ROUNDS):
        for point in order.permutation(len(carriers)):  # so that a drift is not taken for a step
            outcomes[point, turn] = yield int(carriers[point])
    ones = outcomes.reshape(len(carriers), -1, 2).mean(axis=1)
    variance = max(float((ones * (1 - ones)).sum(axis=1).mean()), 0.05) / (_ROUNDS * DWELL / 2)
    at_hz = (carriers - centre) * grid.step_hz
    places_hz = np.interp(np.arange(2 * _POINTS * _PLACES + 1) / _PLACES, range(len(at_hz)), at_hz)
    detuning_hz = np.linspace(-4, 4, 1601) * reach_hz
    flips = flip_probability(probe, detuning_hz, tolerance=1e-3)

    def steps(spread_hz: Floats) -> Floats:
        """A row for each place: the scan of a line there whose frequency takes these offsets."""
        shifted = detuning_hz[:, None] + spread_hz
        response = np.interp(shifted, detuning_hz, flips[::-1] - flips).mean(axis=1)
        return np.asarray(np.interp(places_hz[:, None] - at_hz, detuning_hz, response))

    seen = ones[:, 1] - ones[:, 0]
    quantiles = (np.arange(32) + 0.5) / 32
    noise, tone = 2**0.5 * erfinv(2 * quantiles - 1), 2**0.5 * np.cos(np.pi * quantiles)
    dephasing = np.tan(np.pi * (quantiles - 0.5)) / 2
    # A qubit that moves, as under a tone, ties each shot to the next. Two lines do not.
    moving = _memory(outcomes, ones) > _TIED
    shapes = (noise, dephasing, tone) if moving else (noise, dephasing)
    spreads_hz = np.geomspace(width_hz / 4, max(reach_hz / 2, width_hz), 12)
    offsets_hz = [shape * spread_hz for spread_hz in spreads_hz for shape in shapes]
    fits = [_one_line(steps(each), seen, places_hz) for each in offsets_hz]
    one = max(fits)
    check_hz = check_hz or min(1.5 * width_hz, reach_hz / 2)
    sharpness = float(np.mean(np.abs(offsets_hz[fits.index(one)]) < check_hz))
    two = max(
        _two_lines(steps(noise * blur * width_hz), seen, places_hz, (2.6 + blur) * width_hz)
        for blur in (
            0.25,
            0.5,
            0.8,
        )  # The qubit drifts during the scan, which can mimic closer lines.
    )
    if max(one.gain, two.gain) < _SEEN * variance:
        return Finding(None)
    if one.contrast < LEAST_CONTRAST - math.sqrt(variance / len(seen)):
        low = f"its contrast is {one.contrast:.2f}, and a lock needs {LEAST_CONTRAST}"
        return Finding(None, Trouble(Kind.LOW_CONTRAST, f"poor readout: {low}"))
    faint = one.contrast < _FAINT
    if two.gain > one.gain + _BETTER * variance and not (faint or moving):
        low_hz, apart = grid.to_hz(centre) + two.place_hz, hz(two.apart_hz, 2)
        lines = f"{hz(low_hz, 7)} and {hz(low_hz + two.apart_hz, 7)}"
        text = f"a second line: the qubit is at {lines}, {apart} apart"
        return Finding(None, Trouble(Kind.SECOND_LINE, text))
    if sharpness < _SHARP and not faint:
        spread_hz = np.quantile(np.abs(offsets_hz[fits.index(one)]), 0.68)
        text = (
            f"noise too fast to follow: it, or dephasing, smears the qubit by "
            f"+-{hz(spread_hz, 2)}, and the checks allow {hz(check_hz, 2)} (lock.check_offset)"
        )
        return Finding(None, Trouble(Kind.FAST_NOISE, text))
    carrier = min(max(centre + round(one.place_hz / grid.step_hz), 0), grid.top)
    return Finding(carrier, contrast=float(one.contrast) * (1.0 if faint else sharpness))


def _memory(outcomes: Floats, ones: Floats) -> float:
    """The largest correlation of a shot's surprise with that of one of the next two."""
    surprise = (outcomes - np.tile(ones, DWELL // 2)[:, None]) * np.tile([-1, 1], DWELL // 2)
    products = [np.mean(surprise[..., lag:] * surprise[..., :-lag]) for lag in (1, 2)]
    return float(np.abs(products).max() / max(surprise.var(), 1e-9))


def _one_line(steps: Floats, seen: Floats, places_hz: Floats) -> _Fit:
    overlap = np.maximum(steps @ seen, 0)
    contrast = overlap / np.maximum(np.square(steps).sum(axis=1), 1e-9)
    best = int(np.argmax(contrast * overlap))
    return _Fit(contrast[best] * overlap[best], contrast[best], places_hz[best])


def _two_lines(steps: Floats, seen: Floats, places_hz: Floats, least_apart_hz: float) -> _Fit:
    """Least squares for each pair of places. The weaker line needs 15 % of the shots."""
    low, high = np.nonzero(places_hz - places_hz[:, None] > least_apart_hz)
    if not len(low):
        return _Fit(0, 0, 0)
    pair = np.stack([steps[low], steps[high]], axis=1)
    overlap = pair @ seen
    normal = pair @ pair.transpose(0, 2, 1) + 1e-9 * np.eye(2)
    shares = np.linalg.solve(normal, overlap[..., None])[..., 0]
    gain = (shares * overlap).sum(axis=1) * (shares.min(axis=1) > 0.15 * np.abs(shares).sum(axis=1))
    best = int(gain.argmax())
    place_hz = places_hz[low[best]]
    return _Fit(gain[best], shares[best].sum(), place_hz, places_hz[high[best]] - place_hz)
