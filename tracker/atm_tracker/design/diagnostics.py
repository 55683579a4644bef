"""How closely a spin follows the ATM pulse's eigenbranch, and the path that it takes.

In the frame that follows the drive, the field is (Ω, 0, δ) with δ = Δ − chirp. Results have the
shape of `detuning_hz`, followed by that of `time_s`.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.base.arrays import Complexes, Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import seconds
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.magnus import bloch_path, mesh, step_table
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import relaxation_rates

MAX_POINTS = 10_000_000


def adiabatic_parameter(pulse: AtmPulse, detuning_hz: ArrayLike, time_s: ArrayLike) -> Floats:
    """ε = abs(δ Ω' − Ω δ') / 4π (δ² + Ω²)^(3/2). A spin follows its eigenbranch while ε ≪ 1.

    The paper writes 2 for the 4π, as its frequencies are angular there. It is NaN where the gap
    closes. At a joint, the later segment counts.
    """
    detuning, time = _grid(pulse, detuning_hz, time_s)
    rabi_hz, offset_hz = _field_hz(pulse, detuning, time)
    rising, falling = time < pulse.rise_s, time >= pulse.joints_s[2]
    up, down = pulse.rise_slope_hz_per_s, pulse.fall_slope_hz_per_s
    swell = rising * (up + (pulse.beta_rise_per_s * rabi_hz) ** 2 / up)
    swell -= falling * (down + (pulse.beta_fall_per_s * rabi_hz) ** 2 / down)
    sweep = ~(rising | falling) * pulse.span_hz / pulse.chirp_s
    with np.errstate(invalid="ignore"):
        turning = np.abs(offset_hz * swell + rabi_hz * sweep)
        return np.asarray(turning / (4 * np.pi * np.hypot(offset_hz, rabi_hz) ** 3))


def endpoint_limit_hz(pulse: AtmPulse) -> float:
    """Up to this abs(Δ), the adiabatic parameter of the fall is greatest at its very end."""
    return math.sqrt(1.5) * pulse.fall_slope_hz_per_s / pulse.beta_fall_per_s


def fall_adiabatic_maximum(pulse: AtmPulse, detuning_hz: ArrayLike) -> Floats:
    """The greatest `adiabatic_parameter` over the fall, in closed form. It is NaN at Δ = 0."""
    detuning, _ = _grid(pulse, detuning_hz, 0.0)
    slope, beta = pulse.fall_slope_hz_per_s, pulse.beta_fall_per_s
    # Ω² at the stationary point, or at the nearer end of the fall if that lies outside.
    squared = np.clip(2 * (detuning**2 - endpoint_limit_hz(pulse) ** 2), 0, pulse.rabi_hz**2)
    with np.errstate(invalid="ignore"):
        turning = np.abs(detuning) * (slope + beta**2 * squared / slope)
        return np.asarray(turning / (4 * np.pi * (detuning**2 + squared) ** 1.5))


def eigenbranch_character(pulse: AtmPulse, detuning_hz: ArrayLike, time_s: ArrayLike) -> Floats:
    """⟨σz⟩ of the eigenstate that spin-down starts in. It is NaN where that is undefined."""
    return _eigenbranch(pulse, *_grid(pulse, detuning_hz, time_s))[..., 2]


def fall_start_fidelity(pulse: AtmPulse, detuning_hz: ArrayLike) -> Floats:
    """The share of the spin that is still on its eigenbranch when the fall starts."""
    spin = bloch_trajectory(pulse, detuning_hz, pulse.joints_s[2], frame="drive")
    return np.asarray((1 + (spin * _branch_at_fall(pulse, detuning_hz)).sum(axis=-1)) / 2)


def ideal_fall_response(pulse: AtmPulse, detuning_hz: ArrayLike) -> Floats:
    """The flip probability if the fall started exactly on the eigenbranch."""
    # H is real, so the fall played backwards takes spin-down to the state that the fall would
    # take to spin-down, but for the sign of y. The eigenbranch has no y.
    ends_down = bloch_trajectory(_BackwardFall(pulse), detuning_hz, pulse.fall_s)
    return np.asarray((1 - (ends_down * _branch_at_fall(pulse, detuning_hz)).sum(axis=-1)) / 2)


def bloch_trajectory(
    probe: Probe,
    detuning_hz: ArrayLike,
    time_s: ArrayLike,
    *,
    frame: Literal["carrier", "drive"] = "carrier",
    t1_s: float | None = None,
    t2_s: float | None = None,
) -> Floats:
    """The Bloch vector of a spin that starts down, z = −1, with (x, y, z) as the last axis.

    The frame rotates with the carrier, or follows the drive's phase.
    """
    if frame not in ("carrier", "drive"):
        raise InputError(f"frame: {frame!r} must be 'carrier' or 'drive'.")
    detuning, time = _grid(probe, detuning_hz, time_s)
    rates = relaxation_rates(t1_s, t2_s)
    # Relaxation is only of second order in the step, so it takes finer ones.
    own_s = mesh(probe, float(np.abs(detuning).max(initial=0)), 1.0, 32 if any(rates) else 8)
    nodes_s = np.union1d(own_s, time)
    steps, wanted = step_table(probe, nodes_s), np.searchsorted(nodes_s, time)
    paths = [bloch_path(steps, np.full(len(nodes_s) - 1, d), *rates)[wanted] for d in detuning.flat]
    path = np.reshape(paths, (*np.shape(detuning_hz), *time.shape, 3))
    if frame == "carrier":
        across = (path[..., 0] + 1j * path[..., 1]) * np.exp(1j * probe.phase_rad(time))
        path[..., 0], path[..., 1] = across.real, across.imag
    return path


@dataclass(frozen=True)
class _BackwardFall(Probe):
    pulse: AtmPulse

    @property
    def joints_s(self) -> tuple[float, ...]:
        return (0.0, self.pulse.fall_s)

    def envelope_hz(self, time_s: Floats) -> Complexes:
        return self.pulse.envelope_hz(self.pulse.duration_s - time_s)


def _grid(probe: Probe, detuning_hz: ArrayLike, time_s: ArrayLike) -> tuple[Floats, Floats]:
    """The detunings and times, checked, and shaped to broadcast to every pair of them."""
    detuning, time = np.asarray(detuning_hz, np.float64), np.asarray(time_s, np.float64)
    if not np.isfinite(detuning).all():
        raise InputError("detuning_hz must be finite.")
    if not ((time >= 0) & (time <= probe.duration_s * (1 + 1e-9))).all():
        raise InputError(f"time_s must be within the pulse, 0 to {seconds(probe.duration_s)}.")
    if (pairs := detuning.size * time.size) > MAX_POINTS:
        raise InputError(f"{pairs:,} pairs of detuning and time: the limit is {MAX_POINTS:,}.")
    time = np.asarray(np.minimum(time, probe.duration_s))
    return detuning.reshape(detuning.shape + (1,) * time.ndim), time


def _field_hz(pulse: AtmPulse, detuning_hz: Floats, time_s: Floats) -> tuple[Floats, Floats]:
    return pulse.envelope_hz(time_s).real, detuning_hz - pulse.chirp_hz(time_s)


def _eigenbranch(pulse: AtmPulse, detuning_hz: Floats, time_s: Floats) -> Floats:
    """The Bloch vector along or against the field, whichever starts out as spin-down."""
    rabi_hz, offset_hz = _field_hz(pulse, detuning_hz, time_s)
    at_start_hz = detuning_hz + pulse.span_hz
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = -at_start_hz / np.abs(at_start_hz) / np.hypot(rabi_hz, offset_hz)
        return np.stack([scale * rabi_hz, scale * 0, scale * offset_hz], axis=-1)


def _branch_at_fall(pulse: AtmPulse, detuning_hz: ArrayLike) -> Floats:
    return _eigenbranch(pulse, *_grid(pulse, detuning_hz, pulse.joints_s[2]))
