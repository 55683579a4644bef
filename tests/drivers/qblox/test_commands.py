import json

from atm_tracker import Client, Service

CHEAP = ("--set", "qblox.step=48ns", "--set", "qblox.block=0.1s")


def test_compile_writes_each_qubits_programs_and_figures(cli, repo, tmp_path):
    result = cli("compile", repo / "configs/qblox-qubits.toml", *CHEAP, "--out", "out", "--json")
    assert result.code == 0, result.err
    second = json.loads(result.out)["qubits"]["Q2"]
    text = (tmp_path / "out/Q2/drive.q1asm").read_text()
    assert second["instructions"] == sum(line.startswith("    ") for line in text.splitlines())
    assert second["response_error"] < 5e-3 and 8e3 < second["highest_shot_rate_hz"] < 1 / 52e-6
    assert (
        f"fb_pop_data {second['feedback_id']},"
        in (tmp_path / "out/Q2/shot_drive.q1asm").read_text()
    )
    parameters = json.loads((tmp_path / "out/Q2/parameters.json").read_text())
    assert parameters["module4.sequencer1"]["thresholded_acq_threshold"] == 0.01 * 20_000
    assert "Q2: Steps of 48 ns" in result.err


def test_the_selftest_passes_and_warns_of_short_blocks(cli, repo):
    slow = ("--set", "loop.shot_rate=500Hz")
    result = cli("selftest", repo / "configs/qblox.toml", "--dry-run", *CHEAP, *slow)
    assert result.code == 0, result.out
    assert "PASS  replay" in result.out and "set qblox.block to 1.2 s" in result.out


def test_calibrate_finds_a_conjugated_pulse(cli, repo):
    fault = ("--set", "sim.swapped_sideband=true", "--shots", 2000, "--seed", 1, "--json")
    result = cli("calibrate", repo / "configs/qblox.toml", "--dry-run", *CHEAP, *fault)
    assert result.code == 0, result.err
    assert json.loads(result.out)["swap_sideband"] is True


def test_a_service_holds_and_resumes(lab):
    any_port = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}
    config = lab(any_port | {"loop.shot_rate": "2 kHz", "qblox.twin_round_trip": "0.1 ms"})
    with Service(config, dry_run=True, seed=1) as service:
        client = Client(service.control_address, timeout_s=60)
        client.wait_until_locked(120)
        assert client.hold().state == "held"
        client.resume()
        assert abs(client.wait_until_locked(120).carrier_hz - 17.9002e9) < 300e3
