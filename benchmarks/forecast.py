"""The forecast's error at the user's shots, and how often its 95 % interval holds the truth.

The device is the tutorial's. Each trial tracks 20,000 shots, and then takes turns with the user.
The limit is that of a Kalman filter which is told the noise, and places every shot itself.
"""

import math
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from atm_sim import SimulatedQubit
from atm_tracker import Tracker, load_config

SCHEDULES = {  # the tracker's shots and the user's: the limits of best constant and forecast
    (1, 9): (5.7e3, 4.7e3),
    (5, 45): (16e3, 5.1e3),
    (50, 450): (30e3, 8.1e3),
    (1, 99): (27e3, 7.6e3),
    (10, 990): (30e3, 10.2e3),
    (50, 4950): (32e3, 14.3e3),
}


class Errors(NamedTuple):
    held_hz: float
    constant_hz: float
    forecast_hz: float
    covered: float
    locked: float
    said_constant_hz: float


def take_turns(config, shots, gaps_s, seed=1, first=20_000):
    """The rms errors over all gaps that had a forecast, each of which counts alike."""
    qubit, chance, rows, locked = SimulatedQubit(config, seed), np.random.default_rng(seed), [], []
    with Tracker(config, backend=qubit.backend()) as tracker:
        tracker.run(first)
        for gap_s in gaps_s:
            status, forecast = tracker.retrack(shots), tracker.forecast()
            times_s = qubit.now_s + (np.arange(16) + chance.random()) / 16 * gap_s
            times_s = np.minimum(times_s, qubit.now_s + gap_s - qubit.clock.period_s)
            truth_hz, (said_hz, sigma_hz) = qubit.larmor_hz(times_s), forecast.frequency_at(times_s)
            constant_hz, rms_hz = forecast.best_for(gap_s)
            squares = [(truth_hz - hz) ** 2 for hz in (status.carrier_hz, constant_hz, said_hz)]
            rows.append(
                [*np.mean(squares, 1), np.mean(squares[2] < (1.96 * sigma_hz) ** 2), rms_hz**2]
            )
            locked.append(status.last_shot_locked)
            qubit.wait(gap_s)
    rows = np.array(rows)
    *squares, covered, said = rows[np.isfinite(rows).all(axis=1)].mean(axis=0)
    return Errors(*np.sqrt(squares), covered, np.mean(locked), math.sqrt(said))


def random_gaps_s(turns, seed=1):
    return np.exp(np.random.default_rng(seed).uniform(math.log(3e-3), math.log(8), turns))


def wandering(config, wander, wander_time):
    *others, line = config.resolved()["sim"]["noise"]
    line |= {"wander": wander, "wander_time": wander_time}
    return config.replace({"sim.noise": [*others, line]})


def foreign(config, folder, duration_s, seed=1):
    """Noise that the simulator did not make: a spectrum with a knee and a hump, and two lines."""
    period_s, chance = 1 / config.loop.shot_rate_hz, np.random.default_rng(seed)
    count = 2 ** math.ceil(math.log2(duration_s / period_s))
    at_hz = np.fft.rfftfreq(count, period_s)[1:]
    psd = 3e6 / at_hz**0.9 + 2e7 / at_hz**1.9 + 4e6 / (1 + (at_hz / 8) ** 2)
    parts = chance.normal(size=(count // 2, 2)) @ [1, 1j] * np.sqrt(psd * count / period_s) / 2
    time_s = np.arange(count) * period_s
    lines = 25e3 * np.cos(2 * np.pi * 59.97 * time_s) + 9e3 * np.sin(2 * np.pi * 179.91 * time_s)
    np.save(file := Path(folder, f"{seed}.npy"), np.fft.irfft(np.append(0, parts)) + lines)
    noise = [{"kind": "trace", "file": str(file), "period": f"{period_s} s"}]
    return config.replace({"sim.noise": noise, "controller.tones": []})


def main(seeds):
    device = load_config(Path(__file__).parents[1] / "configs/tutorial.toml")
    period_s = 1 / device.loop.shot_rate_hz

    def row(name, config, shots, gaps_s, limits=()):
        trials = [take_turns(config(seed), shots, gaps_s(seed), seed) for seed in seeds]
        errors_hz = np.sqrt(np.mean(np.square(trials), axis=0))[:3]
        ratios = [
            "",
            *(f" ({e / limit:.2f})" for e, limit in zip(errors_hz[1:], limits, strict=False)),
        ]
        cells = [f"{e / 1e3:.1f}{r}" for e, r in zip(errors_hz, [*ratios, "", ""], strict=False)]
        shares = (f"{100 * share:.1f} %" for share in np.mean(trials, axis=0)[3:5])
        print("|", " | ".join([name, *cells, *shares]), "|", flush=True)

    print("| turns | held | best constant | forecast | covered | locked |\n" + "|---" * 6 + "|")
    for (shots, users), limits in SCHEDULES.items():
        gaps_s = [users * period_s] * min(max(600_000 // users, 300), 3000)
        row(f"{shots} / {users}", lambda _: device, shots, lambda _, g=gaps_s: g, limits)
    mains, restless = wandering(device, "0.02 Hz", "30 s"), wandering(device, "0.1 Hz", "5 s")
    with tempfile.TemporaryDirectory() as folder:
        for name, config in {
            "": lambda _: device,
            ", line wanders by 0.02 Hz": lambda _: mains,
            ", line wanders by 0.1 Hz": lambda _: restless,
            ", other noise": lambda seed: foreign(device, folder, 280, seed),
        }.items():
            row(f"50, gaps of 3 ms to 8 s{name}", config, 50, lambda s: random_gaps_s(200, s))
            if name:
                row(f"5 / 45{name}", config, 5, lambda _: [45 * period_s] * 2000)
    row("10 / 990, line wanders by 0.02 Hz", lambda _: mains, 10, lambda _: [990 * period_s] * 600)


if __name__ == "__main__":
    main(range(1, 1 + int(sys.argv[1]) if sys.argv[1:] else 6))
