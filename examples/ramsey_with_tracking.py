"""A long Ramsey measurement with QCoDeS, with and without tracking between its points.

    python examples/ramsey_with_tracking.py [FOLDER]

It writes ramsey.png and the database ramsey.db into FOLDER, which must not hold them yet.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qcodes.dataset import LinSweep, dond, initialised_database_at, load_or_create_experiment
from qcodes.parameters import ManualParameter, Parameter
from scipy.optimize import curve_fit

from atm_drivers.qcodes import TrackerInstrument
from atm_sim import SimulatedQubit
from atm_tracker import load_config

CONFIG = load_config(
    {
        "loop": {"carrier": "18 GHz", "shot_rate": "2 kHz"},
        "sim": {"noise": [{"kind": "walk", "step": "0.6 kHz"}]},
    }
)
DETUNING_HZ = 250e3  # of the drive from the qubit, to give fringes
WAITS, REPEATS, SHOTS_A_POINT = 41, 16, 100


def ramsey(qubit, drive_hz, wait_s):
    """The share of ones after two ideal π/2 pulses. Replace it with your own measurement."""
    phases = (np.pi * (qubit.frequency_hz - drive_hz) * wait_s for _ in range(SHOTS_A_POINT))
    return np.mean([qubit.measure(np.cos(phase) ** 2) for phase in phases])


def measure(tracked):
    """The waits, and the signal averaged over the repeats. Each call meets the same noise."""
    qubit = SimulatedQubit(CONFIG, seed=1)  # The tracker and the Ramsey shots share its clock.
    drive = ManualParameter("drive", unit="Hz")
    wait, repeat = ManualParameter("wait", unit="s"), ManualParameter("repeat")
    signal = Parameter("signal", get_cmd=lambda: ramsey(qubit, drive(), wait()))

    tracker = TrackerInstrument("tracker", CONFIG, backend=qubit.backend())
    try:
        tracker.push_to(drive, offset_hz=DETUNING_HZ)
        tracker.retrack(500)  # both measurements start on resonance
        between_points = [tracker.action(50)] if tracked else []
        dataset, _, _ = dond(
            LinSweep(repeat, 1, REPEATS, REPEATS),
            LinSweep(wait, 0, 20e-6, WAITS, post_actions=between_points),
            signal,
            measurement_name="tracked" if tracked else "free",
            do_plot=False,
        )
    finally:
        tracker.close()
    data = dataset.get_parameter_data()["signal"]
    return data["wait"][0] * 1e6, data["signal"].mean(axis=0)


def fringes(wait_us, t2_us, frequency_mhz, amplitude, offset):
    decay = np.exp(-((wait_us / t2_us) ** 2))
    return offset + amplitude * decay * np.cos(2 * np.pi * frequency_mhz * wait_us)


def main(folder):
    """Returns T2* in µs, without tracking and with it."""
    database, picture = folder / "ramsey.db", folder / "ramsey.png"
    if database.exists() or picture.exists():
        sys.exit(f"{folder} already holds ramsey.db or ramsey.png. Give another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    figure, t2_us = Figure(figsize=(7, 4), layout="constrained"), []
    both = figure.subplots(2, sharex=True, sharey=True)
    with initialised_database_at(database):
        load_or_create_experiment("ramsey", "simulated qubit")
        for axes, tracked in zip(both, (False, True), strict=True):
            wait_us, signal = measure(tracked)
            fit, _ = curve_fit(fringes, wait_us, signal, [5, DETUNING_HZ / 1e6, 0.5, 0.5])
            t2_us.append(abs(fit[0]))
            smooth_us = np.linspace(0, wait_us[-1], 400)
            axes.plot(smooth_us, fringes(smooth_us, *fit), "-", wait_us, signal, "k.")
            title = f"{'with' if tracked else 'without'} tracking: T2* = {t2_us[-1]:.1f} us"
            axes.set(title=title, ylabel="share of ones")
            print(title)
    both[-1].set_xlabel("wait (µs)")
    figure.savefig(picture, dpi=110)
    return t2_us


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
