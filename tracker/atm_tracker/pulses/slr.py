"""The Shinnar–Le Roux inversion pulse, the paper's other binary probe."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.sampled import SampledPulse

_PRODUCTS = (4, 100)  # of length and bandwidth. Below 4 the filter's edges leave it no plateau.
_RIPPLE = 0.01


@dataclass(frozen=True, kw_only=True)
class SlrPulse(Probe):
    """sigpy's least-squares inversion pulse, shifted so that its upper edge is at zero detuning.

    It flips a spin up to about `bandwidth_hz` below the carrier. The design sets the Rabi
    frequency, `peak_hz`, and works only at that amplitude. It needs the `[slr]` extra.
    """

    length_s: float = 30e-6
    bandwidth_hz: float = 0.6e6

    def __post_init__(self) -> None:
        if not 0 < self.length_s < math.inf:
            raise InputError(f"length_s: {self.length_s} must be finite and above zero.")
        if problem := bandwidth_problem(self.length_s, self.bandwidth_hz):
            raise InputError(f"bandwidth_hz: {problem}")

    @property
    def joints_s(self) -> tuple[float, ...]:
        return (0.0, self.length_s)

    def envelope_hz(self, time_s: Floats) -> Complexes:
        envelope, _ = _design(self.length_s, self.bandwidth_hz)
        return np.asarray(envelope(time_s), dtype=np.complex128)

    def chirp_hz(self, time_s: Floats) -> Floats:
        _, edge_hz = _design(self.length_s, self.bandwidth_hz)
        return np.full_like(time_s, -edge_hz)

    def phase_rad(self, time_s: Floats) -> Floats:
        return 2 * np.pi * self.chirp_hz(time_s) * time_s


def bandwidth_problem(length_s: float, bandwidth_hz: float) -> str | None:
    """Why no SLR pulse has this length and bandwidth, if so."""
    low, high = _PRODUCTS
    if low <= round(length_s * bandwidth_hz, 9) <= high:
        return None
    return (
        f"{hz(bandwidth_hz)} must be from {hz(low / length_s)} to {hz(high / length_s)} for an SLR "
        f"pulse of {seconds(length_s)}: length times bandwidth can be {low} to {high}."
    )


@lru_cache(maxsize=16)
def _design(length_s: float, bandwidth_hz: float) -> tuple[Any, float]:
    """The envelope as a function of time, and the detuning of its upper edge before the shift."""
    # Every config imports this module, and these take a second or two to load.
    from scipy.interpolate import CubicSpline
    from scipy.optimize import brentq

    from atm_tracker.pulses.response import flip_probability

    try:
        from sigpy.mri.rf import dzrf
    except ImportError as error:
        raise InputError(
            f"pulse.kind: 'slr' needs the package sigpy ({error}). "
            "Install atm-tracker with its [slr] extra."
        ) from None
    product = length_s * bandwidth_hz
    count = max(256, 16 * math.ceil(product))
    # dzrf gives each slice's turn in radians. A linear-phase filter's are real but for rounding.
    turns = dzrf(count, product, "inv", "ls", _RIPPLE, _RIPPLE).real
    rabi_hz = turns / (2 * np.pi) * count / length_s
    centred = SampledPulse(rabi_hz.astype(np.complex128), count / length_s, 1.0)
    edge_hz = brentq(
        lambda detuning_hz: flip_probability(centred, detuning_hz, tolerance=1e-4) - 0.5,
        bandwidth_hz / 4,
        bandwidth_hz,
        xtol=1e-6 * bandwidth_hz,
    )
    return CubicSpline((np.arange(count) + 0.5) / count * length_s, rabi_hz), float(edge_hz)
