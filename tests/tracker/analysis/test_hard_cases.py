"""Qubits and readouts on which a plain analysis gives wrong figures with small errors."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from atm_tracker import load_config, load_run, track
from atm_tracker.analysis import analyze

pytestmark = pytest.mark.slow

MAINS = {50: 80e3, 150: 50e3, 250: 35e3, 350: 25e3, 450: 12e3}


def holds(estimate, truth, sigmas=3):
    return abs(estimate.value - truth) < sigmas * estimate.error


def error_hz(run):
    return (run.larmor_hz - run.carrier_hz)[run.confirmed].std()


def test_mains_that_saturate_the_edge_keep_their_size_and_their_t2_star(config):
    tones = [
        {"kind": "tone", "frequency": f"{at} Hz", "amplitude": f"{size} Hz"}
        for at, size in MAINS.items()
    ]
    run = track(config(*tones, gain="25 kHz"), shots=80_000, seed=1)
    found = analyze(run)
    assert holds(found.with_tracking.rms_hz, error_hz(run))
    assert found.with_tracking.rms_hz.error < 0.05 * error_hz(run)
    assert holds(found.without_tracking.rms_hz, run.larmor_hz.std())
    assert [round(tone.frequency_hz.value, -1) for tone in found.tones] == list(MAINS)
    assert all(map(holds, (tone.amplitude_hz for tone in found.tones), MAINS.values()))
    assert not found.fluctuators


def test_a_fluctuator_is_counted_and_the_power_law_under_it_is_found(simulate):
    run = simulate("faint", "fluctuator", gain="auto", shots=400_000, seed=2)
    found = analyze(run)
    (one,) = found.fluctuators
    true_jumps = np.count_nonzero(np.abs(np.diff(run.larmor_hz)) > 6e4)
    assert 0.9 * true_jumps <= one.jumps <= true_jumps
    assert holds(one.amplitude_hz, 100e3)
    assert holds(one.rate_hz, 2)
    assert holds(found.power_law.asd_hz_per_rthz, 3e3)
    assert holds(found.power_law.exponent, 1)
    assert found.power_law.exponent.error < 0.1


def test_a_fluctuator_at_the_limit_of_detection_does_not_pass_for_a_power_law(config):
    small = {"kind": "telegraph", "amplitude": "50 kHz", "rate": "2 Hz"}
    found = analyze(track(config("faint", small, gain="auto"), shots=400_000, seed=1))
    (one,) = found.fluctuators
    assert holds(one.amplitude_hz, 50e3)
    assert holds(one.rate_hz, 2)
    assert found.power_law is None or holds(found.power_law.exponent, 1)


def test_a_walk_beside_pink_noise_is_told_from_it(config):
    found = analyze(track(config("pink", {"kind": "walk", "step": "2 kHz"}), shots=300_000, seed=1))
    assert holds(found.walk_hz_per_rts, 2e3 * math.sqrt(1e4))
    assert holds(found.power_law.exponent, 1)
    assert any("cannot tell which" in note for note in found.notes)


def test_the_noise_model_makes_the_same_noise_in_the_simulator(simulate, config):
    first = analyze(simulate("pink", "tone", "telegraph", gain="auto"))
    assert [table["kind"] for table in first.noise_model] == ["pink", "tone", "telegraph"]
    again = analyze(track(config(*first.noise_model, gain="auto"), shots=300_000, seed=2))
    assert holds(again.power_law.asd_hz_per_rthz, first.power_law.asd_hz_per_rthz.value)
    assert holds(again.tones[0].amplitude_hz, first.tones[0].amplitude_hz.value)
    assert holds(again.fluctuators[0].amplitude_hz, first.fluctuators[0].amplitude_hz.value)


@pytest.mark.parametrize("right", [1.0, 0.73])
def test_a_carrier_that_strays_from_a_quiet_qubit_is_no_jump_and_no_noise(simulate, right):
    run = simulate()
    stray_hz = np.maximum(560e3 - 300.0 * (run.shot - 100_000), 0) * (run.shot >= 100_000)
    away, wrong = stray_hz > 60e3, np.random.default_rng(0).random(len(run)) > right
    strayed = replace(
        run,
        carrier_hz=run.carrier_hz + stray_hz,
        played_hz=run.played_hz + stray_hz,
        outcome=np.where(away, (1 - run.probe) ^ wrong, run.outcome).astype(np.uint8),
    )
    found = analyze(strayed)
    assert (found.jumps, found.fluctuators, found.power_law) == ([], [], None)


@pytest.mark.parametrize("device", ["si-mos", "gaas", "ge-hole", "natural-sige", "purified-sige"])
def test_each_device_preset_gets_a_tracked_t2_star_and_a_bound_that_holds(repo, device):
    settings = tomllib.loads((repo / "configs" / "devices" / f"{device}.toml").read_text("utf-8"))
    settings.setdefault("lock", {})["check_every"] = 20
    run = track(load_config(settings), shots=400_000, seed=1)
    tracked = analyze(run).with_tracking
    assert holds(tracked.rms_hz, error_hz(run))
    assert tracked.t2_star_at_least_s < 1 / (math.sqrt(2) * math.pi * error_hz(run))


def test_the_check_shots_give_the_contrast_and_a_slope_where_feedback_cannot(simulate):
    without, loop = (
        analyze(simulate("walk", gain="auto", false_down=0.25, checks=n)).loop for n in (0, 20)
    )
    assert without.contrast is None
    assert holds(loop.contrast, 1 - 0.02 - 0.25)
    assert loop.sensitivity_source == "data"
    assert holds(loop.sensitivity_hz, 73e3 / 0.73 * math.hypot(1, 10 / 29))
    assert loop.sensitivity_hz.error < without.sensitivity_hz.error / 2


def test_shots_that_were_not_confirmed_leave_no_mark(simulate):
    run = simulate("pink")
    doubted = (run.shot > 100_000) & (run.shot < 110_000)
    run = replace(run, confirmed=run.confirmed & ~doubted)
    wild_hz = 1e6 * doubted * np.sin(run.shot / 10)
    spoiled = replace(run, carrier_hz=run.carrier_hz + wild_hz, played_hz=run.played_hz + wild_hz)
    clean, found = analyze(run), analyze(spoiled)
    for name in ("spectra", "tones", "jumps", "allan", "with_tracking", "without_tracking"):
        assert getattr(found, name) == getattr(clean, name)


def dead(run):
    """As if the lock test had missed it."""
    outcome = np.random.default_rng(0).integers(0, 2, len(run), dtype=np.uint8)
    steps_hz = 9.1e3 * np.where(outcome == run.probe, 1, -1) * ~run.check
    shift_hz = run.carrier_hz[0] + np.cumsum(steps_hz) - steps_hz - run.carrier_hz
    moved = {name: getattr(run, name) + shift_hz for name in ("carrier_hz", "played_hz")}
    return replace(run, outcome=outcome, **moved)


def test_a_dead_readout_gets_no_spectrum(simulate):
    found = analyze(dead(simulate()))
    assert (found.spectra, found.jumps, found.allan.tau_s, found.with_tracking) == (
        None,
        [],
        [],
        None,
    )
    assert "readout was dead" in found.notes[0]


def test_without_check_shots_a_readout_that_may_be_dead_is_called_out(simulate):
    run = simulate(checks=0)
    warned = [any("A dead one" in n for n in analyze(one).notes) for one in (run, dead(run))]
    assert warned == [False, True]


def test_a_contrast_that_changes_is_called_out(config):
    worse = {"kind": "degraded", "time": "10 s", "false_up": 0.1, "false_down": 0.2}
    found = analyze(track(config(readout=[worse]), shots=200_000, seed=1))
    assert any("contrast ranged from 0.6" in n or "from 0.7" in n for n in found.notes)


@pytest.mark.parametrize("name", ["v1-simulated", "v1-uneven"])
def test_a_record_of_format_1_is_analysed(repo, name):
    folder = repo / "tests" / "records" / name
    assert analyze(folder).summary == load_run(folder).summary()


def test_an_analysis_shows_itself_briefly_and_plots(simulate, tmp_path):
    found = analyze(simulate("pink"))
    assert "T2* tracked" in repr(found)
    assert len(repr(found).splitlines()) < len(str(found).splitlines())
    assert len(found.plot(tmp_path / "a.png").subfigs) == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_white_noise_that_passes_for_a_blunt_edge_is_called_out(config):
    run = track(config("pink", {"kind": "white", "asd": "450 Hz/rtHz"}), shots=100_000, seed=1)
    found = analyze(run)
    assert any("white noise" in note for note in found.notes)
    rms = found.with_tracking.rms_hz
    assert abs(rms.value - error_hz(run)) < 2 * rms.error
    assert found.with_tracking.t2_star_at_least_s < 1.05 / (math.sqrt(2) * math.pi * error_hz(run))
