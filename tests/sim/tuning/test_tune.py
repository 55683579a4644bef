import json
from dataclasses import replace
from pathlib import Path

import pytest

from atm_sim import SimulatedQubit
from atm_sim.backend import CompiledSimulator
from atm_sim.compare.trial import Trial
from atm_sim.config import SimSection
from atm_sim.tuning import tune
from atm_tracker import BackendError, InputError, Options, load_config
from atm_tracker.control.real_time import RealTimeController

pytestmark = pytest.mark.slow

WALK = {"kind": "walk", "step": "2 kHz"}
QUICK = {"shots": 60_000, "seed": 1, "real_time_rule": True}


def tone(amplitude, frequency):
    return {"kind": "tone", "amplitude": amplitude, "frequency": frequency}


class Sequencer(CompiledSimulator):
    """It shows no truth, runs no bayes, has room for one tone, and keeps count."""

    def __init__(self, **sim):
        config = load_config({"sim": sim})
        super().__init__(config, Options(), SimulatedQubit(config, 3))
        self.played, self.closed = set(), False

    def load(self, controller):
        if not isinstance(controller, RealTimeController) or len(controller.tones) > 1:
            raise InputError("controller: too few registers.")
        self.played.add(controller.probes[0])
        super().load(controller)

    def run(self, *arguments):
        block, state = super().run(*arguments)
        return replace(block, larmor_hz=None), state

    def close(self):
        self.closed = True


@pytest.fixture(scope="module")
def hummed():
    backend = Sequencer(noise=[WALK, tone("200 kHz", "50 Hz"), tone("30 kHz", "150 Hz")])
    # This [sim] is a lie, so a tuner that read it would fail.
    config = {"sim": {"false_down": 0.4, "noise": [tone("1 MHz", "7 Hz")]}}
    return tune(config, backend=backend, shots=100_000, seed=1), backend


def test_the_model_comes_from_the_outcomes_alone(hummed):
    sim = hummed[0].model.section(SimSection)
    tones = {round(one.frequency_hz): one.amplitude_hz for one in sim.noise if one.kind == "tone"}
    assert tones == pytest.approx({50: 200e3, 150: 30e3}, rel=0.15)
    assert sim.false_up + sim.false_down == pytest.approx(0.07, abs=0.06)


def test_it_takes_only_what_the_back_end_runs(hummed):
    result, backend = hummed
    assert result.config.controller.tones_hz == pytest.approx([50], abs=0.1)
    assert "The back end refused" in str(result)
    assert result.measured["choice"].rms_hz < 0.6 * result.measured["start"].rms_hz
    assert not backend.closed


def test_it_keeps_to_the_budget_the_level_and_the_probe_time(hummed):
    result, backend = hummed
    assert 95_000 < backend.qubit.shots == result.shots <= 100_000
    assert len(backend.played) == 2
    for pulse in backend.played:
        assert pulse.rabi_hz == 1e6
        assert pulse.duration_s <= 30e-6 * (1 + 1e-9)


def test_the_result_plots(hummed, tmp_path):
    labels = hummed[0].plot(tmp_path / "tuning.png").axes[0].get_yticklabels()
    assert [label.get_text().split(":")[0] for label in labels[:2]] == ["start", "chosen"]


def test_the_command_mends_the_config_and_a_second_call_keeps_it(cli):
    Path("lab.toml").write_text(
        '[controller]\ngain = "20 kHz"  # a guess\n\n[sim]  # fridge 2\nlarmor = "18.002 GHz"\n'
        'inverted_readout = true\nnoise = [{ kind = "pink", asd = "3 kHz/rtHz" }]\n'
    )
    flags = ["--shots=100000", "--seed=1", "--real-time-rule"]
    assert cli("tune", "lab.toml", "--out=new.toml", "--set=qubit.name=A", *flags).code == 0
    old, new, text = load_config("lab.toml"), load_config("new.toml"), Path("new.toml").read_text()
    assert all(part in text for part in ("# a guess", "[sim]  # fridge 2", "# Controller: "))
    assert (new.backend.invert_readout, new.qubit.name) == (True, "A")
    assert new.loop.carrier_hz == pytest.approx(18.002e9, abs=40e3)
    assert new.grid() == old.grid()
    trial, tables = Trial.on(old, 7, 50_000), new.resolved()
    assert trial.track(tables["controller"], tables["pulse"]).rms_hz < 0.92 * trial.track({}).rms_hz
    again = json.loads(cli("tune", "new.toml", "--out=again.toml", "--json", *flags).out)
    assert (again["kept_start"], again["changes"]) == (True, {})
    assert load_config("again.toml").resolved() == new.resolved()


