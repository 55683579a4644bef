"""Fourth-order Magnus steps for a driven spin, and the kernels that apply them.

In the frame that follows the drive, H/ħ = 2π [(Δ − chirp) Sz + Re(envelope) Sx + Im(envelope) Sy].
One step is a rotation whose vector is linear in Δ, so a table of steps serves every detuning.
"""

import math
from collections.abc import Callable

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.jit import inlined, kernel
from atm_tracker.base.units import hz, seconds
from atm_tracker.pulses.probe import Probe

MAX_STEPS = 2_000_000
_HALF_ANGLE = 1.2  # of the longest step, in radians; `_rotation` is good to 1e-8 there
_SURVEY = 512
_NORMALISE_EVERY = 512  # steps, long before the growing norm can overflow
_BATCH = 256  # detunings at a time: their states stay in the first-level cache


def mesh(probe: Probe, reach_hz: float, drive: float = 1.0, refine: float = 1.0) -> Floats:
    """Step boundaries for detunings up to `reach_hz`, denser where the drive is strong or bends."""
    return mesher(probe, reach_hz, drive)(refine)


def mesher(probe: Probe, reach_hz: float, drive: float) -> Callable[[float], Floats]:
    """`mesh` as a function of `refine`, the factor on the number of steps."""
    joints = np.array(probe.joints_s)
    grid = np.union1d(np.linspace(0, probe.duration_s, _SURVEY + 1), joints)
    width = np.diff(grid)
    envelope, chirp = drive * probe.envelope_hz(grid), probe.chirp_hz(grid)
    strongest = np.maximum(np.abs(envelope[1:]), np.abs(envelope[:-1]))
    strongest = np.maximum(strongest, drive * np.abs(probe.envelope_hz(grid[1:] - width / 2)))
    turning = np.pi * np.hypot(reach_hz + np.abs(chirp[1:]), strongest) / _HALF_ANGLE
    sweeping = np.abs(np.diff(envelope)) + np.abs(np.diff(chirp))
    effort = np.append(0.0, np.cumsum(turning * width + 12 * np.sqrt(sweeping * width)))
    at_joints = np.interp(joints, grid, effort)

    def nodes_s(refine: float) -> Floats:
        counts = np.maximum(np.ceil(np.diff(at_joints) * refine), 1)
        if not counts.sum() <= MAX_STEPS:
            raise InputError(
                f"A pulse of {seconds(probe.duration_s)} at detunings up to {hz(reach_hz)} needs "
                f"{counts.sum():.3g} integration steps. The limit is {MAX_STEPS:,}."
            )
        first = np.append(0.0, np.cumsum(counts))
        spent = np.interp(np.arange(first[-1] + 1), first, at_joints)
        return np.asarray(np.interp(spent, effort, grid))

    return nodes_s


def step_table(probe: Probe, nodes_s: Floats, drive: float = 1.0) -> Floats:
    """A row a step: half the rotation vector at Δ = 0 (x, y, z), its change per Hz, its length."""
    width = np.diff(nodes_s)
    gauss = (nodes_s[:-1] + width / 2) + np.array([[-1], [1]]) * width / math.sqrt(12)
    envelope = drive * probe.envelope_hz(gauss)
    (x1, x2), (y1, y2), (z1, z2) = envelope.real, envelope.imag, -probe.chirp_hz(gauss)
    mean, twist = np.pi * width / 2, (np.pi * width) ** 2 / math.sqrt(12)
    return np.column_stack(
        [
            mean * (x1 + x2) - twist * (y1 * z2 - z1 * y2),
            mean * (y1 + y2) - twist * (z1 * x2 - x1 * z2),
            mean * (z1 + z2) - twist * (x1 * y2 - y1 * x2),
            twist * (y2 - y1),
            twist * (x1 - x2),
            2 * mean,
            width,
        ]
    )


