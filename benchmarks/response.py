"""A 1001-point response against QuTiP's sesolve and a batched NumPy propagator, all within 1e-6.

Each rival gets the drive frame, which is the easiest, and the loosest setting that meets 1e-6.
"""

import numpy as np
import qutip
from timing import best_s

from atm_tracker import AtmPulse, flip_probability
from atm_tracker.pulses.magnus import mesh, step_table

DETUNING_HZ = np.linspace(-1.5e6, 0.5e6, 1001)
EXACT = flip_probability(AtmPulse(), DETUNING_HZ, tolerance=1e-10)


def with_qutip(tolerance, every=1):
    pulse, time_us = AtmPulse(), np.linspace(0, 30, 30_001)
    rabi, chirp = pulse.envelope_hz(time_us * 1e-6).real, pulse.chirp_hz(time_us * 1e-6)
    x, z = np.pi * qutip.sigmax(), np.pi * qutip.sigmaz()
    drive = qutip.QobjEvo([[x, rabi / 1e6], [z, -chirp / 1e6]], tlist=time_us)
    options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**6}
    results = [
        qutip.sesolve(drive + delta / 1e6 * z, qutip.basis(2, 1), [0, 30], options=options)
        for delta in DETUNING_HZ[::every]
    ]
    return np.array([abs(result.final_state.full()[0, 0]) ** 2 for result in results])


def with_numpy(refine):
    """The same Magnus steps, each applied to all detunings at once."""
    pulse = AtmPulse()
    up, down = np.zeros(1001, complex), np.ones(1001, complex)
    for row in step_table(pulse, mesh(pulse, 1.5e6, refine=refine)):
        x, y, z = row[:3, None] + row[3:6, None] * DETUNING_HZ
        angle = np.sqrt(x * x + y * y + z * z)
        sinc = np.sin(angle) / angle
        a, b = np.cos(angle) - 1j * sinc * z, sinc * (y - 1j * x)
        up, down = a * up - b.conj() * down, b * up + a.conj() * down
    return np.abs(up) ** 2


def error(flips, every=1):
    return np.abs(flips - EXACT[::every]).max()


if __name__ == "__main__":
    tolerances = 10 ** -np.arange(6, 13, 0.5)
    tolerance = next(t for t in tolerances if error(with_qutip(t, 20), 20) < 1e-6)
    refine = next(r for r in np.arange(1, 9, 0.1) if error(with_numpy(r)) < 1e-6)
    rounds = [  # in turns, so that a busy spell of the machine falls on all three
        (
            best_s(lambda: flip_probability(AtmPulse(), DETUNING_HZ), 100),
            best_s(lambda: with_numpy(refine), 20),
            best_s(lambda: with_qutip(tolerance), 1),
        )
        for _ in range(3)
    ]
    ours_s, numpy_s, qutip_s = np.min(rounds, axis=0)
    ours_error = error(flip_probability(AtmPulse(), DETUNING_HZ))
    print(f"ours   {ours_s * 1e3:8.2f} ms, error {ours_error:.1e}")
    print(f"QuTiP  {qutip_s * 1e3:8.2f} ms: {qutip_s / ours_s:.0f} x ours (target: at least 2000)")
    print(f"NumPy  {numpy_s * 1e3:8.2f} ms: {numpy_s / ours_s:.1f} x ours (target: at least 10)")
