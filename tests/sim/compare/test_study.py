import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from atm_sim.compare import compare_controllers
from atm_sim.compare.metrics import measure
from atm_sim.compare.scenarios import BUILT_IN, built_in
from atm_sim.compare.trial import Played, Trial
from atm_sim.compare.tuning import minimise
from atm_tracker import InputError, load_config, track

pytestmark = pytest.mark.slow

WALK = {"sim": {"noise": [{"kind": "walk", "step": "2 kHz"}]}}
QUICK = {"shots": 20_000, "seeds": [0], "controllers": ["auto"]}
STEPS = ("1 kHz", "4 kHz")
FLAGS = ("--shots", 10_000, "--seeds", 2, "--controllers", "auto,fixed")


def rms_hz(comparison, controller="auto"):
    (scenario,) = comparison.scenarios
    return comparison.values(scenario, controller)[0]


def without_truth(folder):
    """Turn a simulated record into one as a real qubit leaves it."""
    for path in folder.glob("shots-*.npy"):
        rows = np.load(path)
        np.save(path, rows[["carrier", "flags"]].astype([("carrier", "<i4"), ("flags", "u1")]))


@pytest.fixture(scope="module")
def on_walk():
    return compare_controllers(scenarios=["walk"], shots=50_000, seeds=[0])


def test_the_best_fixed_gain_sits_on_the_kalman_limit(on_walk):
    result = on_walk.scenarios["walk"]
    assert result.kalman_limit_hz == pytest.approx(8.97e3, rel=0.002)
    assert rms_hz(on_walk, "fixed") == pytest.approx(8.97e3, rel=0.06)
    assert 1.4e3 < result.controllers["fixed"][0].tuned["gain_hz"] < 2.6e3


def test_tuned_keeps_up_with_the_best_peer_without_hindsight(on_walk):
    peers_hz = [rms_hz(on_walk, peer) for peer in ("ramsey-best", "two-point", "berritta")]
    assert rms_hz(on_walk, "tuned") < min(1.2 * min(peers_hz), 0.6 * rms_hz(on_walk, "auto"))


def test_one_of_several_qubits_can_be_picked():
    entries = [{"name": step, "sim": {"noise": [{"kind": "walk", "step": step}]}} for step in STEPS]
    results = [compare_controllers({"qubits": entries}, qubit=name, **QUICK) for name in STEPS]
    assert rms_hz(results[1]) == pytest.approx(2 * rms_hz(results[0]), rel=0.15)


def test_ramsey_at_the_papers_wait_sits_on_its_own_kalman_limit(on_walk):
    shot = (1 / (2 * np.pi * (0.5e-6 + 1e-6 / np.pi) * 0.93)) ** 2
    limit_hz = np.sqrt((4e6 + np.sqrt(16e12 + 16e6 * shot)) / 2)
    assert rms_hz(on_walk, "ramsey") == pytest.approx(limit_hz, rel=0.12)


@pytest.mark.parametrize("peer", ["ramsey-best", "two-point", "berritta"])
def test_a_tuned_ramsey_peer_beats_the_atm_edge_on_a_plain_walk(on_walk, peer):
    assert rms_hz(on_walk, peer) < 0.75 * rms_hz(on_walk, "fixed")


def test_no_ramsey_probe_is_longer_than_the_atm_pulse():
    peers = ["ramsey-best", "two-point", "berritta"]
    comparison = compare_controllers(scenarios=["slow-walk"], **QUICK | {"controllers": peers})
    draws = comparison.scenarios["slow-walk"].controllers.values()
    waits_s = [draw.tuned.get("wait_s") or draw.tuned["max_wait_s"] for (draw,) in draws]
    assert max(waits_s) == pytest.approx(30e-6 - 2 * 0.25e-6)


def test_untracked_is_the_noises_own_spread():
    comparison = compare_controllers(scenarios=["mains"], **QUICK | {"controllers": ["untracked"]})
    lines_hz = np.hypot.reduce([100e3, 30e3, 10e3]) / 2**0.5
    assert rms_hz(comparison, "untracked") == pytest.approx(lines_hz, rel=0.02)


def test_a_trial_plays_any_pulse_and_controller_on_the_same_noise():
    trial = Trial.on(load_config(WALK), shots=100_000)
    faster = {"rise": "1.25 us", "chirp": "1.75 us", "fall": "4.5 us", "rabi": "4 MHz"}
    faster |= {"span": "4 MHz", "rise_slope": "1.6 MHz/us", "fall_slope": "0.096 MHz/us"}
    best = {"gain": "2 kHz"}
    # On a walk, the error goes as the square root of S.
    assert trial.track(best, faster).rms_hz / trial.track(best).rms_hz == pytest.approx(2, rel=0.1)


def test_a_figure_is_the_one_that_track_gives():
    config = {"sim": {"noise": [{"kind": "tone", "amplitude": "200 kHz", "frequency": "5 Hz"}]}}
    run = track(config, shots=20_000, seed=0)
    expected_hz = np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[5000:] ** 2))
    assert rms_hz(compare_controllers(config, **QUICK)) == pytest.approx(expected_hz, rel=1e-5)


def test_only_walks_have_a_kalman_limit_and_dephasing_raises_it():
    limits_hz = {s.name: s.kalman_limit_hz() for s in built_in(load_config({}), list(BUILT_IN))}
    assert limits_hz["pink"] is limits_hz["rare-jumps"] is None
    assert limits_hz["dephasing"] / limits_hz["walk"] == pytest.approx((107 / 73) ** 0.5, rel=0.01)


