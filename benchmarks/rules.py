"""`auto` against the best fixed gain, what check shots cost it, and what resonators gain.

Each figure is from runs of 10^6 shots on three seeds, with the lock test and the search.
"""

from pathlib import Path

import numpy as np

from atm_sim.compare.contenders import CONTENDERS
from atm_sim.compare.scenarios import BUILT_IN, built_in, configured
from atm_sim.compare.trial import Trial
from atm_tracker import load_config

SHOTS, SEEDS = 10**6, (0, 1, 2)
TONES = [
    ("tones", ["12 Hz"], 5),
    ("tones", ["12 Hz", "1 kHz"], 5),
    ("mains", ["50 Hz", "150 Hz"], 10),
    ("mains", ["50 Hz", "150 Hz", "250 Hz"], 10),
]
SI_MOS = Path(__file__).parents[1] / "configs/devices/si-mos.toml"


def scenarios(overrides):
    on_default = built_in(load_config({}, overrides), list(BUILT_IN))
    return {s.name: s for s in [*on_default, configured(load_config(SI_MOS, overrides))]}


def figures(checked, unchecked, seed):
    trial = Trial(checked, seed, SHOTS)
    _, tuned = CONTENDERS["fixed"](Trial(checked, seed, SHOTS // 5))
    auto, fixed = trial.track({}), trial.track({"gain": f"{tuned['gain_hz']} Hz"})
    worst = np.abs(auto.error_hz).max() / np.abs(fixed.error_hz).max()
    return auto.rms_hz, fixed.rms_hz, Trial(unchecked, seed, SHOTS).track({}).rms_hz, worst


if __name__ == "__main__":
    checked, unchecked = scenarios({}), scenarios({"lock.check_every": 0})
    print("targets: checks at most 1.03; worst error, without jumps, at most 1.5")
    for name, scenario in checked.items():
        rows = np.array([figures(scenario, unchecked[name], seed) for seed in SEEDS])
        auto_hz, fixed_hz, unchecked_hz, _ = rows.mean(axis=0)
        print(
            f"{name:15} rms {auto_hz / 1e3:5.2f} kHz; over the best fixed gain's "
            f"{auto_hz / fixed_hz:.3f}; checks {auto_hz / unchecked_hz:.3f}; "
            f"worst error over the fixed gain's {rows[:, 3].max():.2f}"
        )
    for name, tones, target_khz in TONES:
        trials = (Trial(checked[name], seed, SHOTS) for seed in SEEDS)
        rms_khz = np.mean([trial.track({"tones": tones}).rms_hz for trial in trials]) / 1e3
        print(f"{name} with {', '.join(tones)}: {rms_khz:.2f} kHz (target: at most {target_khz})")
