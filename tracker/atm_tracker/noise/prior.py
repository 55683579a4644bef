"""What the filter assumes before its first shot, and of a tone that it has just found."""

import math
from collections.abc import Sequence

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.noise import layout as f
from atm_tracker.noise.forecast import ANGULAR, COSINE, PER_TONE, SINE
from atm_tracker.noise.layout import Filter
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.response import flip_probability

_RATIO = 8.0  # between two terms' rates. Their sum then follows a power law within some percent
# The logarithm of a term's diffusion falls by 2.1 from one to the next slower for 1/f noise, and
# not at all for 1/f². The level is that of the third term.
_SLOPE, _SLOPE_SIGMA, _LEVEL_SIGMA = -0.7, 0.5, 2.5
# The slowest term is a walk. It starts as high as fast shots allow, and only pauses bring it down.
_WALK_EXCESS, _OWN_SIGMAS = 2.0, (0.8, 0.8, 1.0, 1.3, 1.8)
_KNOT_DRIFTS = (1e-5, 5e-6, 1e-6, 2e-7, 1e-7)  # a shot. Slow noise needs a longer memory


def new_filter(probes: Sequence[Probe], period_s: float) -> Filter:
    """For shots of these probes, the first of which sets the scale. It starts on the noisy side."""
    width_hz = measure_edge(probes[0]).sensitivity_hz
    learned = np.zeros((f.COVARIANCE + f.PARAMETERS, f.PARAMETERS))
    level, terms = math.log((width_hz / 12) ** 2 / period_s), np.arange(-2.0, f.TERMS - 2, 2)
    blur, dephasing = math.log(width_hz / math.sqrt(2 * math.pi)), math.log(width_hz / 100)
    rows = [  # the value, its least and its most, its drift, and its variance
        (level + _SLOPE * term, level - 40, level + 7, drift, sigma**2)
        for term, drift, sigma in zip(terms, _KNOT_DRIFTS, _OWN_SIGMAS, strict=True)
    ]
    rows += [
        (math.log(1e-12), math.log(1e-15), math.log(1e-2), 1e-4, 1.5**2),
        (math.log(1e-6), math.log(1e-12), math.log(0.3), 1e-4, 2.0**2),
        (blur, blur - 1, blur + 2.5, 1e-7, 0.2**2),
        (dephasing, dephasing - 5, dephasing + 5, 1e-6, 1.5**2),
        (0.07, 0.005, 0.8, 1e-8, 0.1**2),
        (0.9, 0.2, 0.995, 1e-8, 0.1**2),
    ]
    learned[: f.USED] = np.transpose(rows)
    learned[f.VALUE, f.KNOTS - 1] += _WALK_EXCESS
    covariance = learned[f.COVARIANCE :]
    covariance += np.diag(learned[f.FIRST_VARIANCE])
    covariance[: f.KNOTS, : f.KNOTS] += _LEVEL_SIGMA**2 + _SLOPE_SIGMA**2 * np.outer(terms, terms)
    learned[f.FIRST_VARIANCE] = covariance.diagonal()
    work = np.zeros((f.WORK_ROWS, f.WORK_COLUMNS))
    work[f.RATE, : f.TERMS] = 1 / (0.9 * period_s * _RATIO ** np.arange(f.TERMS, dtype=np.float64))
    return Filter(
        np.zeros((f.COPIES + 1, f.TERMS)),
        np.zeros((f.COPIES + 1, f.TERMS, f.TERMS)),
        np.zeros((f.COPIES, f.TERMS + 2)),
        work,
        learned,
        np.zeros(f.SCALARS),
        probe_table(probes),
    )


def probe_table(probes: Sequence[Probe]) -> Floats:
    table = np.zeros((len(probes), f.PROBE_FIELDS))
    for row, probe in zip(table, probes, strict=True):
        if isinstance(probe, RamseyPulse):
            row[f.FRINGE] = fringe = 2 * math.pi * probe.effective_wait_s
            below, on, above = flip_probability(probe, np.array([-1, 0, 1]) * math.pi / 2 / fringe)
            row[f.MIDDLE] = middle = (below + above) / 2
            swing = complex(on - middle, above - middle)
            row[f.SIDE] = min(abs(swing), middle, 1 - middle)
            row[f.OFFSET] = np.angle(swing) / fringe
        else:
            edge = measure_edge(probe)
            row[f.OFFSET] = edge.lock_offset_hz
            row[f.SIDE] = np.sign(edge.far_edge_hz - edge.lock_offset_hz)
    return table


def with_tone(old: Filter, frequency_hz: float, sigma_hz: float, amplitude_hz: float) -> Filter:
    """`old` and a tone of about this amplitude, whose phase is unknown."""
    new, at = old.copy(), old.mean.shape[1]
    mean = np.pad(old.mean, ((0, 0), (0, PER_TONE)))
    covariance = np.pad(old.covariance, ((0, 0), (0, PER_TONE), (0, PER_TONE)))
    mean[:, at + ANGULAR] = 2 * math.pi * frequency_hz
    covariance[:, at + ANGULAR, at + ANGULAR] = (2 * math.pi * sigma_hz) ** 2
    covariance += unknown_phase(at + PER_TONE, at, amplitude_hz)
    # Part of what passed for noise was this tone.
    known = new.learned[f.COVARIANCE :]
    for knot in range(f.KNOTS):
        known[knot, knot] += max(2 - known[knot, knot], 0)
    return new._replace(mean=mean, covariance=covariance)


def unknown_phase(states: int, at: int, amplitude_hz: float) -> Floats:
    """Covariance for the tone at `at`. What it adds to the sum now, the slowest term takes away."""
    split = np.zeros((states, 2))
    split[[f.SLOWEST, at + COSINE, at + SINE], [0, 0, 1]] = -1, 1, 1
    return amplitude_hz**2 * split @ split.T


def without_tone(old: Filter, at: int) -> Filter:
    """The slowest term takes over the present value of the tone whose states start at `at`."""
    keep = np.eye(old.mean.shape[1])
    keep[f.SLOWEST, at + COSINE] = 1
    keep = np.delete(keep, slice(at, at + PER_TONE), axis=0)
    return old.copy()._replace(mean=old.mean @ keep.T, covariance=keep @ old.symmetric() @ keep.T)
