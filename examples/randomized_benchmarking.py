"""Randomized benchmarking of one simulated qubit: untracked, with the carrier held, and forecast.

    python examples/randomized_benchmarking.py [PICTURE.png]

Each Clifford gate is at most one square pulse, between turns of the frame. Every sequence is
propagated at the detuning that the qubit really had in that shot, and with its echo time. The
figures are the sequences' mean survival, so they have no shot noise.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import curve_fit
from scipy.spatial.transform import Rotation

from atm_sim import SimulatedQubit
from atm_sim.tuning import Device, Schedule, plan
from atm_tracker import Tracker

DEVICE = Device(  # the tutorial's
    frequency_hz=18e9,
    t2_star_s=5e-6,
    measured_over_s=300,
    t2_s=500e-6,
    exponent=1.5,
    max_rabi_hz=1e6,
    readout_s=60e-6,
    false_down=0.1,
    tones=[(40e3, 50)],
)
SCHEDULE = Schedule(block_s=7e-3, share=0.1)
DEPTHS = np.array([2, 25, 50, 100, 150, 200, 250])  # A gate takes 0.25 µs on average.
PER_CLIFFORD = 13 / 18
"""What a detuning adds to the error of these gates, over what it adds to a π pulse's.

Two thirds of them have a π/2 pulse, with half that error, and a sixth a π pulse. That makes 1/2.
Two π/2 pulses in a row also err the same way about z, which adds 2/9.
"""

CLIFFORDS = Rotation.create_group("O")
IDEAL = CLIFFORDS.as_matrix().round()
# Each is a turn of the frame about z, a pulse about x, and another turn of the frame.
ANGLES = np.arccos(IDEAL[:, 2, 2])
_PULSES = Rotation.from_rotvec(np.outer(ANGLES, [1, 0, 0])).as_matrix().round()
_FRAMES = Rotation.from_rotvec(np.outer(np.arange(4) * np.pi / 2, [0, 0, 1])).as_matrix().round()
BEFORE, AFTER = np.swapaxes(
    [
        next((a, b) for a in _FRAMES for b in _FRAMES if (b @ pulse @ a == gate).all())
        for gate, pulse in zip(IDEAL, _PULSES, strict=True)
    ],
    0,
    1,
)


def gates(detuning_hz):
    """What each of the 24 gates does to the Bloch vector, at each detuning."""
    rabi_hz, count = DEVICE.max_rabi_hz, len(detuning_hz)
    axes = np.column_stack([np.ones(count), np.zeros(count), detuning_hz / rabi_hz])
    pulses = {}
    for angle in set(ANGLES):  # in eight steps, with the dephasing in the middle of each
        half = Rotation.from_rotvec(axes * angle / 16).as_matrix()
        kept = np.exp(-angle / (2 * np.pi * rabi_hz) / 8 / DEVICE.t2_s)
        pulses[angle] = np.linalg.matrix_power(half @ np.diag([kept, kept, 1]) @ half, 8)
    return AFTER @ np.stack([pulses[angle] for angle in ANGLES], axis=1) @ BEFORE


def survival(detuning_hz, depth):
    """The mean chance to be back in the first state, after one random sequence a detuning."""
    played, shots = gates(detuning_hz), np.arange(len(detuning_hz))
    real = ideal = np.tile([[0.0], [0.0], [1.0]], (len(shots), 1, 1))
    for drawn in np.random.default_rng(depth).integers(24, size=(depth - 1, len(shots))):
        real, ideal = played[shots, drawn] @ real, IDEAL[drawn] @ ideal
    back = (ideal[:, :, 0] @ IDEAL[:, 2].T).argmax(axis=1)
    return (1 + (played[shots, back] @ real)[:, 2].mean()) / 2


def decay(depth, error, spread):
    """Each shot has its own detuning, and so its own error. Their mean decays as this."""
    return (1 + (1 + 2 * error * spread * depth) ** (-1 / spread)) / 2


def error_per_gate(survivals):
    first = [(1 - survivals[1]) / DEPTHS[1], 0.5]
    fit, _ = curve_fit(decay, DEPTHS, survivals, first, bounds=([0, 1e-4], [1, 10]))
    return fit


def tracked_hz(config, turns, blocks):
    """The detuning in each of the user's shots, with the carrier held and with the forecast."""
    qubit, held, forecast = SimulatedQubit(config, seed=2), [], []
    shot_s = 1 / config.loop.shot_rate_hz
    with Tracker(config, backend=qubit.backend()) as tracker:
        tracker.run(20_000)
        for _ in range(blocks):
            carrier_hz = tracker.retrack(turns.shots).carrier_hz
            times_s = qubit.now_s + np.arange(0, turns.gap_s, shot_s)
            drive_hz, _ = tracker.forecast().frequency_at(times_s)
            larmor_hz = qubit.larmor_hz(times_s)  # In the lab, you play your sequences here.
            qubit.wait(turns.gap_s)
            held.append(larmor_hz - carrier_hz)
            forecast.append(larmor_hz - drive_hz)
    return np.concatenate(held), np.concatenate(forecast)


