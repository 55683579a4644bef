"""The CPU time of `analyze`, against `scipy.signal.welch` on the same shots' carrier.

Usage: python benchmarks/analysis.py [SHOTS]
"""

import sys
import tempfile
import time

from scipy import signal

from atm_tracker import load_run, track
from atm_tracker.analysis import analyze

TARGET = 5


def main(shots: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        track(shots=shots, seed=1, out=folder)
        run = load_run(folder)
        calls = {
            "welch, segments of 4,096": lambda: signal.welch(run.carrier_hz, nperseg=4096),
            "welch, its default of 256": lambda: signal.welch(run.carrier_hz),
            "analyze, in memory": lambda: analyze(run),
            "analyze, from the record": lambda: analyze(folder),
        }
        best_s = dict.fromkeys(calls, float("inf"))
        for _ in range(3):  # in turns, so that a busy machine slows all alike
            for name, call in calls.items():
                started_s = time.process_time()
                call()
                best_s[name] = min(best_s[name], time.process_time() - started_s)
    print(f"{shots:,} shots of the demo. Target: analyze at most {TARGET} × the first")
    for name, cpu_s in best_s.items():
        print(f"{name:<26} {cpu_s:.2f} s, {cpu_s / next(iter(best_s.values())):.1f} ×")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**7)
