"""What a turn of five shots costs in CPU time and on disk, against the release d22f317.

That release's turn took 170 µs where the targets of 60 µs, and of 100 µs for a forecast, were set.
So they are 0.35 and 0.59 of it. The two take turns, so that they meet the same load.
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

REPO = Path(__file__).resolve().parents[1]
TURNS = """
import sys, time
from atm_sim import SimulatedQubit
from atm_tracker import Tracker

def cpu_s(function, calls=500):
    started_s = time.process_time()
    for _ in range(calls):
        function()
    time.sleep(0.1)  # for the recorder's thread
    return (time.process_time() - started_s) / calls

qubit = SimulatedQubit(sys.argv[1], seed=1)
with Tracker(sys.argv[1], backend=qubit.backend(), out=sys.argv[2]) as tracker:
    tracker.run(20_000)
    for _ in sys.stdin:
        turn_s = cpu_s(lambda: (tracker.retrack(5), qubit.wait(6.3e-3)))
        print(turn_s, cpu_s(getattr(tracker, "forecast", int)), flush=True)
"""
ROUNDS = 15

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        old = runpy.run_path(str(REPO / "tests/released/history.py"))["Tree"](
            "d22f317", Path(scratch)
        )
        folders, pipes = (
            [Path(scratch, name) for name in ("old", "new")],
            {"stdin": -1, "stdout": -1},
        )
        command = [sys.executable, "-c", TURNS, REPO / "configs/tutorial.toml"]
        both = [
            subprocess.Popen([*command, folder], env=environment, text=True, bufsize=1, **pipes)
            for folder, environment in zip(folders, (old.environment, None), strict=True)
        ]
        rows = []
        for process in both * ROUNDS:
            print(file=process.stdin)
            rows.append([*map(float, process.stdout.readline().split())])
        for process in both:
            process.communicate()
        of_shots = ("shots-", "beside")
        sizes = [
            sum(
                path.stat().st_size
                for path in folder.iterdir()
                if not path.name.startswith(of_shots)
            )
            for folder in folders
        ]
    old_s, new_s = (min(row[0] for row in rows[which::2]) for which in (0, 1))
    forecast_s = min(row[1] for row in rows[1::2])
    print(f"a turn: {new_s * 1e6:.0f} µs, against {old_s * 1e6:.0f} µs")
    print(f"  ratio {new_s / old_s:.2f} (target: at most 0.35)")
    print(f"a forecast: {forecast_s * 1e6:.0f} µs, ratio {forecast_s / old_s:.2f} (at most 0.59)")
    old_bytes, new_bytes = (size / ROUNDS / 500 for size in sizes)
    print(f"beside its shots: {new_bytes:.0f} bytes, against {old_bytes:.0f} (target: at most 40)")
