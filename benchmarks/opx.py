"""The OPX dry run with each real-time rule: its cost, and its error beside the plain simulator's.

The twin runs in threads of this process, so the CPU time includes it.
"""

import time
from pathlib import Path

import numpy as np

from atm_tracker import load_config, track

SHOTS, SEEDS, TARGET_S, TARGET_RATIO = 20_000, (1, 2, 3), 30, 1.1


def squared_error(run):
    return np.mean((run.carrier_hz - run.larmor_hz)[2000:] ** 2)


if __name__ == "__main__":
    print(f"targets: under {TARGET_S} s, and an error within {TARGET_RATIO} × the simulator's")
    for kind in ("auto", "fixed", "binary-search"):
        config = load_config(
            Path(__file__).parents[1] / "configs/opx.toml", {"controller.kind": kind}
        )
        twin, plain, costs_s = [], [], []
        for seed, generation in zip(SEEDS, ("OPX+", "OPX1000", "OPX+"), strict=True):
            began_s = time.process_time()
            run = track(
                config.replace({"opx.twin": generation}), shots=SHOTS, seed=seed, dry_run=True
            )
            costs_s.append(time.process_time() - began_s)
            twin.append(squared_error(run))
            simulator = config.replace({"backend.kind": "sim"})
            plain.append(squared_error(track(simulator, shots=SHOTS, seed=seed)))
        error_hz, ratio = np.sqrt(np.mean(twin)), np.sqrt(np.mean(twin) / np.mean(plain))
        print(f"{kind:14} {max(costs_s):4.1f} CPU-s, {error_hz / 1e3:.1f} kHz rms, {ratio:.2f} ×")
