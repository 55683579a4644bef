"""What a shot of `bayes` costs in the compiled loop, and its error and coverage on each scenario.

`--speed` leaves out the scenarios, which take two minutes.
"""

import sys
import time

import numpy as np

from atm_sim.backend import open_backend
from atm_sim.compare.scenarios import BUILT_IN
from atm_tracker import Options, load_config, track
from atm_tracker.control.build import build_controller

SHOTS, TARGET_S = 100_000, 10e-6
SHARP = {"pulse.fall": "60 us", "pulse.fall_slope": "0.0002 MHz/us"}
TONES = [
    {"kind": "tone", "amplitude": "10 kHz", "frequency": f"{frequency_hz} Hz"}
    for frequency_hz in (13, 29, 50, 71, 113, 150, 197, 250)
]
CASES = {
    "ATM probes alone": {"controller.ramsey": False},
    "with Ramsey probes": {},
    "with Ramsey probes, largest grid": SHARP,
    "eight tones": {"sim.noise": TONES},
    "eight tones, largest grid": {"sim.noise": TONES} | SHARP,
}


def shot_s(overrides: dict[str, object]) -> float:
    table = {"controller": {"kind": "bayes"}, "sim": {"noise": [{"kind": "walk", "step": "1 kHz"}]}}
    config = load_config(table, overrides)
    backend = open_backend(config, Options())
    controller = build_controller(config, backend.grid, any_probe=True)
    backend.load(controller)
    state, times_s = controller.start(backend.grid.to_carrier(config.loop.carrier_hz)), []
    for _ in range(5):
        started_s = time.process_time()
        _, state = backend.run(controller, state, SHOTS)
        times_s.append(time.process_time() - started_s)
    return min(times_s) / SHOTS


def accuracy(sim: dict[str, object], ramsey: bool) -> str:
    """Over shots 100,000 to 300,000 of three seeds."""
    config = {"controller": {"kind": "bayes", "ramsey": ramsey}, "sim": sim}
    runs = [track(config, shots=3 * SHOTS, seed=seed)[SHOTS:] for seed in range(3)]
    error_hz = np.concatenate([run.carrier_hz - run.larmor_hz for run in runs])
    covered = np.abs(error_hz) < 1.96 * np.concatenate([run.sigma_hz for run in runs])
    return f"{np.sqrt(np.mean(error_hz**2)) / 1e3:6.1f} kHz {covered.mean():7.1%}"


def main() -> None:
    for name, overrides in CASES.items():
        cost_s = shot_s(overrides)
        print(
            f"{name:<36}{cost_s * 1e6:5.2f} us a shot, {cost_s / TARGET_S:.2f} of the 10 us target"
        )
    if "--speed" not in sys.argv:
        demo = {"noise": BUILT_IN["pink"]["noise"] + BUILT_IN["tones"]["noise"]}
        faint = BUILT_IN["walk"] | {"false_up": 0.3, "false_down": 0.45}
        print("rms error and coverage: ATM probes alone, and with Ramsey probes")
        for name, sim in ({"demo": demo, "contrast 0.25": faint} | BUILT_IN).items():
            print(f"{name:<16}", accuracy(sim, False), accuracy(sim, True), flush=True)


if __name__ == "__main__":
    main()
