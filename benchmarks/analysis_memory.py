"""The peak memory of `analyze` and `export` on a long record. Needs a POSIX system.

Usage: python benchmarks/analysis_memory.py [SHOTS]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

TARGET_BYTES = 1e9


def measure(*arguments: object) -> tuple[float, float]:
    """The peak resident bytes and the CPU seconds of one command."""
    command = [sys.executable, "-m", "atm_tracker", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{arguments[0]} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * unit, usage.ru_utime + usage.ru_stime


def main(shots: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        record = Path(scratch, "record")
        _, run_s = measure("run", "--shots", shots, "--seed", 1, "--out", record, "--no-plot")
        print(f"{shots:,} shots of the demo, simulated in {run_s:.0f} s of CPU")
        for command in ("analyze", "export"):
            peak, cpu_s = measure(command, record)
            print(
                f"{command:<8} {peak / 1e6:.0f} MB, {peak / TARGET_BYTES:.2f} × 1 GB (target: "
                f"under 1); {cpu_s:.0f} s of CPU, {cpu_s / run_s:.1f} × the simulation",
                flush=True,
            )


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**8)