def test_a_choice_that_fails_on_the_qubit_is_not_taken():
    def open_with_a_slow_amplifier(config):
        """The designed pulses rise faster than the start's, and hardly get through."""
        weak = {"sim.drive_error": "-14 dB"} if config.pulse.rise_s < 5e-6 else {}
        config = config.replace({"sim.noise": [WALK]} | weak)
        return SimulatedQubit(config, 1).backend()

    result = tune({}, backend=open_with_a_slow_amplifier, **QUICK)
    assert result.candidates[0].rms_hz < 0.8 * result.start.rms_hz
    assert result.kept_start
    assert not result.changes.keys() & {"pulse", "controller"}


@pytest.mark.parametrize(("key", "value"), [("t2", "50 us"), ("drive_error", "6 dB")])
def test_it_tells_dephasing_from_a_strong_drive(key, value):
    result = tune({"sim": {"noise": [WALK], key: value}}, **QUICK | {"shots": 300_000})
    sim = result.model.section(SimSection)
    if key == "t2":
        assert 35e-6 < sim.t2_s < 90e-6
    else:
        assert (sim.t2_s or 1) > 200e-6
    assert (sim.drive_error_db >= 3) == (key == "drive_error")


def test_a_dead_readout_is_refused_within_the_budget():
    backend = Sequencer(readout=[{"kind": "dead", "time": "0 s", "ones": 0.5}])
    with pytest.raises(BackendError, match=r"(?s)calibration failed.*Nothing to tune on: only 0%"):
        tune({}, backend=backend, shots=20_000)
    assert backend.qubit.shots <= 20_000


def test_each_of_several_qubits_gets_its_own_keys(cli):
    Path("two.toml").write_text(
        '[[qubits]]\nname = "A"\nsim.noise = [{ kind = "walk" }]\n'
        '[[qubits]]\nname = "B"\nloop.carrier = "17 GHz"\n'
        'sim.noise = [{ kind = "tone", amplitude = "90 kHz", frequency = "50 Hz" }]\n'
    )
    done = cli(
        "tune", "two.toml", "--out=new.toml", "--shots=40000", "--real-time-rule", "--seed=1"
    )
    assert done.code == 0, done.err
    a, b = load_config("new.toml").qubits.values()
    assert (a.controller.tones_hz, round(b.controller.tones_hz[0])) == ((), 50)
    assert a.pulse.fall_s > 20e-6


def test_a_dry_run_gives_a_config_that_the_sequencer_runs(cli, repo):
    hum = "--set=sim.noise.1.amplitude=400 kHz"
    flags = ["--dry-run", "--shots=20000", "--seed=1", "--out=new.toml", hum]
    done = cli("tune", repo / "configs/shfsg.toml", *flags)
    assert done.code == 0, done.err
    assert load_config("new.toml").controller.tones_hz[0] == pytest.approx(12, abs=0.5)
    assert cli("compile", "new.toml", "--out=program").code == 0


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--shots=500", "shots: 500 must be from 20,000 to 10,000,000"),
        ("--max-duration=1 ms", "to its shot period, 100 us"),
        ("--qubit=Q7", "there is no 'Q7'"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, flag, message):
    done = cli("tune", "--out=new.toml", flag)
    assert done.code == 2
    assert message in done.err
    assert not Path("new.toml").exists()
