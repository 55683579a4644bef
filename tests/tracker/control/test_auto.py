import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim.compare.trial import Trial
from atm_tracker import AtmPulse, Grid, load_config, track
from atm_tracker.control.build import build_controller
from atm_tracker.pulses.edge import measure_edge


def walk(step):
    return {"kind": "walk", "step": step}


def jumps(rate):
    return {"kind": "telegraph", "amplitude": "400 kHz", "rate": rate}


def rms_hz(config, gain=None, shots=200_000):
    config = load_config(config, {"controller.gain": gain} if gain else {})
    run = track(config, shots=shots, seed=11)
    return np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[5000:] ** 2))


def test_auto_is_the_default_and_a_bare_gain_means_fixed():
    assert load_config({}).controller.kind == "auto"
    assert load_config({"controller": {"gain": "5 kHz"}}).controller.kind == "fixed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "best_gain", "ratio", "shots"),
    [
        ([walk("0.5 kHz")], "0.5 kHz", 1.10, 300_000),
        ([walk("2 kHz")], "1.9 kHz", 1.10, 200_000),
        ([walk("8 kHz")], "7.4 kHz", 1.10, 100_000),
        ([{"kind": "pink", "asd": "10 kHz/rtHz"}], "4 kHz", 1.10, 100_000),
        ([{"kind": "tone", "amplitude": "500 kHz", "frequency": "12 Hz"}], "11 kHz", 1.10, 100_000),
        ([walk("2 kHz"), jumps("0.5 /s")], "7.4 kHz", 0.80, 2_000_000),
        ([walk("2 kHz"), jumps("5 /s")], "20 kHz", 1.0, 500_000),
    ],
)
def test_untuned_it_rivals_the_best_fixed_gain(noise, best_gain, ratio, shots):
    config = {"sim": {"noise": noise}}
    assert rms_hz(config, shots=shots) <= ratio * rms_hz(config, best_gain, shots)


@pytest.mark.parametrize(
    "changes",
    [
        {"loop.probes": "paired"},
        {"loop.probes": "single"},
        {"loop.resolution": "500 Hz"},
        {"sim.false_up": 0.05, "sim.false_down": 0.3},
    ],
    ids=str,
)
def test_it_finds_the_gain_with_any_probe_order_grid_or_readout(changes):
    config = load_config({"sim": {"noise": [walk("0.5 kHz")]}}, changes)
    assert rms_hz(config) <= 1.12 * rms_hz(config, "0.5 kHz")


TRANSMON = {  # A sharp pulse on a qubit that decays meanwhile: a quarter of the answers are wrong.
    "pulse": {"rise": "1.5 us", "chirp": "0.4 us", "fall": "28 us", "rabi": "1.36 MHz"}
    | {"span": "1.26 MHz", "rise_slope": "0.127 MHz/us", "fall_slope": "0.00068 MHz/us"},
    "loop": {"shot_rate": "3 kHz"},
    "sim": {"t1": "50 us", "t2": "60 us"}
    | {"noise": [{"kind": "telegraph", "amplitude": "20 kHz", "rate": "100 Hz"}, walk("0.2 kHz")]},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "best_gain"),
    [
        ({"sim": {"noise": [walk("0.5 kHz")]}}, "0.5 kHz"),
        ({"sim": {"noise": [walk("8 kHz")]}}, "7.4 kHz"),
        ({"sim": {"noise": [walk("2 kHz")], "false_up": 0.05, "false_down": 0.3}}, "2 kHz"),
        ({"sim": {"noise": [walk("2 kHz")], "t2": "50 us"}}, "2 kHz"),
        ("configs/devices/si-mos.toml", "140 Hz"),
        (TRANSMON, "1.9 kHz"),
    ],
)
def test_without_jumps_it_never_strays(config, best_gain, repo):
    config = load_config(repo / config if isinstance(config, str) else config)
    trial = Trial.on(config, seed=1, shots=10**6)
    controllers = (config.replace({"controller": each}) for each in ({}, {"gain": best_gain}))
    auto, fixed = (
        np.abs(trial.play(build_controller(each, trial.grid)).error_hz).max()
        for each in controllers
    )
    assert auto <= 1.5 * fixed


