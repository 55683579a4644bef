import json
import tomllib

import pytest

from atm_tracker import calibrate, load_config

pytestmark = pytest.mark.slow


@pytest.fixture
def two(repo):
    return repo / "configs" / "two-qubits.toml"


def test_run_records_every_qubit_and_names_the_one_that_never_locked(two, cli, tmp_path):
    away = "--set=qubits.Q1.sim.larmor=17.97 GHz"
    result = cli("run", two, away, "--shots=8000", "--seed=1", "--out=run", "--no-plot")
    assert result.code == 1
    assert "Q1 never locked: no resonance" in result.err and "Q2" not in result.err.split(";")[0]
    assert result.out.count("8,000 in") == 2
    assert sorted(each.name for each in (tmp_path / "run").iterdir()) == ["Q1", "Q2"]


def test_calibrate_goes_on_past_a_qubit_that_it_cannot_find(two, cli, tmp_path):
    keys = ["qubits.Q1.sim.larmor=17.97 GHz", "qubits.Q2.sim.inverted_readout=true"]
    result = cli(
        "calibrate", two, *(f"--set={key}" for key in keys), "--shots=4000", "--seed=1", "--out=c"
    )
    assert result.code == 1 and "Q1: Nothing to calibrate on" in result.err
    found = load_config(tomllib.loads(result.out[result.out.index("[[qubits]]") :])).one("Q2")
    assert found.backend.invert_readout and abs(found.loop.carrier_hz - 18.12e9) < 500e3
    assert json.loads((tmp_path / "c" / "Q2" / "calibration.json").read_text())["invert_readout"]


def test_calibrating_in_python_gives_each_qubits_resonance(two):
    done = []
    found = calibrate(two, shots=2000, seed=1, progress=done.append)
    assert [round(each.resonance_hz.value / 1e6) for each in found.values()] == [18_000, 18_120]
    assert done == sorted(done) and done[-1] == 1


@pytest.mark.parametrize("command", ["selftest", "response"])
def test_a_command_for_one_qubit_asks_which(two, cli, command):
    own = "--set=qubits.Q2.pulse.rabi=1.1 MHz"
    refused = cli(command, two, own)
    assert refused.code == 2 and "--qubit Q1" in refused.err
    assert "Valid: Q1, Q2" in cli(command, two, own, "--qubit=Q3").err
