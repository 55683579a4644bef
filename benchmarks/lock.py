"""How soon each trouble ends the lock, over many seeds, and false losses in 10^8 shots."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from atm_tracker import Tracker, track

POOR = {"false_up": 0.05, "false_down": 0.15}
ONSET, AFTER = 4000, 2500


def troubles(folder):
    def trace(name, offset_hz):
        np.save(folder / name, np.where(np.arange(len(offset_hz)) < ONSET, 0, offset_hz))
        return {"noise": [{"kind": "trace", "file": str(folder / name), "period": "100 us"}]}

    def jump(size):
        return {"noise": [{"kind": "step", "amplitude": size, "time": "0.4 s"}]}

    shots = np.arange(ONSET + AFTER + 1)
    coin = np.random.default_rng(0).integers(0, 2, len(shots))
    return {
        "random readout": {"readout": [{"kind": "dead", "time": "0.4 s"}]},
        "fast noise": trace("tone.npy", 500e3 * np.sin(2 * np.pi * 0.12 * shots)),
        "lines 0.3 MHz apart": trace("near.npy", 300e3 * coin),
        "lines 0.6 MHz apart": trace("far.npy", 600e3 * coin),
        "jump of 3 MHz": jump("3 MHz"),
        "jump onto the far edge": jump("-989 kHz"),
    }


def falsely_locked(run, trouble):
    """After a jump the carrier may catch up with no loss, and is then rightly locked."""
    wrong = np.abs(run.carrier_hz - run.larmor_hz) > 150e3 if "jump" in trouble else True
    return np.count_nonzero(run.locked & wrong)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    with tempfile.TemporaryDirectory() as folder:
        for name, sim in troubles(Path(folder)).items():
            runs = (track({"sim": POOR | sim}, shots=ONSET + AFTER, seed=n) for n in range(seeds))
            shots = np.array([falsely_locked(run[ONSET:], name) for run in runs])
            median, most = np.percentile(shots, [50, 95])
            late = np.count_nonzero(shots > 1000)
            print(
                f"{name}: median {median:.0f}, 95 % within {most:.0f}; over 1,000: {late}/{seeds}"
            )
    for controller in ({"kind": "auto"}, {"gain": "9 kHz"}, {"kind": "binary-search"}):
        drift = [{"kind": "tone", "amplitude": "50 kHz", "frequency": "1 Hz"}]
        with Tracker({"controller": controller, "sim": POOR | {"noise": drift}}, seed=2) as tracker:
            print(f"{controller}: {tracker.run(10**8).interruptions} false losses in 1e8 shots")