def test_it_scouts_before_it_follows_a_jump():
    step = {"kind": "step", "amplitude": "400 kHz", "time": "2 s"}
    sim = {"false_up": 0, "false_down": 0, "noise": [walk("0.5 kHz"), step]}
    run = track({"sim": sim, "lock": {"check_every": 0}}, shots=20_100, seed=1)[20_000:]
    leap = np.argmax(np.diff(run.carrier_hz) > 50e3)
    before = slice(leap - 4, leap + 1)
    assert 5 <= leap <= 10
    assert np.ptp(run.carrier_hz[before]) < 10e3
    assert ((run.played_hz - run.carrier_hz)[before] > 60e3).all()
    assert abs(run.carrier_hz - run.larmor_hz)[leap + 5] < 150e3


def test_a_gain_below_the_resolution_beats_a_step_on_every_shot():
    config = {"loop": {"resolution": "5 kHz"}, "sim": {"noise": [walk("0.5 kHz")]}}
    assert rms_hz(config) < 0.6 * rms_hz(config, "5 kHz")


def test_a_pulse_ten_times_faster_tracks_ten_times_the_noise_alike():
    pulse = {"rise": "0.5 us", "chirp": "0.7 us", "fall": "1.8 us", "rabi": "10 MHz"}
    pulse |= {"span": "10 MHz", "rise_slope": "10 MHz/us", "fall_slope": "0.6 MHz/us"}
    fast = rms_hz({"pulse": pulse, "sim": {"noise": [walk("20 kHz")]}})
    assert fast == pytest.approx(10 * rms_hz({"sim": {"noise": [walk("2 kHz")]}}), rel=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_it_takes_up_the_demos_fast_tone_at_once(seed):
    assert track(None, shots=4000, seed=seed).locked[700:].all()


def test_it_tracks_the_demo_as_well_as_the_best_fixed_gain():
    assert rms_hz(None) <= 1.10 * rms_hz(None, "12 kHz")


def test_it_beats_9_khz_on_a_magnetometer_trace(outside_data):
    trace = {"kind": "trace", "file": str(outside_data / "usgs_LLO20200106vsec.sec")}
    trace |= {"column": "LLOU", "scale": "2800 Hz", "period": "1 ms", "subtract": "first"}
    config = {"sim": {"noise": [trace]}}
    assert rms_hz(config, shots=100_000) < 0.8 * rms_hz(config, "9 kHz", 100_000)


@pytest.mark.parametrize("amplitude", ["5 MHz", "-5 MHz"])
def test_a_jump_out_of_range_is_flagged_and_recovered_and_nothing_else_is(amplitude):
    step = {"kind": "step", "amplitude": amplitude, "time": "30 s"}
    sim = {"false_up": 0.05, "false_down": 0.15, "noise": [walk("2 kHz"), step]}
    run = track({"sim": sim}, shots=305_000, seed=3)
    assert run.locked[1000:300_000].all()
    assert not run.locked[300_200]
    assert run.locked[302_000:].all()
    assert np.abs(run.carrier_hz - run.larmor_hz)[302_000:].mean() < 20e3


@pytest.mark.slow
@given(
    step_hz=st.sampled_from([1e-4, 0.01, 1.0, 500.0, 3e4, 1e7]),
    runs=st.lists(st.tuples(st.integers(1, 80), st.integers(1, 40)), min_size=1, max_size=6),
)
def test_every_value_fits_a_sequencer_and_no_step_goes_the_wrong_way(step_hz, runs):
    controller = build_controller(load_config({}), Grid(1e9, step_hz, 2**30 - 1))
    registers, up = controller.registers, 0
    for length in (length for length, repeats in runs for _ in range(repeats)):
        up ^= 1
        for _ in range(length):
            step, *registers = controller.rule.function(up, *registers, *controller.settings)
            assert max(map(abs, (step, *registers))) < 2**30
            assert 0 <= step * (2 * up - 1) <= 1 + 160e3 / step_hz


@pytest.mark.parametrize(
    ("size", "rate", "shots"),
    [(1.07, "5 Hz", 300_000), (1.2, "10 Hz", 300_000), (0.5, "1 Hz", 10**6)],
)
def test_it_never_stays_beside_a_qubit_that_has_jumped_to_the_scouting_shots(size, rate, shots):
    size_hz = size * measure_edge(AtmPulse()).sensitivity_hz
    noise = [{"kind": "telegraph", "amplitude": f"{size_hz} Hz", "rate": rate}]
    run = track({"sim": {"noise": noise}}, shots=shots, seed=21)
    near = np.flatnonzero(abs(run.carrier_hz - run.larmor_hz)[5000:] <= 0.6 * size_hz)
    assert 20 < np.diff(near).max() < 200
