"""Programs written against a release keep working: its back ends, its clients and its service."""

import json
import runpy
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import atm_tracker
from atm_tracker import Backend, Service, load_config
from atm_tracker.service import publisher

PROGRAMS = Path(__file__).parent / "programs"
CONFIG = """
controller.gain = "9 kHz"
stream = { publish = "tcp://127.0.0.1:*", control = "tcp://127.0.0.1:*" }
"""


@pytest.fixture(scope="module")
def lab():
    return runpy.run_path(str(PROGRAMS / "backends.py"))


@pytest.mark.parametrize("kind", ["Stepping", "Replaying", "OneShot"])
def test_an_old_back_end_finds_the_qubit_and_follows_it(lab, kind):
    lab["check"](lab[kind])


def test_a_new_duty_of_back_ends_is_caught(lab, monkeypatch):
    def close(self):
        raise NotImplementedError("a back end must now have this")

    monkeypatch.setattr(Backend, "close", close)
    with pytest.raises(NotImplementedError):
        lab["check"](lab["Stepping"])


@contextmanager
def serving(folder, environment=None, *options):
    """Start `serve`, and give what it printed. It must then end well on the client's `stop`."""
    (folder / "lab.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "atm_tracker", "serve", "lab.toml", "--seed=1", "--json"]
    with subprocess.Popen(
        [*command, *options], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            text = ""
            while not text.endswith("}\n"):
                text += (line := process.stdout.readline())
                assert line, "the service did not start"
            said = json.loads(text)
            assert said.keys() >= {"publish", "control", "record", "run_id"}
            yield said
            assert process.wait(120) == 0
        finally:
            process.kill()


def run_client(environment, *arguments):
    """Returns the file of the package that the client ran on."""
    command = [sys.executable, PROGRAMS / "client.py", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())


@pytest.mark.slow
@pytest.mark.parametrize("secured", [False, True])
def test_an_old_client_works_with_todays_service(tree, cli, tmp_path, secured):
    assert cli("keys", "keys").code == 0
    with serving(tmp_path, None, *["--set=stream.keys=keys"] * secured) as said:
        package = run_client(tree.environment, said["control"], *[tmp_path / "keys"] * secured)
    assert package.is_relative_to(tree.root)


@pytest.mark.slow
def test_todays_client_works_with_an_old_service(tree, tmp_path):
    with serving(tmp_path, tree.environment) as said:
        assert run_client(None, said["control"]) == Path(atm_tracker.__file__)
    assert any(tree.root.rglob("*.nbi")), "the service that ran was not the old one"
    assert atm_tracker.load_run(tmp_path / said["record"]).locked.any()


@pytest.mark.slow
def test_a_change_of_the_protocol_is_caught(tree, tmp_path, monkeypatch):
    (tmp_path / "lab.toml").write_text(CONFIG)
    monkeypatch.setattr(publisher, "PROTOCOL", 2)
    with (
        Service(load_config(tmp_path / "lab.toml"), seed=1) as service,
        pytest.raises(AssertionError, match="speaks protocol 2"),
    ):
        run_client(tree.environment, service.control_address)
