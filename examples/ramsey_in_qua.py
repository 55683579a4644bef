"""A Ramsey experiment in QUA on the OPX twin, with one tracking shot in five and with none.

    python examples/ramsey_in_qua.py [FOLDER]

It writes ramsey-qua.png and the tracker's record ramsey-qua/ into FOLDER, which must not hold them
yet. On an instrument, put your QuantumMachinesManager in the place of `twin.connect()`.
"""

import runpy
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import curve_fit

from atm_drivers.opx import QuaTracker
from atm_drivers.twins.opx import OpxTwin
from atm_tracker import load_config, track

from qm import qua  # isort: skip (After atm_drivers.opx, it prints no log.)

QUA_CONFIG = runpy.run_path(str(Path(__file__).parents[1] / "configs" / "opx_lab.py"))["config"]
CONFIG = load_config(
    {
        "loop": {"carrier": "18 GHz", "shot_rate": "2 kHz"},  # the rate of the tracking shots
        "opx": {"element": "qubit", "amplitude": 0.25},
        "sim": {"noise": [{"kind": "tone", "amplitude": "60 kHz", "frequency": "1.3 Hz"},
                          {"kind": "pink", "asd": "8 kHz/rtHz"}]},
    }
)  # fmt: skip
DETUNING_HZ = 250_000  # of the drive from the qubit, to give fringes
WAITS = np.arange(4, 6004, 100)  # in cycles of 4 ns
REPEATS = 240


def initialize():
    qua.play("load", "plunger")
    qua.align()


def read(rest):
    """Returns whether the spin flipped, and then rests for so many cycles."""
    signal = qua.declare(qua.fixed)
    qua.align()
    qua.play("blockade", "plunger")
    qua.measure("read", "sensor", qua.demod.full("cos", signal, "out1"))
    qua.ramp_to_zero("plunger")
    qua.wait(rest, "plunger")
    qua.align()
    return signal > 0.006


def ramsey(tracker, tracked):
    with qua.program() as program:
        macro = tracker.declare()
        repeat, wait, shot = qua.declare(int), qua.declare(int), qua.declare(int, value=0)
        flipped, results = qua.declare(bool), qua.declare_output_stream()
        with qua.for_(repeat, 0, repeat < REPEATS, repeat + 1), qua.for_each_(wait, WAITS.tolist()):
            with qua.if_((shot & 3) == 0):
                initialize()
                if tracked:
                    macro.probe()
                    macro.update(read(2500))
                else:
                    qua.wait(tracker.probe_cycles, "qubit")
                    read(2500)
            qua.assign(shot, shot + 1)
            initialize()
            macro.tune(DETUNING_HZ)
            qua.play("x90", "qubit")
            qua.wait(wait, "qubit")
            qua.play("x90", "qubit")
            qua.assign(flipped, read(9850 - wait))
            qua.save(flipped, results)
        with qua.stream_processing():
            results.boolean_to_int().buffer(len(WAITS)).average().save("signal")
    return program


def measure(tracked, out):
    """The signal at each wait, and the tracker's run with its truth. Both meet the same noise."""
    tracker, run, larmor_hz = QuaTracker(CONFIG, QUA_CONFIG), None, None
    with OpxTwin(CONFIG, seed=1) as twin:
        machine = twin.connect().open_qm(tracker.qua_config, close_other_machines=False)
        job = machine.execute(ramsey(tracker, tracked))
        if tracked:
            run = track(CONFIG, backend=tracker.follow(job), shots=10**9, out=out)
            larmor_hz = twin.larmor_hz(job.id, "qubit")
        job.result_handles.wait_for_all_values(timeout=600)
        return job.result_handles.get("signal").fetch_all(), run, larmor_hz


def fringes(wait_us, t2_us, frequency_mhz, phase, amplitude, offset):
    decay = np.exp(-((wait_us / t2_us) ** 2))
    return offset + amplitude * decay * np.cos(2 * np.pi * frequency_mhz * wait_us + phase)


def main(folder):
    """Returns T2* in µs, without tracking and with it."""
    record, picture = folder / "ramsey-qua", folder / "ramsey-qua.png"
    if record.exists() or picture.exists():
        sys.exit(f"{folder} already holds ramsey-qua or ramsey-qua.png. Give another folder.")
    figure, wait_us, t2_us = Figure(figsize=(7, 6), layout="constrained"), WAITS * 4e-3, []
    *both, below = figure.subplots(3)
    for axes, tracked in zip(both, (False, True), strict=True):
        signal, run, larmor_hz = measure(tracked, record)
        fit, _ = curve_fit(fringes, wait_us, signal, [5, DETUNING_HZ / 1e6, 0.5, 0.5, 0.5])
        t2_us.append(abs(fit[0]))
        smooth_us = np.linspace(0, wait_us[-1], 400)
        axes.plot(smooth_us, fringes(smooth_us, *fit), "-", wait_us, signal, "k.")
        title = f"{'one tracking shot in five' if tracked else 'no tracking'}: "
        title += f"T2* = {t2_us[-1]:.1f} us"
        axes.set(title=title, xlabel="wait (µs)", ylabel="share of ones", ylim=(0, 1))
        print(title)
    below.plot(run.time_s, (larmor_hz - 18e9) / 1e3, "k", linewidth=0.5, label="qubit")
    below.plot(run.time_s, (run.carrier_hz - 18e9) / 1e3, linewidth=1, label="carrier")
    title = f"the record: locked for {run.locked.mean():.0%} of the shots"
    below.set(title=title, xlabel="time (s)", ylabel="from 18 GHz (kHz)", ylim=(-170, 220))
    below.legend(loc="upper left", ncols=2)
    figure.savefig(picture, dpi=110)
    return t2_us


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
