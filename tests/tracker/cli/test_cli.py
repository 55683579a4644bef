import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from atm_tracker import AtmPulse, load_run

pytestmark = pytest.mark.slow


def test_run_records_summarises_and_plots_the_demo(cli, tmp_path):
    result = cli("run", "--shots", 20_000, "--seed", 1, "--json")
    said = json.loads(result.out)
    run = load_run(said["record"])
    first = np.argmax(run.locked)
    error_hz = (run.carrier_hz - run.larmor_hz)[first:]
    assert (result.code, len(run)) == (0, 20_000)
    assert said["rms_error_hz"] == pytest.approx(np.sqrt(np.mean(error_hz**2)))
    assert said["mean_error_hz"] == pytest.approx(error_hz.mean())
    assert said["lock_time_s"] == pytest.approx(run.time_s[first])
    assert said["rms_error_hz"] < 35e3 < run.larmor_hz.std() / 10
    assert (tmp_path / said["plot"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("length", "shots"), [(["--duration", "250 ms"], 2500), (["--shots", 1], 1)]
)
def test_a_run_has_exactly_its_length(cli, length, shots):
    assert cli("run", *length, "--out", "out", "--set", r"qubit.name=$\oops$").code == 0
    assert len(load_run("out")) == shots


def test_a_run_that_cannot_lock_fails_and_names_the_cause(cli):
    result = cli("run", "--shots", 5000, "--set", "sim.swapped_sideband=true")
    assert (result.code, "backend.swap_sideband" in result.err) == (1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send a child a Ctrl-C")
def test_ctrl_c_leaves_a_whole_record(spawn, tmp_path):
    process = spawn("run", "--duration", "1 d", "--out", "out", "--json", "--no-plot")
    while process.poll() is None and not any(tmp_path.glob("out/shots-*")):
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=60)
    run = load_run(tmp_path / "out")
    assert (process.returncode, run.info.status, "Traceback" in err) == (0, "stopped", False)
    assert len(run) == json.loads(out)["shots"] == run.events[-1].shot


def test_waveform_writes_the_same_samples_as_npy_and_csv(cli):
    flags = [
        "--sample-rate",
        "250 MHz",
        "--mirror",
        "--intermediate",
        "-10 MHz",
        "--granularity",
        16,
    ]
    assert cli("waveform", *flags, "--out", "iq.npy", "--plot", "iq.png").code == 0
    assert cli("waveform", *flags, "--out", "iq.csv").code == 0
    expected = AtmPulse().mirror().sample(250e6, intermediate_hz=-10e6, granularity=16)
    table = np.genfromtxt("iq.csv", delimiter=",", names=True)
    assert np.array_equal(np.load("iq.npy"), expected)
    assert table["i"] + 1j * table["q"] == pytest.approx(expected, abs=1e-11)


def test_response_writes_the_curve_and_prints_its_figures(cli):
    result = cli("response", "--out", "curve.csv", "--plot", "curve.png")
    table = np.genfromtxt("curve.csv", delimiter=",", names=True)
    assert table.dtype.names == ("detuning_hz", "flip_probability")
    assert np.interp(0, table["detuning_hz"], table["flip_probability"]) == pytest.approx(
        0.53218, abs=1e-5
    )
    assert "73 kHz" in result.out
    dephased = json.loads(cli("response", "--set", "sim.t2=50 us", "--json").out)
    assert dephased["sensitivity_hz"] == pytest.approx(107e3, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["run", "missing.toml"], "cannot be read"),
        (["run", "--shots", 0], "--shots: 0"),
        (["run", "--shots", "many"], "many"),
        (["run", "--shots", 5, "--duration", "1 s"], "only one"),
        (["run", "--duration", "10"], "no unit"),
        (["run", "--seed", -1], "seed: -1"),
        (["run", "--set", "gain"], "must look like"),
        (["run", "--out", "taken.npy"], "already exists"),
        (["run", "--out", "taken.npy/below"], "--out"),
        (["waveform", "--out", "taken.npy"], "already exists"),
        (["waveform", "--out", "iq.wav"], ".npy or .csv"),
        (["response", "--ripple", 2], "ripple"),
        (
            [
                "response",
                "--set",
                "pulse.rabi=1 kHz",
                "--set",
                "pulse.fall_slope=10 Hz/us",
                "--set",
                "pulse.rise_slope=10 Hz/us",
            ],
            "no decision edge",
        ),
        (["serve", "--resume", "."], "no run folder"),
        (["ctl", "run"], "a number of shots"),
        (["rnu"], "rnu"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(cli, tmp_path, arguments, text):
    (tmp_path / "taken.npy").write_text("mine")
    result = cli(*arguments)
    assert (result.code, text in result.err) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "code",
    [
        "from atm_tracker.cli.main import main; main(['--help'])",
        "from atm_tracker.cli.main import main; main(['ctl', '--help'])",
        "from atm_tracker import Client, Gap, Shots; Client()",
    ],
)
def test_help_and_the_client_do_not_import_numba(code):
    check = f"{code}; import sys; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def test_a_second_process_compiles_nothing():
    code = (
        "from numba.core import event; from atm_tracker import track\n"
        "with event.install_recorder('numba:run_pass') as passes: track(shots=2000)\n"
        "print(len(passes.buffer))"
    )
    for _ in range(2):
        result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "0\n"
