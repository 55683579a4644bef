import math

import numpy as np
import pytest
from scipy.stats import norm

from atm_sim.backend import open_backend
from atm_tracker import InputError, Options, Tracker, load_config, track
from atm_tracker.control.base import State
from atm_tracker.control.bayes import belief, kalman
from atm_tracker.control.bayes.memory import MEMORY, recall
from atm_tracker.control.build import build_controller

WALK = {"kind": "walk", "step": "2 kHz"}
JUMPS = {"kind": "telegraph", "amplitude": "400 kHz", "rate": "5 /s"}
ATM_ONLY, MIXED = {"kind": "bayes", "ramsey": False}, {"kind": "bayes"}


def errors(controller, shots=60_000, **sim):
    """The error and the reported sigma of each locked shot, once settled."""
    config = {"controller": controller, "sim": {"noise": [WALK]} | sim}
    run = track(config, shots=shots, seed=5)[5000:]
    assert run.locked.mean() > 0.5
    run = run[run.locked]
    return np.abs(run.carrier_hz - run.larmor_hz), run.sigma_hz


def rms(error_hz):
    return np.sqrt(np.mean(error_hz**2))


def opened(controller, any_probe=True, **sim):
    config = load_config({"controller": controller, "sim": {"noise": [WALK]} | sim})
    backend = open_backend(config, Options(seed=5))
    built = build_controller(config, backend.grid, any_probe=any_probe)
    backend.load(built)
    return backend, built, built.start(backend.grid.to_carrier(18e9))


def learned(controller, **sim):
    backend, built, state = opened(controller, **sim)
    return recall(backend.run(built, state, 100_000)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("step_hz", "shots"), [(500, 400_000), (2000, 150_000)])
def test_it_reaches_the_kalman_limit_and_its_interval_covers_the_truth(step_hz, shots):
    error_hz, sigma_hz = errors(ATM_ONLY, shots, noise=[WALK | {"step": f"{step_hz} Hz"}])
    drift, shot = step_hz**2, (73.0e3 / (2 * 0.93)) ** 2
    limit_hz = math.sqrt((drift + math.sqrt(drift**2 + 4 * drift * shot)) / 2)
    assert 0.95 < rms(error_hz) / limit_hz < 1.05
    assert 0.92 < np.mean(error_hz < 1.96 * sigma_hz) < 0.98


@pytest.mark.slow
def test_it_beats_auto_on_jumps():
    bayes, auto = (errors(kind, 200_000, noise=[WALK, JUMPS])[0] for kind in (ATM_ONLY, {}))
    assert rms(bayes) < rms(auto)


