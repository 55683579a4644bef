import json

import pytest

CHEAP = ("--set", "qblox.step=48ns", "--set", "qblox.block=0.1s")


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_selftest_passes_and_warns_of_short_blocks(cli, repo):
    slow = ("--set", "loop.shot_rate=500Hz")
    result = cli("selftest", repo / "configs/qblox.toml", "--dry-run", *CHEAP, *slow)
    assert result.code == 0, result.out
    assert "PASS  replay" in result.out and "set qblox.block to 1.2 s" in result.out
