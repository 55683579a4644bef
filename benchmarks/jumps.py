"""How long `auto` stays beside a qubit that has jumped, while its shots are confirmed.

Each figure is the longest stretch, in 10^7 shots, that is off by over 0.6 of the jump.
"""

import numpy as np

from atm_tracker import AtmPulse, track
from atm_tracker.pulses.edge import measure_edge

SHOTS = 10**7
SIZES = (0.5, 0.6, 0.75, 0.9, 1, 1.1, 1.25, 1.5, 2, 3)
RATES_HZ = (1, 3, 10)


def longest_stretch(size_hz, rate_hz, seed):
    noise = [{"kind": "telegraph", "amplitude": f"{size_hz} Hz", "rate": f"{rate_hz} Hz"}]
    run = track({"sim": {"noise": noise}}, shots=SHOTS, seed=seed)
    off = (np.abs(run.carrier_hz - run.larmor_hz) > 0.6 * size_hz) & run.confirmed
    return np.diff(np.flatnonzero(~np.r_[False, off, False])).max() - 1


if __name__ == "__main__":
    sensitivity_hz = measure_edge(AtmPulse()).sensitivity_hz
    print("target: under 200 shots")
    print("jump / S     ", *(f"{size:5}" for size in SIZES))
    for rate_hz in RATES_HZ:
        row = [longest_stretch(size * sensitivity_hz, rate_hz, n) for n, size in enumerate(SIZES)]
        print(f"{rate_hz:2} a second  ", *(f"{shots:5}" for shots in row), flush=True)