@pytest.mark.slow
def test_ramsey_probes_cut_the_median_error_on_rare_jumps_at_no_cost_in_rms():
    noise = [WALK, JUMPS | {"rate": "0.5 /s"}]
    mixed, alone = (errors(kind, 400_000, noise=noise)[0] for kind in (MIXED, ATM_ONLY))
    assert np.median(mixed) < 0.65 * np.median(alone)
    assert rms(mixed) < 1.05 * rms(alone)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"t2": "20 us"},
        {"drive_error": "6 dB"},
        {"drive_error": "-6 dB"},
        {"noise": [{"kind": "pink"}]},
    ],
    ids=str,
)
def test_ramsey_probes_do_no_harm_where_their_fringes_fail(fault):
    assert rms(errors(MIXED, **fault)[0]) < 1.05 * rms(errors(ATM_ONLY, **fault)[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sudden_fast_drift_is_not_taken_for_jumps_and_a_bad_readout(seed, tmp_path):
    time_s = np.arange(8000) * 1e-3
    np.save(tmp_path / "onset.npy", 500e3 * np.sin(24 * np.pi * time_s) * (time_s > 4))
    sim = {"noise": [{"kind": "trace", "file": str(tmp_path / "onset.npy"), "period": "1 ms"}]}
    bayes, auto = (
        track({"controller": kind, "sim": sim}, shots=70_000, seed=seed) for kind in (ATM_ONLY, {})
    )
    bayes_hz, auto_hz = ((run.carrier_hz - run.larmor_hz)[50_000:] for run in (bayes, auto))
    assert rms(bayes_hz) < 1.05 * rms(auto_hz)


@pytest.mark.slow
def test_it_learns_the_diffusion_the_jump_rate_and_both_readout_errors():
    memory = learned(ATM_ONLY, noise=[WALK, JUMPS], false_up=0.1, false_down=0.2)
    assert math.sqrt(memory.belief.diffusion) * memory.setup.cell_hz == pytest.approx(2e3, 0.3)
    assert 2.5e-4 < belief.jump_rate(memory.belief) < 1e-3
    assert (memory.readout.dark, memory.readout.bright) == pytest.approx([0.1, 0.8], abs=0.04)


@pytest.mark.slow
def test_check_shots_teach_it_a_contrast_of_a_quarter_and_its_interval_still_covers():
    backend, built, state = opened(MIXED, false_up=0.3, false_down=0.45)
    block, state = backend.run(built, state, 150_000)
    readout = recall(state).readout
    assert (readout.dark, readout.bright) == pytest.approx([0.3, 0.55], abs=0.04)
    error_hz = np.abs(backend.grid.to_hz(block.estimates()) - block.larmor_hz)
    assert 0.92 < np.mean((error_hz < 1.96 * block.sigma_hz)[5000:]) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("controller", [ATM_ONLY, MIXED], ids=["atm", "mixed"])
@pytest.mark.parametrize("asd", ["2 kHz/rtHz", "10 kHz/rtHz"])
def test_its_interval_covers_on_pink_noise(controller, asd):
    error_hz, sigma_hz = errors(controller, 100_000, noise=[{"kind": "pink", "asd": asd}])
    assert 0.92 < np.mean(error_hz < 1.96 * sigma_hz) < 0.98


@pytest.mark.slow
def test_a_given_readout_error_is_kept_while_the_other_is_learned():
    readout = learned(ATM_ONLY | {"false_up": 0.1}, false_up=0.1, false_down=0.3).readout
    assert readout.dark == 0.1
    assert readout.bright == pytest.approx(0.7, abs=0.02)


POOR = {"t2": "30 us", "false_up": 0.15, "false_down": 0.15}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("qubit", "told"), [(POOR, POOR), (POOR, {}), ({"drive_error": "6 dB"}, {})], ids=str
)
def test_the_interval_is_right_whether_a_blunt_edge_is_given_or_learned(qubit, told):
    error_hz, sigma_hz = errors(ATM_ONLY | told, 100_000, **qubit)
    assert 0.92 < np.mean(error_hz < 1.96 * sigma_hz) < 0.985


def blank():
    return recall(State(None, np.zeros(1, MEMORY)))


def test_the_filters_gradient_is_that_of_its_log_likelihood():
    flips = 1 / (1 + np.exp(np.arange(-20.0, 22.0) / 4))
    outcomes = np.random.default_rng(0).integers(2, size=40)

    def run(log_diffusion, log_rate):
        grid, total = blank().belief, np.zeros(3)
        grid.half, grid.landing[:41], grid.prior[0, 20] = 20, 1 / 41, 1
        for shot, outcome in enumerate(outcomes):
            sums = belief.weigh(grid, flips, 0.3, *((0.05, 0.9) if outcome else (0.95, -0.9)))
            centre = grid.middle + shot % 3 - 1
            belief.spread(grid, sums, centre, math.exp(log_diffusion), math.exp(log_rate))
            total += math.log(sums[0]), sums[1] / sums[0], sums[2] / sums[0]
        return total

    by_differences = [run(1e-5, -4) - run(-1e-5, -4), run(0, -4 + 1e-5) - run(0, -4 - 1e-5)]
    assert run(0, -4)[1:] == pytest.approx(np.array(by_differences)[:, 0] / 2e-5, rel=1e-5)


@pytest.mark.parametrize("sigma", [2.0, 20.0])
def test_the_kalman_filters_moments_are_the_closed_form_for_a_gaussian_edge(sigma):
    gauss, width = blank().kalman, 10.0
    gauss.frequency, gauss.variance = 107.0, sigma**2
    share = sigma / math.hypot(sigma, width)
    z = 7 / sigma * share
    expected = norm.cdf(z), share * norm.pdf(z), -(share**2) * z * norm.pdf(z)
    found = kalman.expect(gauss, norm.cdf(np.arange(-200, 201) / width), 100.0, 1.0)
    assert found == pytest.approx(expected, abs=1e-3)


def test_the_pulse_and_its_mirror_alternate_among_ramsey_probes_no_longer_than_they():
    backend, built, state = opened(MIXED)
    block = backend.run(built, state, 20_000)[0]
    assert 0.5 < np.mean(block.probe > 1) < 0.85
    assert np.diff(block.probe[(block.probe < 2) & ~block.check]).all()
    assert block.check.mean() == pytest.approx(1 / 20, abs=0.01)
    assert np.array_equal(block.check, block.carrier != block.estimates())
    assert block.probe[block.check].max() == 1
    assert max(each.duration_s for each in built.probes) == pytest.approx(30e-6)
    assert {round(each.peak_hz) for each in built.probes} == {1_000_000}


@pytest.mark.parametrize(("controller", "any_probe"), [(MIXED, False), (ATM_ONLY, True)])
def test_ramsey_probes_need_both_the_back_end_and_the_config(controller, any_probe):
    backend, built, state = opened(controller, any_probe)
    assert len(built.probes) == 2
    assert backend.run(built, state, 1000)[0].probe.max() == 1


def test_stepping_on_the_host_gives_the_compiled_loops_shots():
    backend, built, state = opened(MIXED)
    block, _ = backend.run(built, state, 3000)
    steps = built.steps(state)
    played = [next(steps), *map(steps.send, block.outcome.tolist())][:-1]
    assert played == list(zip(block.carrier.tolist(), block.probe.tolist(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("controller", [ATM_ONLY, MIXED], ids=["atm", "mixed"])
@pytest.mark.parametrize("amplitude", ["5 MHz", "-5 MHz"])
def test_a_jump_out_of_range_is_flagged_and_recovered_and_nothing_else_is(controller, amplitude):
    step = {"kind": "step", "amplitude": amplitude, "time": "3 s"}
    sim = {"false_up": 0.05, "false_down": 0.15, "noise": [WALK, step]}
    run = track({"controller": controller, "sim": sim}, shots=35_000, seed=3)
    assert run.locked[1000:30_000].all()
    assert not run.locked[30_200]
    assert run.locked[32_000:].all()
    assert np.abs(run.carrier_hz - run.larmor_hz)[32_000:].mean() < 20e3


@pytest.mark.slow
def test_it_stays_in_the_band_and_says_lost_when_the_qubit_leaves():
    tone = {"kind": "tone", "amplitude": "1 MHz", "frequency": "0.25 Hz"}
    loop = {"band": ["17.9995 GHz", "18.0005 GHz"]}
    run = track({"controller": MIXED, "loop": loop, "sim": {"noise": [tone]}}, shots=10_000, seed=1)
    assert run.carrier_hz.max() <= 18.0005e9
    assert run.locked[2000]
    assert not run.locked[5000:].any()


def test_a_running_tracker_can_switch_to_it():
    with Tracker({"sim": {"noise": [WALK]}}, seed=1) as tracker:
        tracker.run(2000)
        tracker.configure(kind="bayes", false_up=0.02, false_down=0.05)
        assert tracker.run(2000).state == "locked"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"false_up": 0.5, "false_down": 0.4}, "controller.false_down: .* 0.8 at most"),
        ({"t2": "1 us"}, "controller.t2: 1 us .* 7.5 us"),
        ({"ramsey": "yes"}, "controller.ramsey"),
    ],
)
def test_a_model_that_cannot_track_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_config({"controller": MIXED | keys})
