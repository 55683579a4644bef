"""Many simulated qubits: what a shot costs at 64, and 16 served at 10 kHz each in real time.

The argument is for how many seconds to serve, 300 by default. Memory is watched on Linux.
"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from soak import ANY_PORT, megabytes

from atm_tracker import Client, Gap, Shots, Tracker, TrackerGroup, iter_run
from atm_tracker.config.loading import DEMO

SERVED, MOST, RATE_HZ = 16, 64, 1e4


def config_of(count, folder):
    """The demo's qubit, `count` times over."""
    entries = (
        f'\n[[qubits]]\nname = "Q{n}"\nloop.carrier = "{18_000 + 120 * n} MHz"\n'
        f'sim.larmor = "{18_000 + 120 * n} MHz"\n'
        for n in range(count)
    )
    (path := folder / f"{count}.toml").write_text(DEMO.read_text("utf-8") + "".join(entries))
    return path


def cost(folder, shots=2**22, repeats=3):
    """CPU time of all threads for a recorded shot, once locked. The two take turns."""
    with ExitStack() as stack:
        one = stack.enter_context(Tracker(out=folder / "one", seed=1))
        many = TrackerGroup(config_of(MOST, folder), out=folder / "many", seed=1)
        loops, best_s = {1: one, MOST: stack.enter_context(many)}, {}
        for loop in loops.values():
            loop.run(2**16)
        for _ in range(repeats):
            for count, loop in loops.items():
                started_s = time.process_time()
                loop.run(shots // count)
                time.sleep(0.2)  # for the recorders to finish
                shot_s = (time.process_time() - started_s) / shots
                best_s[count] = min(best_s.get(count, shot_s), shot_s)
    return (
        f"a shot costs {best_s[1] * 1e9:.0f} ns at one qubit and {best_s[MOST] * 1e9:.0f} ns at "
        f"{MOST}: {best_s[MOST] / best_s[1]:.2f} x (target: 1.5 at most)"
    )


def listen(client, duration_s):
    """How many shots a subscriber missed, and the pace of those that it heard."""
    heard, missed, started_s = 0, 0, None
    for message in client.stream(timeout_s=60):
        missed += message.shots if isinstance(message, Gap) else 0
        if isinstance(message, Shots):
            heard, started_s = heard + len(message) * bool(started_s), started_s or time.monotonic()
            if (elapsed_s := time.monotonic() - started_s) > duration_s:
                break
    return missed, heard / elapsed_s / RATE_HZ


def serve(folder, duration_s):
    command = [sys.executable, "-m", "atm_tracker", "serve", config_of(SERVED, folder), "--json"]
    command += [f"--out={folder / 'served'}", *(f"--set={k}={v}" for k, v in ANY_PORT.items())]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            said = json.loads("".join(iter(process.stdout.readline, "}\n")) + "}")
            client = Client(said["control"], qubit="*", timeout_s=60)
            client.wait_until_locked()
            with ThreadPoolExecutor(SERVED) as pool:
                heard = pool.map(lambda name: listen(client.of(name), duration_s), said["qubits"])
                time.sleep(duration_s / 5)
                early = megabytes(process)
                missed, paces = zip(*heard, strict=True)
            late, played = megabytes(process), client.stop().shots
            process.wait(60)
        finally:
            process.kill()
    recorded = skipped = 0
    for name in said["qubits"]:
        parts = [(len(run), run.time_s[-1]) for run in iter_run(folder / "served" / name)]
        shots = sum(count for count, _ in parts)
        recorded, skipped = recorded + shots, skipped + round(parts[-1][1] * RATE_HZ) + 1 - shots
    return (
        f"{SERVED} qubits for {duration_s:g} s: the slowest at {min(paces):.4f} x real time; of "
        f"{played:,} shots the records lack {played - recorded}, the subscribers missed "
        f"{sum(missed)}, and {skipped} periods had none (target: 0); memory {late:.0f} MB, "
        f"{late / early:.3f} x that after a fifth"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(cost(Path(scratch)), flush=True)
        print(serve(Path(scratch), float(sys.argv[1]) if sys.argv[1:] else 300.0))