@inlined
def _rotation(x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """The quaternion of half-angle vector (x, y, z), with a norm from 1 to 1.07.

    Polynomials vectorise; sin does not. These two are the Padé fraction of the tangent: only their
    ratio sets the angle, so they are far shorter than series, and the error goes as angle¹³.
    """
    q = x * x + y * y + z * z
    cos = 1 + q * (-5 / 11 + q * (2 / 99 - q * (1 / 10395)))
    sinc = 1 + q * (-4 / 33 + q * (1 / 495))
    return cos, sinc * x, sinc * y, sinc * z


@inlined
def _turn(
    turn: tuple[float, float, float, float], x: float, y: float, z: float
) -> tuple[float, float, float]:
    """The Bloch vector (x, y, z) rotated by a quaternion of any norm."""
    c, i, j, k = turn
    scale = 2 / (c * c + i * i + j * j + k * k)
    u, v, w = scale * (j * z - k * y), scale * (k * x - i * z), scale * (i * y - j * x)
    return x + c * u + j * w - k * v, y + c * v + k * u - i * w, z + c * w + i * v - j * u


@kernel
def flip_coherent(steps: Floats, detuning_hz: Floats) -> Floats:
    """The flip probability at each detuning, without relaxation."""
    flipped = np.empty(len(detuning_hz))
    for start in range(0, len(detuning_hz), _BATCH):
        delta = detuning_hz[start : start + _BATCH].copy()
        size = len(delta)
        a, b, c, d = np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size)
        for count, row in enumerate(steps, 1):
            x, y, z, dx, dy, dz = row[0], row[1], row[2], row[3], row[4], row[5]
            for n in range(size):
                s, i, j, k = _rotation(x + dx * delta[n], y + dy * delta[n], z + dz * delta[n])
                a[n], b[n], c[n], d[n] = (
                    s * a[n] - i * b[n] - j * c[n] - k * d[n],
                    s * b[n] + i * a[n] + j * d[n] - k * c[n],
                    s * c[n] + j * a[n] + k * b[n] - i * d[n],
                    s * d[n] + k * a[n] + i * c[n] - j * b[n],
                )
            if count % _NORMALISE_EVERY == 0 or count == len(steps):
                for n in range(size):
                    norm = math.sqrt(a[n] * a[n] + b[n] * b[n] + c[n] * c[n] + d[n] * d[n])
                    a[n], b[n], c[n], d[n] = a[n] / norm, b[n] / norm, c[n] / norm, d[n] / norm
        for n in range(size):
            flipped[start + n] = b[n] * b[n] + c[n] * c[n]
    return flipped


@kernel
def flip_relaxing(steps: Floats, detuning_hz: Floats, rate_1: float, rate_2: float) -> Floats:
    """The same with 1/T1 and 1/T2, half applied before and half after each step (second order)."""
    flipped = np.empty(len(detuning_hz))
    for start in range(0, len(detuning_hz), _BATCH):
        delta = detuning_hz[start : start + _BATCH].copy()
        size = len(delta)
        u, v, w = np.zeros(size), np.zeros(size), np.full(size, -1.0)
        for row in steps:
            x, y, z, dx, dy, dz = row[0], row[1], row[2], row[3], row[4], row[5]
            along, across = math.exp(-rate_1 * row[6] / 2), math.exp(-rate_2 * row[6] / 2)
            for n in range(size):
                turn = _rotation(x + dx * delta[n], y + dy * delta[n], z + dz * delta[n])
                p, q, r = _turn(turn, across * u[n], across * v[n], along * (w[n] + 1) - 1)
                u[n], v[n], w[n] = across * p, across * q, along * (r + 1) - 1
        for n in range(size):
            flipped[start + n] = (1 + w[n]) / 2
    return flipped


@kernel
def bloch_path(steps: Floats, detuning_hz: Floats, rate_1: float, rate_2: float) -> Floats:
    """One spin's Bloch vector at every node, in the drive frame, given a detuning for each step."""
    path = np.empty((len(steps) + 1, 3))
    u, v, w = 0.0, 0.0, -1.0
    path[0, 0], path[0, 1], path[0, 2] = u, v, w
    for n in range(len(steps)):
        row, delta = steps[n], detuning_hz[n]
        along, across = math.exp(-rate_1 * row[6] / 2), math.exp(-rate_2 * row[6] / 2)
        turn = _rotation(row[0] + row[3] * delta, row[1] + row[4] * delta, row[2] + row[5] * delta)
        u, v, w = _turn(turn, across * u, across * v, along * (w + 1) - 1)
        u, v, w = across * u, across * v, along * (w + 1) - 1
        path[n + 1, 0], path[n + 1, 1], path[n + 1, 2] = u, v, w
    return path
