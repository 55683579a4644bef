import json

import pytest

from atm_tracker import Client, Service, load_config

ANY_PORT = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}


@pytest.fixture
def config():
    keys = {"qubit.name": "Q1", "controller.gain": "9 kHz", "lock.check_every": 20}
    return load_config({}, keys | ANY_PORT)


@pytest.fixture
def service(config, tmp_path):
    with Service(config, out=tmp_path / "record", seed=1) as running:
        yield running


@pytest.fixture
def client(service):
    connected = Client(service.control_address, timeout_s=20)
    connected.wait_until_locked()
    return connected


@pytest.fixture
def serve(spawn):
    """Start `atm-tracker serve` on free ports. Returns the process and what it printed."""

    def start(*arguments):
        flags = [f"--set={key}={address}" for key, address in ANY_PORT.items()]
        flags += ["--seed=1", "--set=sim.noise=[]"]
        process, text = spawn("serve", "--json", *flags, *arguments), ""
        while not text.endswith("}\n"):
            line = process.stdout.readline()
            assert line, process.stderr.read()
            text += line
        return process, json.loads(text)

    return start
