"""A simulated, recorded shot of the demo against a bare lookup loop, and memory against length.

The shot includes check shots and the lock test. `--speed` leaves out the whole command.
"""

import os
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np

from atm_tracker import AtmPulse, Tracker
from atm_tracker.pulses.response import tabulate

SHOTS = 10_000_000


@numba.njit
def bare(table, first_hz, pitch_hz, rng, shots):
    """One probe, a fixed gain, no noise, no readout error, no lock test and no record."""
    detuning_hz = 0.0
    for _ in range(shots):
        position = (detuning_hz - first_hz) / pitch_hz
        cell = int(position)
        flip = table[cell] + (position - cell) * (table[cell + 1] - table[cell])
        detuning_hz += 9e3 if rng.random() < flip else -9e3
    return detuning_hz


def recorded():
    with tempfile.TemporaryDirectory() as folder, Tracker(out=folder, seed=1) as tracker:
        tracker.run(SHOTS)


def best_cpu_s(*functions, repeats=15):
    """The least CPU time of each, over all threads. They take turns, so they meet the same load."""
    times = np.empty((repeats + 1, len(functions)))
    for repeat, index in np.ndindex(times.shape):
        started = time.process_time()
        functions[index]()
        times[repeat, index] = time.process_time() - started
    return times[1:].min(axis=0)


def usage(shots):
    """Of the whole `run` command, with its summary and plot. It needs wait4, so not Windows."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "atm_tracker",
            "run",
            f"--shots={shots}",
            f"--out={folder}",
        ]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, code, used = os.wait4(process.pid, 0)
    assert code == 0
    return used.ru_maxrss / 1e3, used.ru_utime + used.ru_stime


if __name__ == "__main__":
    table, rng = tabulate(AtmPulse()), np.random.default_rng(0)
    bare_s, ours_s = best_cpu_s(
        lambda: bare(table.probability, table.first_hz, table.pitch_hz, rng, SHOTS), recorded
    )
    print(f"a shot: bare loop {bare_s / SHOTS * 1e9:.1f} ns, demo {ours_s / SHOTS * 1e9:.1f} ns")
    print(f"  ratio {ours_s / bare_s:.1f} (target: at most 6)")
    if hasattr(os, "wait4") and "--speed" not in sys.argv:
        short, long = np.min([[usage(shots) for shots in (10**7, 10**8)] for _ in range(3)], axis=0)
        further_s = (long[1] - short[1]) / 9e7
        print(f"a further shot of `run`, with its summary and plot: {further_s * 1e9:.1f} ns")
        print(f"  ratio {further_s * SHOTS / bare_s:.1f} (target: at most 7)")
        print(f"peak memory: {short[0]:.0f} MB at 1e7 shots, {long[0]:.0f} MB at 1e8")
        print(f"  ratio {long[0] / short[0]:.3f} (target: at most 1.10)")
