"""What a shot of the `bayes` controller costs in the compiled loop."""

import time

from atm_sim.backend import open_backend
from atm_tracker import Options, load_config
from atm_tracker.control.build import build_controller

SHOTS, TARGET_S = 100_000, 10e-6
SHARP = {"pulse.fall": "60 us", "pulse.fall_slope": "0.0002 MHz/us"}
CASES = {
    "ATM probes alone": {"controller.ramsey": False},
    "with Ramsey probes": {},
    "with Ramsey probes, largest grid": SHARP,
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


def main() -> None:
    for name, overrides in CASES.items():
        cost_s = shot_s(overrides)
        print(
            f"{name:<36}{cost_s * 1e6:5.2f} us a shot, {cost_s / TARGET_S:.2f} of the 10 us target"
        )


if __name__ == "__main__":
    main()
