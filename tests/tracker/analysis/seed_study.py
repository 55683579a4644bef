"""How often the analysis's error bars hold, over many seeds. docs/analysis.md quotes its output.

Usage: python tests/tracker/analysis/seed_study.py [SEEDS]
"""

import sys

import numpy as np

from atm_tracker import track
from atm_tracker.analysis import analyze

SHOTS = 300_000
PINK = {"kind": "pink", "asd": "10 kHz/rtHz"}
TONE = {"kind": "tone", "amplitude": "5 kHz", "frequency": "1 kHz"}
POOR = {"t2": "50 us", "false_down": 0.2}
CONTROLLERS = {"G = S/8": {"gain": "9.1 kHz"}, "auto": {"kind": "auto"}}
OTHERS = {
    "G = S/2": {"gain": "36 kHz"},
    "G = S": {"gain": "73 kHz"},
    "binary-search": {"kind": "binary-search"},
    "bayes": {"kind": "bayes"},
}


def analyses(controller, sim, seeds):
    config = {"controller": controller, "sim": sim}
    return [analyze(track(config, shots=SHOTS, seed=seed)) for seed in range(seeds)]


def line(name, estimates, truth, seeds):
    values, errors = np.array([(e.value, e.error) for e in estimates]).reshape(-1, 2).T
    held = (np.abs(values - truth) < 2 * errors).sum()
    print(
        f"  {name:<10} found {len(values)}/{seeds}, {values.mean():.4g}, scatter "
        f"{values.std():.2g}, stated error {errors.mean():.2g}, within two errors {held}"
    )


def main(seeds):
    for name, controller in CONTROLLERS.items():
        for qubit, flaws in (("default qubit", {}), ("poor qubit", POOR)):
            print(f"{name}, {qubit}, 1/f and tone")
            found = analyses(controller, {"noise": [PINK, TONE], **flaws}, seeds)
            laws = [one.power_law for one in found if one.power_law]
            tones = [t for one in found for t in one.tones if abs(t.frequency_hz.value - 1e3) < 20]
            line("tone", [tone.amplitude_hz for tone in tones], 5e3, seeds)
            line("frequency", [tone.frequency_hz for tone in tones], 1e3, seeds)
            line("asd", [law.asd_hz_per_rthz for law in laws], 10e3, seeds)
            line("exponent", [law.exponent for law in laws], 1, seeds)
            false_tones = sum(len(one.tones) for one in found) - len(tones)
            print(f"  false tones {false_tones}, false jumps {sum(len(f.jumps) for f in found)}")
    for name, controller in (CONTROLLERS | OTHERS).items():
        found = analyses(controller, {}, seeds)
        bands = [psd is not None for one in found for psd in one.spectra.qubit_psd]
        print(
            f"{name}, quiet: tones {sum(len(one.tones) for one in found)}, jumps "
            f"{sum(len(one.jumps) for one in found)}, power laws "
            f"{sum(one.power_law is not None for one in found)}, bands {sum(bands)}/{len(bands)}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
