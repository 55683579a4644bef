"""What `plan` and `tune` say of a schedule, over what a run of it gives. Target: 0.8 to 1.25.

The run is on other draws of the noise, judges every gap, and shares no code with the two. `tune`
gets the planned config and measures its qubit for itself. Name cases to run only those.
"presets" gives the forecast's error on the device presets instead.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from atm_sim import SimulatedQubit
from atm_sim.tuning import Device, Schedule, plan, tune
from atm_sim.tuning.outlook import outlook
from atm_tracker import Tracker, load_config

TUTORIAL = Device(
    frequency_hz=18e9,
    t2_star_s=5e-6,
    measured_over_s=300,
    t2_s=500e-6,
    exponent=1.5,
    max_rabi_hz=1e6,
    readout_s=60e-6,
    false_down=0.1,
    tones=[(40e3, 50)],
)
PINK = replace(TUTORIAL, t2_star_s=20e-6, t2_s=100e-6, exponent=1.0, max_rabi_hz=2e6, tones=[])
SLOW = replace(PINK, t2_star_s=1.8e-6, t2_s=11e-6, exponent=1.4, max_rabi_hz=3e6, readout_s=4e-3)
WALK = replace(PINK, t2_star_s=1e-7, t2_s=5e-6, exponent=2.0, max_rabi_hz=2e7, readout_s=4e-6)
CASES = {  # the device, the schedule, and the turns of the run
    "tutorial-10": (TUTORIAL, Schedule(block_s=6.5e-3), 3000),
    "tutorial-1": (TUTORIAL, Schedule(block_s=10e-3, share=0.01), 6000),
    "tutorial-range": (TUTORIAL, Schedule(block_s=(3e-3, 0.5)), 2000),
    "pink-10": (PINK, Schedule(block_s=50e-3), 1500),
    "slow-readout": (SLOW, Schedule(block_s=0.2), 2000),
    "walk-1": (WALK, Schedule(block_s=2e-3, share=0.01), 3000),
    "jumps": (replace(TUTORIAL, jumps=[(150e3, 0.1)]), Schedule(block_s=20e-3), 20_000),
}


def run(config, turns, count, seed=11):
    """The rms errors at the user's shots: carrier held, best constant, forecast."""
    qubit, chance = SimulatedQubit(config, seed), np.random.default_rng(seed)
    shot_s, squares, total_s = 1 / config.loop.shot_rate_hz, np.zeros(3), 0.0
    with Tracker(config, backend=qubit.backend()) as tracker:
        tracker.run(20_000)
        for turn in range(-count // 10, count):
            gap_s = np.exp(chance.uniform(*np.log(turns.block_s), turns.blocks)).sum()
            held_hz, forecast = tracker.retrack(turns.shots).carrier_hz, tracker.forecast()
            times_s = qubit.now_s + np.sort(chance.uniform(0, gap_s, 16)) // shot_s * shot_s
            used_hz = np.broadcast_arrays(
                held_hz, forecast.best_for(gap_s)[0], forecast.frequency_at(times_s)[0]
            )
            errors_hz = np.nan_to_num(used_hz, nan=held_hz) - qubit.larmor_hz(times_s)
            if turn >= 0:
                squares, total_s = squares + gap_s * np.mean(errors_hz**2, 1), total_s + gap_s
            qubit.wait(gap_s)
    return np.sqrt(squares / total_s)


def row(name, config, found, count):
    real_hz = run(config, found.turns, count)
    said_hz = found.errors_hz.values()
    cells = [f"{r / 1e3:.1f} ({s / r:.2f})" for s, r in zip(said_hz, real_hz, strict=True)]
    turns = f"{found.turns.shots} in {found.turns.period_s * 1e3:.3g} ms"
    print("|", " | ".join([name, turns, *cells]), "|", *found.notes, flush=True)


def presets():
    schedules = [Schedule(share=0.1), Schedule(share=0.01), Schedule(block_s=0.1, share=0.1)]
    print("| preset | 1 shot in 10 | 1 in 100 | 10 %, blocks of 100 ms |\n" + "|---" * 4 + "|")
    for path in sorted((Path(__file__).parents[1] / "configs/devices").glob("*.toml")):
        found = (outlook(load_config(path), schedule, 1e6) for schedule in schedules)
        cells = [f"{one.forecast_hz / 1e3:.3g} kHz" for one in found]
        print("|", " | ".join([f"`{path.stem}`", *cells]), "|", flush=True)


if __name__ == "__main__" and sys.argv[1:] == ["presets"]:
    presets()
elif __name__ == "__main__":
    print("| case | turns | held | best constant | forecast |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or CASES:
        device, schedule, count = CASES[name]
        planned = plan(device, schedule)
        row(f"{name}, plan", planned.config, planned.outlooks[0], count)
        tuned = tune(planned.config, shots=300_000, seed=3, schedule=schedule, real_time_rule=True)
        row(f"{name}, tune", tuned.config, tuned.outlook, count)