def test_the_figures_of_a_known_error():
    larmor_hz, error_hz = np.zeros(1000), np.full(1000, 3.0)
    larmor_hz[100:300] = larmor_hz[500:550] = 400
    error_hz[100:110] = error_hz[300:330] = error_hz[500:550] = -400
    figures = measure(Played(error_hz, np.full(1000, 2.0)), larmor_hz, 73, 1e-4)
    assert figures == pytest.approx(
        {
            "rms_hz": (0.09 * 400**2 + 0.91 * 9) ** 0.5,
            "median_hz": 3,
            "p99_hz": 400,
            "unlocked_fraction": 0.09,
            "recovery_s": 30e-4,  # The qubit's own return at shot 550 is no recovery.
            "coverage": 0.91,
        }
    )


def test_tuning_finds_the_bottom_of_a_slanting_valley_beside_a_false_one():
    def cost(point):
        x, y = point
        return min((x - y - 3) ** 2 + 0.1 * (y - 10) ** 2, 9 + (x - 29) ** 2 + (y - 2) ** 2)

    assert minimise(cost, [30, 20]) == (13, 10)


def test_an_executor_gives_the_same_result():
    arguments = QUICK | {"scenarios": ["walk", "pink"], "seeds": [3, 4]}
    with ThreadPoolExecutor(2) as executor:
        spread = compare_controllers(**arguments, executor=executor)
    assert spread.to_dict() == compare_controllers(**arguments).to_dict()
    assert len(set(spread.values("walk", "auto"))) == 2


def test_a_configs_own_controller_takes_part_and_its_wiring_and_start_do_not_matter():
    changes = {"controller.gain": "36 kHz", "sim.inverted_readout": True, "sim.larmor": "18.1 GHz"}
    comparison = compare_controllers(
        WALK, overrides=changes, **QUICK | {"controllers": ["configured"]}
    )
    assert rms_hz(comparison, "configured") == pytest.approx(32.3e3, rel=0.05)


def test_a_real_runs_carrier_stands_in_well_for_the_truth_and_the_result_says_so(tmp_path):
    track(WALK, shots=40_000, seed=1, out=tmp_path)
    arguments = QUICK | {"shots": None}
    true = compare_controllers(tmp_path, **arguments)
    without_truth(tmp_path)
    real = compare_controllers(tmp_path, **arguments)
    assert 39_000 < real.shots < 40_000
    assert "stands in" in str(real)
    assert "stands in" not in str(true)
    assert rms_hz(real) == pytest.approx(rms_hz(true), rel=0.2)


def test_a_run_with_a_fixed_gain_gets_a_warning(tmp_path):
    track(WALK | {"controller": {"gain": "9 kHz"}}, shots=21_000, seed=1, out=tmp_path)
    without_truth(tmp_path)
    assert "record with auto" in " ".join(str(compare_controllers(tmp_path, **QUICK)).split())


@pytest.mark.parametrize(
    ("sim", "message"),
    [({}, "lasts for 2,... shots"), ({"larmor": "18.04 GHz"}, "never locked")],
)
def test_a_run_that_shows_too_little_is_refused(tmp_path, sim, message):
    track({"sim": sim}, shots=3000, seed=1, out=tmp_path)
    with pytest.raises(InputError, match=message):
        compare_controllers(tmp_path)


def test_the_command_prints_a_table_and_saves_the_data_and_a_plot(cli, tmp_path):
    result = cli("compare", "--scenarios", "frequent-jumps", *FLAGS, "--jobs", 1, "--out", "out")
    saved = json.loads((tmp_path / "out" / "compare.json").read_text())
    draws = saved["scenarios"]["frequent-jumps"]["controllers"]["auto"]
    mean_khz = np.mean([draw["figures"]["rms_hz"] for draw in draws]) / 1e3
    assert (result.code, saved["format_version"]) == (0, 1)
    assert "recovery ms" in result.out
    assert f"{mean_khz:.1f} ± " in result.out
    assert (tmp_path / "out" / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert cli("compare", "--out", "out").code == 2


def test_worker_processes_give_the_same_json(spawn):
    process = spawn("compare", "--scenarios", "walk", *FLAGS, "--jobs", 2, "--json")
    here = compare_controllers(
        scenarios=["walk"], controllers=["auto", "fixed"], shots=10_000, seeds=[0, 1]
    )
    assert json.loads(process.communicate(timeout=200)[0]) == here.to_dict()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--scenarios", "wlak"), "Did you mean 'walk'"),
        (("--controllers", "auto,bays"), "Did you mean 'bayes'"),
        (("--shots", 5000), "10,000 to 10,000,000"),
        (("--seeds", 0), "--seeds: 0"),
        (("--first-seed", -1), "--first-seed: -1"),
        (("--jobs", 500), "--jobs: 500"),
        (("--set", "sim.false_up=0.96"), "sum must be below 1"),
        (("quiet.toml",), "no noise to track"),
        ((".",), "no run folder"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, tmp_path, arguments, message):
    (tmp_path / "quiet.toml").write_text("")
    result = cli("compare", *arguments)
    assert result.code == 2
    assert message in result.err
    assert not (tmp_path / "runs").exists()
