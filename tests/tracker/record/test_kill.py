"""kill -9 at random moments, and reading while the writer is at work."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from atm_tracker import load_run, track

pytestmark = pytest.mark.slow

# One parent imports and compiles once, then forks a service for each folder that it is told.
SERVICES = """
import os, sys
from atm_tracker import Service, load_config, track
config = load_config(None, {f"stream.{k}": "tcp://127.0.0.1:*" for k in ("publish", "control")})
track(shots=10)
with Service(config):
    pass
for folder in sys.stdin:
    if not (child := os.fork()):
        Service(config, out=folder.strip(), seed=1).serve()
    print(child, flush=True)
    os.wait()
    print("gone", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks, to start 50 services quickly")
def test_after_kill_9_the_record_opens_is_interrupted_and_lacks_under_a_second(tmp_path):
    whole, pipes = (
        track(shots=50_000, seed=1),
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    with subprocess.Popen(
        [sys.executable, "-c", SERVICES], text=True, bufsize=1, **pipes
    ) as parent:
        waits_s = np.random.default_rng(0).uniform(0, 0.15, 50) + 1.2 * (np.arange(50) % 10 == 0)
        for number, wait_s in enumerate(waits_s):
            folder = tmp_path / str(number)
            print(folder, file=parent.stdin)
            child = int(parent.stdout.readline())
            try:
                deadline_s = time.monotonic() + 60
                while not (folder / "run.json").exists() and time.monotonic() < deadline_s:
                    time.sleep(0.002)
                started_s = time.monotonic()
                time.sleep(wait_s)
                live = load_run(folder)
                lived_s = time.monotonic() - started_s
            finally:
                os.kill(child, signal.SIGKILL)
            assert parent.stdout.readline() == "gone\n"
            run = load_run(folder)
            assert (live.info.status, run.info.status) == ("running", "interrupted")
            assert len(live) <= len(run) > (lived_s - 1) * 1e4
            assert np.array_equal(run.carrier_hz[:50_000], whole.carrier_hz[: len(run)])
