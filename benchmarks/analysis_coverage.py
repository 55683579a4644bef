"""How often the analysis's error bars hold, over many seeds. docs/analysis.md quotes its output.

Usage: python benchmarks/analysis_coverage.py [SEEDS] [CASE ...]
"""

import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np

from atm_tracker import track
from atm_tracker.analysis import analyze


def pink(asd):
    return {"kind": "pink", "asd": f"{asd} Hz/rtHz"}


def tone(amplitude_hz, frequency_hz):
    return {"kind": "tone", "amplitude": f"{amplitude_hz} Hz", "frequency": f"{frequency_hz} Hz"}


def telegraph(amplitude_hz, rate_hz):
    return {"kind": "telegraph", "amplitude": f"{amplitude_hz} Hz", "rate": f"{rate_hz} Hz"}


def qubit(*noise, **flaws):
    return {"sim": {"noise": list(noise), **flaws}}


def preset(name):
    return tomllib.loads((Path(__file__).parents[1] / f"configs/devices/{name}.toml").read_text())


MAINS = {50: 80e3, 150: 50e3, 250: 35e3, 350: 25e3, 450: 12e3}
TRANSMON = {
    "pulse": {
        "rise": "1.453 us",
        "chirp": "377.8 ns",
        "fall": "28.16 us",
        "rabi": "1.36 MHz",
        "span": "1.263 MHz",
        "rise_slope": "0.1273 MHz/us",
        "fall_slope": "0.0006774 MHz/us",
    },
    "loop": {"carrier": "5 GHz", "shot_rate": "3 kHz"},
} | qubit(pink(2080), telegraph(20e3, 100), t1="50 us", t2="60 us", false_down=0.04)
PINK = {"asd": 10e3, "exponent": 1, "tone": 5e3}
CASES = {  # config, shots, and the true figures
    "pink": (qubit(pink(1e4), tone(5e3, 1e3)), 300_000, PINK),
    "poor": (qubit(pink(1e4), tone(5e3, 1e3), t2="50 us", false_down=0.2), 300_000, PINK),
    "walk": (qubit({"kind": "walk", "step": "2 kHz"}), 300_000, {"asd": 45.02e3, "exponent": 2}),
    "fluctuator": (
        qubit(pink(3e3), telegraph(100e3, 2)),
        400_000,
        {"asd": 3e3, "exponent": 1, "amplitude": 100e3, "rate": 2},
    ),
    "transmon": (TRANSMON, 200_000, {"asd": 2080, "exponent": 1, "amplitude": 20e3, "rate": 100}),
    "si-mos": (preset("si-mos"), 300_000, {"asd": 1.7e3, "exponent": 1}),
    "mains": (qubit(*(tone(a, f) for f, a in MAINS.items())), 200_000, {"tone": MAINS[450]}),
    "quiet": (qubit(), 300_000, {}),
}


def estimates(found):
    law, one = found.power_law, next(iter(found.fluctuators), None)
    return {
        "tracked rms": found.with_tracking and found.with_tracking.rms_hz,
        "asd": law and law.asd_hz_per_rthz,
        "exponent": law and law.exponent,
        "tone": found.tones[-1].amplitude_hz if found.tones else None,
        "amplitude": one and one.amplitude_hz,
        "rate": one and one.rate_hz,
    }


def study(config, shots, truths, seeds):
    ratios, hindsight, false_jumps = defaultdict(list), [], 0
    for seed in range(seeds):
        run = track(config, shots=shots, seed=seed)
        found, error_hz = analyze(run), run.larmor_hz - run.carrier_hz
        jumped = np.abs(np.diff(run.larmor_hz, prepend=run.larmor_hz[0])) > 80e3
        jumps_s = np.append(run.time_s[jumped], np.inf)
        false_jumps += sum(np.abs(jumps_s - jump.time_s).min() > 0.01 for jump in found.jumps)
        calm = run.confirmed & (np.convolve(jumped, np.ones(60))[: len(run)] == 0)
        known = truths | {"tracked rms": error_hz[calm].std()}
        for name, estimate in estimates(found).items():
            if estimate:
                ratios[name].append(
                    np.array([estimate.value, estimate.error]) / known.get(name, np.nan)
                )
        if seed < 2 and run.confirmed.any():
            good = run[run.confirmed]
            frequency_hz, sigma_hz = run.frequency_at(good.time_s)
            left_hz = frequency_hz - good.larmor_hz
            share = np.linalg.norm(left_hz) / np.linalg.norm(error_hz[run.confirmed])
            hindsight.append((share, np.mean(np.abs(left_hz) < 1.96 * sigma_hz)))
    for name, rows in ratios.items():
        value, error = np.array(rows).T
        if np.isnan(value).all():
            print(f"  {name:<12} FALSE in {len(value)}")
            continue
        print(
            f"  {name:<12} found {len(value)}, {value.mean():.3f} ± {value.std():.3f} of the truth"
            f", stated error {error.mean():.3f}, within two {(np.abs(value - 1) < 2 * error).sum()}"
        )
    share, covered = np.mean(hindsight, axis=0)
    print(f"  false jumps {false_jumps}; hindsight {share:.2f} × the loop, covers {covered:.1%}")


if __name__ == "__main__":
    for case in sys.argv[2:] or CASES:
        print(case, flush=True)
        study(*CASES[case], int(sys.argv[1]) if sys.argv[1:] else 10)
