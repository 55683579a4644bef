import json
import math

import numpy as np
import pytest
import zmq

from atm_tracker import Client, InputError, Service, Shots, load_config, load_run

pytestmark = pytest.mark.slow


@pytest.fixture
def config(repo):
    ports = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}
    return load_config(repo / "configs" / "two-qubits.toml", ports)


@pytest.fixture
def client(service):
    connected = Client(service.control_address, timeout_s=20)
    connected.of("*").wait_until_locked()
    return connected


def test_a_command_is_for_the_qubit_that_it_names_or_for_all(client):
    first, second = client.of("Q1"), client.of("Q2")
    with first.held() as status:
        assert abs(status.carrier_hz - 18e9) < 1e6
        with second.watch_lock() as watch:
            assert first.retrack(300).shots == status.shots + 300
        assert watch.held
    assert second.configure(kind="fixed", gain="7 kHz").qubit == "Q2"
    kinds = [each.full_state().config["controller"]["kind"] for each in (first, second)]
    assert kinds == ["auto", "fixed"]
    held = client.hold()
    assert held.state == "held" and math.isnan(held.carrier_hz)
    after = client.of("*").retrack(400).qubits
    assert [after[name].shots - held.qubits[name].shots for name in after] == [400, 400]
    with pytest.raises(InputError, match=r"^Q1: .*controller.*It was done for no qubit"):
        client.configure(gain="1 V")


def test_a_client_for_one_qubit_is_told_to_name_one_and_nothing_is_done(client):
    def hold_and_use():
        with client.held():
            pass

    for request in (
        client.status,
        client.wait_until_locked,
        hold_and_use,
        lambda: client.retrack(50),
        lambda: client.set_carrier(18e9),
        lambda: client.of("*").set_carrier(18e9),
        lambda: next(client.stream()),
    ):
        with pytest.raises(InputError, match="this service tracks Q1, Q2, so name one"):
            request()
    with pytest.raises(InputError, match=r"no 'q2'.*Valid: Q1, Q2"):
        client.of("q2").hold()
    with pytest.raises(InputError, match="it ends all qubits"):
        client.of("Q1").stop()
    assert [(each.state, each.holders) for each in client.statuses().values()] == [
        ("locked", [])
    ] * 2


def test_a_subscriber_gets_its_own_qubits_shots_as_recorded(config, tmp_path):
    with Service(config, out=tmp_path / "run", seed=1) as service, zmq.Context() as context:
        client, heard = Client(service.control_address, qubit="Q2", timeout_s=20), []
        with context.socket(zmq.SUB) as plain:
            plain.connect(service.publish_address)
            plain.subscribe("shots")
            for message in client.stream():
                assert isinstance(message, Shots)
                heard.append(message)
                if len(heard) == 5:
                    break
            assert not plain.poll(0)
        record = client.full_state().record
    carrier_hz, first = np.concatenate([each.carrier_hz for each in heard]), heard[0].first_shot
    assert np.array_equal(load_run(record).carrier_hz[first:][: len(carrier_hz)], carrier_hz)
    assert abs(carrier_hz - 18.12e9).max() < 2e6


def test_ctl_shows_all_qubits_and_commands_one(service, cli):
    control = ("--control", service.control_address, "--timeout", "60 s")
    assert cli("ctl", "wait", *control).out.count("locked") == 2
    assert cli("ctl", "hold", "--qubit", "Q2", *control).code == 0
    status = json.loads(cli("ctl", "--json", *control).out)
    assert [each["state"] for each in status["qubits"].values()] == ["locked", "held"]
    assert status["carrier_hz"] is None
    refused = cli("ctl", "set-carrier", "18 GHz", *control)
    assert refused.code == 2 and "--qubit Q1" in refused.err


def test_a_service_resumes_each_qubit_from_its_own_record(repo, cli, serve):
    path = repo / "configs" / "two-qubits.toml"
    moved = "--set=qubits.Q2.sim.larmor=18.123 GHz"
    ran = json.loads(cli("run", path, moved, "--shots=3000", "--seed=1", "--no-plot", "--json").out)
    _, said = serve(path, moved, "--resume", ran["record"])
    assert said["qubits"] == ["Q1", "Q2"]
    for name, result in ran["qubits"].items():
        loop = Client(said["control"], qubit=name, timeout_s=20).full_state().config["loop"]
        started_hz = load_config({"loop": loop}).loop.carrier_hz
        assert started_hz == pytest.approx(result["last_locked_carrier_hz"], abs=1)
    assert abs(started_hz - 18.123e9) < 500e3
