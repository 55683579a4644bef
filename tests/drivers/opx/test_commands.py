import json
import runpy

import pytest

from atm_drivers.opx import QuaTracker
from atm_drivers.opx.interpreter import expressions

pytestmark = pytest.mark.slow

CHEAP = ("--set", "controller.kind=fixed")


@pytest.fixture
def shipped(repo):
    return repo / "configs" / "opx.toml"


# The SDK's own listing of a program uses that form.
@pytest.mark.filterwarnings("ignore:The signature .declare_input_stream:DeprecationWarning")
def test_compile_writes_qua_that_runs_and_the_config_with_the_probes(
    cli, shipped, tmp_path, qua_config, twin_of
):
    result = cli("compile", shipped, "--out", "out", *CHEAP, "--json")
    assert result.code == 0, result.err
    assert json.loads(result.out)["oscillator_hz"] == [50e6, 150e6]
    written = runpy.run_path(str(tmp_path / "out" / "qua_config.py"))["config"]
    assert written == QuaTracker(shipped, qua_config).qua_config
    machine = twin_of(shipped).connect().open_qm(written, close_other_machines=False)
    for name in ("tracker_qua.py", "shot_qua.py"):
        assert "carrier = declare(int, value=50000000)" in (tmp_path / "out" / name).read_text()
        assert machine.queue.add(runpy.run_path(str(tmp_path / "out" / name))["prog"]).id


def test_the_self_test_passes_on_the_twin(cli, shipped):
    slow = ("--set", "opx.twin=OPX1000", "--set", "loop.shot_rate=1 kHz")
    result = cli("selftest", shipped, "--dry-run", *CHEAP, *slow)
    assert result.code == 0, result.out
    assert "WARN" not in result.out and "time stamps" in result.out


def test_the_self_test_finds_wrong_arithmetic_before_any_pulse(cli, shipped, monkeypatch):
    literal = expressions.literal

    def wrong(text, kind):
        return literal(text, kind) + (text == "7000")

    monkeypatch.setattr("atm_drivers.opx.tracker.check_macro", lambda *_, invert: 0)
    monkeypatch.setattr(expressions, "literal", wrong)
    result = cli("selftest", shipped, "--dry-run", *CHEAP, "--set", "controller.gain=7 kHz")
    assert result.code == 1
    assert "FAIL  arithmetic" in result.out and "About to play" not in result.out + result.err


def test_nothing_of_the_sdk_reaches_the_commands_output(spawn, shipped):
    process = spawn("run", shipped, "--dry-run", *CHEAP, "--shots", 300, "--json")
    out, err = process.communicate()
    assert json.loads(out)["shots"] == 300
    assert "qm" not in err and "Warning" not in err
