"""Load a text trace of 48 MB, against numpy.loadtxt on the same file, in CPU time."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from atm_sim.config import Trace
from atm_sim.traces import load_trace

SIZE = 48_000_000
TIMED = {"time_column": 1}
FORMS = {  # the heading, a row, and the trace's keys
    "time and value": ("time_s,offset_hz", "%.4f,%.3f", TIMED),
    "numpy.savetxt": ("# t f", "%.18e %.18e", TIMED),
    "one column": ("offset_hz", "%.0s%.3f", {"period": "100 us"}),
}


def cpu_s(function):
    started = time.process_time()
    function()
    return time.process_time() - started


def measure(path, heading, row, keys):
    rng, count = np.random.default_rng(1), SIZE // (len(row % (100.0, -5e4)) + 1)
    with path.open("w") as file:
        print(heading, file=file)
        for pair in enumerate(rng.normal(0, 1e5, count).tolist()):
            file.write(row % (pair[0] * 1e-4, pair[1]) + "\n")
    trace = Trace.model_validate({"kind": "trace", "file": path, **keys})
    options = {"skiprows": 1, "delimiter": "," if "," in row else None}
    rivals = (lambda: load_trace(trace), lambda: np.loadtxt(path, **options))
    ours_s, numpy_s = np.min([[cpu_s(rival) for rival in rivals] for _ in range(3)], axis=0)
    tracemalloc.start()
    load_trace(trace)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        f"{path.stat().st_size / 1e6:.0f} MB in {ours_s:.2f} s: {ours_s / numpy_s:.2f} x loadtxt "
        f"(target: at most 2), memory {peak / path.stat().st_size:.1f} x the file (at most 5)"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, form in FORMS.items():
            print(f"{name:<16}{measure(Path(folder, 'trace.csv'), *form)}", flush=True)