def untracked_hz(config):
    """At the best fixed frequency for five minutes. Slow noise varies much, so 40 times over."""
    qubit, parts = SimulatedQubit(config.replace({"loop.shot_rate": "1.01 kHz"}), 2), []
    for start_s in np.arange(40) * DEVICE.measured_over_s:
        larmor_hz = qubit.larmor_hz(start_s + np.arange(0, DEVICE.measured_over_s, 0.1013))
        parts.append(larmor_hz - larmor_hz.mean())
    return np.concatenate(parts)


def benchmark(config, turns, blocks=1500, sequences=3000):
    """The mean survival at each depth, for each way to set the gates' frequency."""
    held_hz, forecast_hz = tracked_hz(config, turns, blocks)
    detunings_hz = {
        "untracked": untracked_hz(config),
        "carrier held": held_hz,
        "forecast": forecast_hz,
        "no detuning": np.zeros(1),
    }
    chosen = {n: np.random.default_rng(0).choice(hz, sequences) for n, hz in detunings_hz.items()}
    return {n: np.array([survival(hz, depth) for depth in DEPTHS]) for n, hz in chosen.items()}


def planned(result):
    """What `plan` expects the detuning to add to the error of a Clifford gate."""
    (outlook,) = result.outlooks
    errors = (result.untracked_gate_error, *map(outlook.gate_errors.get, ("held", "forecast")))
    names = ("untracked", "carrier held", "forecast")
    return {name: PER_CLIFFORD * error for name, error in zip(names, errors, strict=True)}


def main(picture):
    """Returns what the detuning added to the error per gate, and what `plan` had said."""
    if picture.exists():
        sys.exit(f"{picture} exists already. Give another name.")
    result = plan(DEVICE, SCHEDULE)
    turns, expected = result.outlooks[0].turns, planned(result)
    curves = benchmark(result.config, turns)
    fits = {name: error_per_gate(survivals) for name, survivals in curves.items()}
    added = {name: fits[name][0] - fits["no detuning"][0] for name in expected}

    print(f"{turns}\n\n{'':14}error per gate   from detuning   planned")
    figure, smooth = Figure(figsize=(6.5, 3.4), layout="constrained"), np.arange(DEPTHS[-1] + 1)
    axes = figure.subplots()
    for (name, fit), style in zip(fits.items(), ("C3-", "C1-", "C0-", "k:"), strict=True):
        more = f"{added[name]:<16.1e}{expected[name]:.1e}" if name in added else ""
        print(f"{name:14}{fit[0]:<17.2e}{more}".rstrip())
        axes.plot(smooth, decay(smooth, *fit), style, label=f"{name}: {100 * fit[0]:.3f} %")
        if name in added:
            axes.plot(DEPTHS, curves[name], style[:2] + "o", markersize=4)
    axes.set(xlabel="Clifford gates", ylabel="survival")
    axes.legend(title="error per gate", frameon=False, alignment="left")
    figure.savefig(picture, dpi=120)
    return added, expected


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "randomized-benchmarking.png"))
