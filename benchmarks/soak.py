"""Serve at 10 kHz and at 100 kHz, side by side, for five minutes (or the seconds given).

It counts the shots that the record and a subscriber miss, and watches memory (on Linux).
"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from atm_tracker import Client, Gap, Shots, iter_run

FAST = {
    "loop.shot_rate": "100 kHz",
    "pulse.rise": "1.25 us",
    "pulse.chirp": "1.75 us",
    "pulse.fall": "4.5 us",
    "pulse.rabi": "4 MHz",
    "pulse.span": "4 MHz",
    "pulse.rise_slope": "1.6 MHz/us",
    "pulse.fall_slope": "0.096 MHz/us",
}
ANY_PORT = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}


def megabytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def soak(rate_hz, keys, duration_s):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "atm_tracker", "serve", "--json", f"--out={folder}"]
        command += [f"--set={key}={value}" for key, value in (keys | ANY_PORT).items()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, text=True, **pipes) as process:
            try:
                said = "".join(iter(process.stdout.readline, "}\n")) + "}"
                client, heard, missed, early = Client(json.loads(said)["control"]), 0, 0, None
                started_s = time.monotonic()
                for message in client.stream():
                    heard += len(message) if isinstance(message, Shots) else 0
                    missed += message.shots if isinstance(message, Gap) else 0
                    elapsed_s = time.monotonic() - started_s
                    early = early or (elapsed_s > duration_s / 5 and megabytes(process))
                    if elapsed_s > duration_s:
                        break
                late, played = megabytes(process), client.stop().shots
                process.wait(30)
            finally:
                process.kill()
        recorded = sum(map(len, iter_run(folder)))
    return (
        f"{rate_hz / 1e3:.0f} kHz: pace {heard / elapsed_s / rate_hz:.4f} x real time; "
        f"of {played:,} shots the record lacks {played - recorded} and the subscriber missed "
        f"{missed} (target: 0); memory {late:.0f} MB, {late / early:.3f} x that after a fifth"
    )


if __name__ == "__main__":
    seconds = float(sys.argv[1]) if sys.argv[1:] else 300.0
    with ThreadPoolExecutor() as pool:
        print(*pool.map(soak, (1e4, 1e5), ({}, FAST), (seconds, seconds)), sep="\n")
