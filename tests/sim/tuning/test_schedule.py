import json
import re
import runpy

import numpy as np
import pytest
import qutip

from atm_sim import SimulatedQubit
from atm_sim.tuning import Schedule, plan, tune
from atm_sim.tuning.outlook import outlook, pi_gate_error
from atm_tracker import InputError, load_config


@pytest.fixture(scope="module")
def example(repo):
    return runpy.run_path(str(repo / "examples/randomized_benchmarking.py"))


@pytest.fixture(scope="module")
def planned(example):
    return plan(example["DEVICE"], example["SCHEDULE"])


@pytest.fixture(scope="module")
def run(repo):
    return runpy.run_path(str(repo / "benchmarks/schedules.py"))["run"]


def assert_close(found, real_hz):
    assert np.abs(np.log(list(found.errors_hz.values()) / real_hz)).max() < np.log(1.25)


@pytest.mark.parametrize("rms_hz", [1e4, 5e5])
def test_the_pi_gates_error_is_qutips(rms_hz):
    def infidelity(detuning_hz):
        gate = (-0.5j * np.pi * (qutip.sigmax() + detuning_hz / 1e6 * qutip.sigmaz())).expm()
        return 1 - qutip.average_gate_fidelity(gate, qutip.sigmax())

    places, weights = np.polynomial.hermite_e.hermegauss(15)
    expected = np.average([infidelity(rms_hz * place) for place in places], weights=weights)
    assert pi_gate_error(rms_hz, 1e6) == pytest.approx(expected, rel=2e-3)


def test_the_examples_gates_are_qutips(example):
    paulis = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    rates = qutip.liouvillian(np.pi * (1e6 * paulis[0] + 2e5 * paulis[2]), [paulis[2] * 1e3**0.5])
    played = example["gates"](np.array([2e5]))[0]
    for at, angle in enumerate(example["ANGLES"]):
        pulse = (rates * (angle / (2e6 * np.pi))).expm()
        bloch = [[(a * pulse(b)).tr().real / 2 for b in paulis] for a in paulis]
        expected = example["AFTER"][at] @ bloch @ example["BEFORE"][at]
        assert played[at] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_plans_figures_are_those_of_a_run(planned, run):
    (found,) = planned.outlooks
    assert_close(found, run(planned.config, found.turns, 600))
    assert found.turns.share <= 0.1
    assert json.loads(json.dumps(planned.to_dict()))["outlooks"][0]["shots"] == found.turns.shots
    assert f"{found.gate_errors['forecast']:.1e}" in str(planned)


@pytest.mark.slow
def test_randomized_benchmarking_agrees_with_the_plan(example, planned):
    curves = example["benchmark"](planned.config, planned.outlooks[0].turns, 600, 1500)
    errors = {name: example["error_per_gate"](curve)[0] for name, curve in curves.items()}
    # Dephasing for the mean pulse's 0.25 µs.
    assert errors["no detuning"] == pytest.approx(0.25e-6 / (3 * 500e-6), rel=0.02)
    for name, expected in example["planned"](planned).items():
        assert errors[name] - errors["no detuning"] == pytest.approx(expected, rel=0.25), name


@pytest.mark.slow
def test_tune_measures_the_noise_and_its_figures_are_those_of_a_run(run):
    noise = [{"kind": "walk", "step": "1 kHz"}]
    noise += [{"kind": "tone", "amplitude": "60 kHz", "frequency": "50 Hz"}]
    real, schedule = load_config({"sim": {"noise": noise}}), Schedule(block_s=(4e-3, 16e-3))
    lie = {"sim": {"noise": [{"kind": "walk", "step": "30 kHz"}]}}
    options = {"shots": 100_000, "seed": 1, "real_time_rule": True}
    result = tune(lie, backend=SimulatedQubit(real, 1).backend(), schedule=schedule, **options)
    real_hz = run(real.replace(result.changes), result.outlook.turns, 600)
    assert_close(result.outlook, real_hz)
    assert real_hz[2] < 0.9 * run(real, result.outlook.turns, 600)[2]
    assert "Play " in str(result)
    assert result.to_dict()["outlook"]["rms_hz"]["held"] == result.outlook.held_hz


@pytest.mark.slow
def test_a_jump_that_no_run_would_meet_is_charged_by_its_rate():
    jump = {"kind": "telegraph", "amplitude": "500 kHz", "rate": "1 mHz"}
    found = outlook(load_config({"sim": {"noise": [jump]}}), Schedule(block_s=0.5), 1e6)
    # Each spoils the rest of its block, and a turn of 256 shots finds the qubit again.
    assert found.held_hz == pytest.approx(500e3 * (1e-3 * 0.25) ** 0.5, rel=0.25)
    assert any("rare jumps" in note for note in found.notes)


def test_a_schedule_has_to_be_one(example):
    with pytest.raises(InputError, match="must be a Schedule"):
        plan(example["DEVICE"], 0.1)


@pytest.mark.slow
def test_the_tutorial_shows_this_plan(planned, repo):
    shown = (repo / "docs/tutorial.md").read_text("utf-8").split("```text\n")[1].split("```")[0]
    number = r"\d[\d.]*(?:e-\d+)?"
    assert re.sub(number, "", shown).split() == re.sub(number, "", str(planned)).split()
    figures = [[float(one) for one in re.findall(number, text)] for text in (shown, str(planned))]
    assert figures[0] == pytest.approx(figures[1], rel=0.25)
