"""What `tune` chooses, against the best of our pulses and controllers in hindsight.

On the device presets it also gives the gain over no tracking. Name scenarios to run only those.
"""

import sys
from contextlib import suppress
from pathlib import Path

from atm_sim.compare.contenders import CONTENDERS
from atm_sim.compare.scenarios import BUILT_IN, built_in, configured
from atm_sim.compare.trial import Trial
from atm_sim.config import Tone
from atm_sim.tuning import tune
from atm_tracker import InputError, load_config
from atm_tracker.design.designer import pulse_section
from atm_tracker.design.request import Request
from atm_tracker.design.solve import solve
from atm_tracker.pulses.edge import measure_edge

SHOTS, SEED = 100_000, 1
PRESETS = sorted((Path(__file__).parents[1] / "configs/devices").glob("*.toml"))
UNTRACKED_S = 300


def pulses(trial):
    """The config's, and designs within its limits. These know the true T2."""
    own = trial.pulse
    yield pulse_section(own)
    for share, tolerance_db in ((1, 0), (1, 3), (0.5, 0)):
        request = Request(
            range_hz=0.76 * min(own.span_hz, own.rabi_hz),
            sensitivity_hz=None,
            max_rabi_hz=own.rabi_hz,
            max_duration_s=share * own.duration_s,
            ripple_tolerance=0.25 if (trial.sim.t2_s or 1) < 3 * own.duration_s else 0.05,
            t2_s=trial.sim.t2_s,
            drive_tolerance_db=tolerance_db,
        )
        if pulse := solve(request):
            yield pulse_section(pulse)


def rules(trial, pulse):
    """These know the true tones."""
    s_hz = measure_edge(trial.config.replace({"pulse": pulse}).pulse.probe()).sensitivity_hz
    tones = [
        f"{order * tone.frequency_hz} Hz"
        for tone in trial.sim.noise
        if isinstance(tone, Tone)
        for order in (1, *(harmonic.order for harmonic in tone.harmonics))
    ]
    yield {"kind": "auto", "tones": tones}
    for rung in range(1, 9):
        yield {"gain": f"{round(s_hz / 2**rung)} Hz", "tones": tones}
    limits = {"min_gain": f"{round(s_hz / 32)} Hz", "max_gain": f"{round(s_hz)} Hz"}
    yield {"kind": "binary-search", **limits}


def in_hindsight(trial):
    errors_hz = {}
    for pulse in pulses(trial):
        for rule in rules(trial, pulse):
            with suppress(InputError):
                errors_hz[trial.track(rule, pulse).rms_hz] = pulse
    # bayes is slow, so it gets the config's pulse and the rules' best.
    for pulse in (pulse_section(trial.pulse), errors_hz[min(errors_hz)]):
        for ramsey in (True, False):
            errors_hz[trial.track({"kind": "bayes", "ramsey": ramsey}, pulse).rms_hz] = pulse
    return min(errors_hz)


def gains(config):
    """The error without tracking is the median over nine draws, since slow noise varies much."""
    slow = config.replace({"loop.shot_rate": "250 Hz"})
    fast_hz = Trial.on(config, SEED, SHOTS).larmor_hz
    within_hz2 = fast_hz.reshape(-1, round(config.loop.shot_rate_hz / 250)).var(axis=1).mean()
    draws = (Trial.on(slow, seed, 250 * UNTRACKED_S).larmor_hz for seed in range(9))
    untracked_hz = (sorted(draw.var() for draw in draws)[4] + within_hz2) ** 0.5
    trial = Trial.on(config, SEED, SHOTS)
    names = ("auto", "bayes", "ramsey-best")
    errors_hz = {"untracked": untracked_hz} | {n: CONTENDERS[n](trial)[0].rms_hz for n in names}
    return ", ".join(f"{name} {rms_hz / 1e3:.2f}" for name, rms_hz in errors_hz.items())


if __name__ == "__main__":
    scenarios = {path.stem: configured(load_config(path)) for path in PRESETS}
    scenarios |= {one.name: one for one in built_in(load_config({}), list(BUILT_IN))}
    print("rms errors in kHz. Target: tuned is within 1.15 of the best in hindsight")
    for name in sys.argv[1:] or scenarios:
        trial = Trial(scenarios[name], SEED, SHOTS)
        chosen = tune(trial.config, shots=300_000, seed=2**62).chosen
        tuned_hz = trial.track(chosen.controller, chosen.pulse).rms_hz
        print(
            f"{name:15} tuned {tuned_hz / 1e3:.2f}, {tuned_hz / in_hindsight(trial):.2f} of the "
            f"best: {chosen.name_controller()}, {chosen.name_pulse()}",
            "" if name in BUILT_IN else f"\n{'':15} {gains(trial.config)}",
            flush=True,
        )
