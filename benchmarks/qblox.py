"""The Qblox dry run with each real-time rule: its cost, and its error beside the simulator's."""

import sys
import time
from pathlib import Path

import numpy as np

from atm_tracker import load_config, track

SHOTS, SETTLED, TARGET_S, TARGET_RATIO = 20_000, 2000, 30, 1.1
RULES = {
    "auto": {},
    "auto with a tone": {"controller.tones": ["12 Hz"]},
    "fixed": {"controller.kind": "fixed"},
    "binary-search": {"controller.kind": "binary-search"},
}


def squared_error(run):
    return np.mean((run.carrier_hz - run.larmor_hz)[SETTLED:] ** 2)


if __name__ == "__main__":
    seeds = range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 3))
    print(f"targets: under {TARGET_S} s, and an error within {TARGET_RATIO} × the simulator's")
    for name, keys in RULES.items():
        config = load_config(Path(__file__).parents[1] / "configs/qblox.toml", keys)
        twin, plain, costs_s, locked = [], [], [], []
        for seed in seeds:
            began_s = time.process_time()
            run = track(config, shots=SHOTS, seed=seed, dry_run=True)
            costs_s.append(time.process_time() - began_s)
            twin.append(squared_error(run))
            locked.append(run.locked[SETTLED:].mean())
            simulator = config.replace({"backend.kind": "sim"})
            plain.append(squared_error(track(simulator, shots=SHOTS, seed=seed)))
        error_hz, ratio = np.sqrt(np.mean(twin)), np.sqrt(np.mean(twin) / np.mean(plain))
        print(
            f"{name:17} {max(costs_s):4.1f} CPU-s, {min(locked):.1%} locked, "
            f"{error_hz / 1e3:.1f} kHz rms, {ratio:.2f} ×",
            flush=True,
        )
