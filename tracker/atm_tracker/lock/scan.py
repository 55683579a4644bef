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
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability

SECOND_LINE = "a second line"
_POINTS, _ROUNDS = 20, 4  # either side of the centre, and dwells at each: 2,624 shots
_PLACES = 2  # where a line may lie, for each point
_FAINT = 0.4  # Below this contrast the shape is lost in noise, and two lines could not lock anyway.
_TIED = 0.1  # a correlation between shots, which chance gives to about 0.02
_SEEN, _BETTER = 25.0, 7.0  # in χ²: of any line over none, and of two lines over one


class _Fit(NamedTuple):
    gain: float
    """The fall in the sum of squares."""
    contrast: float
    place_hz: float
    spread_hz: float
    """The rms width, or the distance to the second line."""


def scan(grid: Grid, probe: Probe, centre: int) -> Dwells[Finding]:
    """The carrier of a single line that can be tracked, or the trouble, or neither."""
    edge = measure_edge(probe)
    reach_hz, width_hz = abs(edge.far_edge_hz - edge.lock_offset_hz), edge.sensitivity_hz
    # Points are closer in the middle, where the edge of a sharp pulse has to be resolved.
    spacing = np.linspace(-1, 1, 2 * _POINTS + 1)
    pitch = min(_POINTS * width_hz / 1.5 / reach_hz, 1)
    offsets = (pitch * spacing + (1 - pitch) * spacing**3) * reach_hz / grid.step_hz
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
    # A tone dwells at its two turning points, much like two lines. But it ties shots together.
    shapes = (noise, tone) if _memory(outcomes, ones) > _TIED else (noise,)
    one = max(
        _one_line(steps(shape * spread_hz), seen, places_hz, spread_hz)
        for spread_hz in np.geomspace(width_hz / 4, max(reach_hz / 2, width_hz), 12)
        for shape in shapes
    )
    two = max(
        _two_lines(steps(noise * blur * width_hz), seen, places_hz, (1 + 2 * blur) * width_hz)
        for blur in (0.25, 0.5, 0.8)  # The qubit drifts during the scan.
    )
    if max(one.gain, two.gain) < _SEEN * variance:
        return Finding(None)
    if one.contrast < LEAST_CONTRAST - math.sqrt(variance / len(seen)):
        low = f"its contrast is {one.contrast:.2f}, and a lock needs {LEAST_CONTRAST}"
        return Finding(None, f"poor readout: {low}")
    faint = one.contrast < _FAINT
    if two.gain > one.gain + _BETTER * variance and not faint:
        low_hz, apart = grid.to_hz(centre) + two.place_hz, hz(two.spread_hz, 2)
        lines = f"{hz(low_hz, 7)} and {hz(low_hz + two.spread_hz, 7)}"
        return Finding(None, f"{SECOND_LINE}: the qubit is at {lines}, {apart} apart")
    if one.spread_hz > width_hz and not faint:
        return Finding(
            None,
            f"noise too fast to follow: the qubit is spread over {hz(one.spread_hz, 2)} rms, and "
            f"the pulse's edge is {hz(width_hz, 2)} wide",
        )
    carrier = min(max(centre + round(one.place_hz / grid.step_hz), 0), grid.top)
    return Finding(carrier, contrast=float(one.contrast))


def _memory(outcomes: Floats, ones: Floats) -> float:
    """The largest correlation of a shot's surprise with that of one of the next two."""
    surprise = (outcomes - np.tile(ones, DWELL // 2)[:, None]) * np.tile([-1, 1], DWELL // 2)
    products = [np.mean(surprise[..., lag:] * surprise[..., :-lag]) for lag in (1, 2)]
    return float(np.abs(products).max() / max(surprise.var(), 1e-9))


def _one_line(steps: Floats, seen: Floats, places_hz: Floats, spread_hz: float) -> _Fit:
    overlap = np.maximum(steps @ seen, 0)
    contrast = overlap / np.maximum(np.square(steps).sum(axis=1), 1e-9)
    best = int(np.argmax(contrast * overlap))
    return _Fit(contrast[best] * overlap[best], contrast[best], places_hz[best], spread_hz)


def _two_lines(steps: Floats, seen: Floats, places_hz: Floats, least_apart_hz: float) -> _Fit:
    """Least squares for each pair of places. The weaker line needs a tenth of the shots."""
    low, high = np.nonzero(places_hz - places_hz[:, None] > least_apart_hz)
    if not len(low):
        return _Fit(0, 0, 0, 0)
    pair = np.stack([steps[low], steps[high]], axis=1)
    overlap = pair @ seen
    normal = pair @ pair.transpose(0, 2, 1) + 1e-9 * np.eye(2)
    shares = np.linalg.solve(normal, overlap[..., None])[..., 0]
    gain = (shares * overlap).sum(axis=1) * (shares.min(axis=1) > 0.1 * np.abs(shares).sum(axis=1))
    best = int(gain.argmax())
    place_hz = places_hz[low[best]]
    return _Fit(gain[best], shares[best].sum(), place_hz, places_hz[high[best]] - place_hz)
