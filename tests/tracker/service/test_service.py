import json
import logging
import re
import signal
import sys
import threading
import time
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
import zmq
from msgspec import to_builtins
from msgspec.structs import replace

from atm_tracker import (
    Client,
    Event,
    Gap,
    InputError,
    Restart,
    Service,
    ServiceError,
    ServiceTimeout,
    Shots,
    Status,
    load_run,
)
from atm_tracker.service import served
from atm_tracker.service.connection import Route
from atm_tracker.service.subscriber import Decoder


def connect(kind, address):
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvtimeo = 0, 20_000
    socket.connect(address)
    return socket


def on_the_same_ports(config, service):
    addresses = {"publish": service.publish_address, "control": service.control_address}
    return config.replace({f"stream.{key}": address for key, address in addresses.items()})


@pytest.mark.slow
def test_a_subscriber_gets_the_very_shots_that_are_recorded(client, tmp_path):
    with closing(client.stream()) as stream:
        batches = list(islice(stream, 10))
    client.hold()
    while len(load_run(tmp_path / "record")) < batches[-1].first_shot + len(batches[-1]):
        time.sleep(0.05)
    assert all(isinstance(batch, Shots) for batch in batches)
    run = load_run(tmp_path / "record", batches[0].first_shot)
    for name in ("carrier_hz", "outcome", "probe", "locked", "time_s", "played_hz", "check"):
        heard = np.concatenate([getattr(batch, name) for batch in batches])
        assert np.array_equal(heard, getattr(run, name)[: len(heard)])
    assert run.check.any() and (run.played_hz != run.carrier_hz)[run.check].all()


@pytest.mark.slow
def test_every_topic_has_the_whole_header_and_the_heartbeat_goes_on_in_a_hold(service, client):
    seen = {}
    with connect(zmq.SUB, service.publish_address) as socket:
        socket.subscribe("")
        socket.recv_multipart()
        time.sleep(0.1)
        client.hold()
        logging.getLogger("qcodes").warning("a driver's remark")
        while len(seen) < 4 or len(seen[b"status"]) < 6:
            topic, header, *_ = socket.recv_multipart()
            seen.setdefault(topic, []).append(json.loads(header))
    for headers in seen.values():
        assert {(h["protocol"], h["qubit"], h["run_id"]) for h in headers} == {
            (1, "Q1", client.status().run_id)
        }
        assert set(np.diff([h["sequence"] for h in headers])) <= {1}
    assert seen[b"logs"][0]["body"]["message"] == "a driver's remark"
    beat = seen[b"status"][-1]["body"]
    assert (beat["state"], beat["carrier_hz"]) == ("held", pytest.approx(18e9, abs=1e5))


def test_a_missed_message_shows_as_a_gap_of_the_right_size(service, client):
    with connect(zmq.SUB, service.publish_address) as socket:
        socket.subscribe("shots")
        first, second, third = (socket.recv_multipart() for _ in range(3))
    decoder = Decoder(client.status().run_id)
    heard = [m for frames in (first, third) for m in decoder.decode(frames, {"shots": True})]
    assert heard[1] == Gap("shots", 1, json.loads(second[1])["body"]["count"])


@pytest.mark.slow
def test_each_command_acts_and_is_recorded(config, tmp_path):
    with Service(config, out=tmp_path / "out", seed=1) as service:
        client = Client(service.control_address, timeout_s=20)
        client.wait_until_locked()
        held = client.hold()
        time.sleep(0.3)
        assert (held.state, client.status().shots) == ("held", held.shots)
        assert client.retrack(123).shots == held.shots + 123
        client.configure(gain="4 kHz")
        client.resume()
        assert client.wait_until_locked().gain_hz == 4000
        assert client.set_carrier(18.002e9).state == "searching"
        assert client.wait_until_locked().carrier_hz == pytest.approx(18e9, abs=1e5)
        assert client.relock().state == "searching"
        state = client.full_state()
        client.stop()
    assert (state.config["controller"]["gain"], state.publish) == ("4 kHz", service.publish_address)
    run = load_run(tmp_path / "out")
    assert set(map(repr, state.events)) <= set(map(repr, run.events))
    commands = {event.data["command"] for event in run.events if event.kind == "command"}
    assert commands == {"hold", "run", "configure", "resume", "set_carrier", "relock", "stop"}
    assert np.diff(run.time_s)[held.shots - 1] > 0.25  # the hold shows in the time stamps
    assert run.info.status == "stopped"


@pytest.mark.slow
@pytest.mark.parametrize(
    "frames",
    [
        [b""],
        [b"\xff\x00"],
        [b"[" * 60_000],
        [b" " * 5_000_000],
        [b'{"command": "hold"}', b"more"],
        [b'{"command": "explode"}'],
        [b'{"command": "hold", "protocol": 2}'],
        [b'{"command": "hold", "forever": true}'],
        [b'{"command": "run", "shots": -5}'],
        [b'{"command": "set_carrier", "carrier_hz": 1e300}'],
        [b'{"command": "configure", "settings": {"gain": 5}}'],
        [b'{"command": "configure", "settings": {"kind": "custom", "file": "x.py"}}'],
    ],
    ids=lambda frames: frames[0][:40].decode("latin-1").encode("unicode_escape").decode(),
)
def test_a_bad_request_gets_an_error_and_harms_nothing(service, client, frames):
    with connect(zmq.REQ, service.control_address) as socket:
        socket.send_multipart(frames)
        reply = socket.recv_json()
    assert (reply["ok"], reply["bad_input"]) == (False, True)
    assert (client.status().state, client.status().interruptions) == ("locked", 0)


@pytest.mark.slow
def test_dead_and_flooding_clients_leave_the_lock_and_other_clients_alone(service, client):
    with (
        connect(zmq.SUB, service.publish_address) as deaf,
        connect(zmq.DEALER, service.control_address) as flood,
    ):
        deaf.subscribe("")
        flood.sndhwm = 0
        before = client.status()
        for _ in range(900):
            flood.send_multipart([b"", b'{"command": "state"}'])
        with closing(client.stream()) as stream:
            assert all(isinstance(batch, Shots) for batch in islice(stream, 20))
        after = client.status()
    assert (after.state, after.interruptions) == ("locked", 0)
    assert after.shots > before.shots


def test_holds_of_two_programs_overlap_safely(service, client):
    other = Client(service.control_address, timeout_s=20)
    with client.held():
        with other.held(), pytest.raises(ServiceError, match="held by"):
            client.retrack(10)
        assert client.retrack(10).state == "held"
    client.wait_until_locked()
    with pytest.raises(ZeroDivisionError), client.held():
        _ = 1 / 0
    client.wait_until_locked()
    with pytest.raises(ServiceError, match="ended early"), client.held():
        other.resume()


@pytest.mark.slow
def test_watch_lock_tells_whether_the_lock_held_throughout(client):
    with client.watch_lock() as calm:
        time.sleep(0.1)
    with client.watch_lock() as disturbed:
        client.relock()
        client.wait_until_locked()
    assert (calm.held, disturbed.held) == (True, False)


def test_watch_lock_waits_for_a_loss_that_is_slow_to_show(client, monkeypatch):
    locked = replace(client.status(), confirmed_to=0)
    much_later = replace(locked, shots=locked.shots + 900)
    answers = iter([locked, much_later, replace(much_later, state="lost", reason="poor readout")])
    with client.watch_lock() as watch:
        monkeypatch.setattr(Route, "ask", lambda *_: to_builtins(next(answers)))
    assert (watch.held, "poor readout" in watch.reason) == (False, True)


@pytest.mark.slow
def test_a_back_end_that_hangs_is_not_shown_as_locked(config, monkeypatch):
    monkeypatch.setattr(served, "_STALL_S", 0.3)
    freed = threading.Event()
    with Service(config, seed=1) as service:
        client = Client(service.control_address, timeout_s=20)
        client.wait_until_locked()
        monkeypatch.setattr(service.tracker.backend.clock, "wait", lambda: freed.wait(20))
        time.sleep(0.6)
        status = client.status()
        monkeypatch.undo()
        freed.set()
        assert status.state == "fault"
        assert client.wait_until_locked().interruptions >= 1


def test_ctl_shows_the_last_warnings_and_a_repeated_one_hides_no_other(service, client, cli):
    client.hold()
    service.tracker.log("warning", "the contrast has fallen to 0.4")
    for shot in range(9):
        service.tracker.log("warning", f"shot {shot} was discarded")
    said = cli("ctl", "--control", service.control_address, "--timeout", "60 s").out
    assert re.findall(r"^warning +(.*) \(.* ago\)$", said, re.M) == [
        "shot 8 was discarded",
        "the contrast has fallen to 0.4",
    ]


@pytest.mark.slow
def test_a_client_times_out_clearly_and_survives_a_restart(config):
    with Service(config, seed=1) as first:
        client = Client(first.control_address, timeout_s=20)
        stream = client.stream(["status", "events"])
        assert isinstance(next(stream), Status | Event)
    with pytest.raises(ServiceTimeout, match="Is the service running"):
        Client(first.control_address, timeout_s=0.1).hold()
    with Service(on_the_same_ports(config, first), seed=2), closing(stream):
        run_id = client.wait_until_locked().run_id  # The hold that timed out did not act late.
        assert Restart(run_id) in islice(stream, 50)


def test_a_port_in_use_is_a_clear_error_and_leaves_no_record(config, service, tmp_path):
    with pytest.raises(InputError, match=r"stream\.publish: the port .* is in use"):
        Service(on_the_same_ports(config, service), out=tmp_path / "second")
    assert not (tmp_path / "second").exists()


def test_commands_beyond_loopback_need_keys(config):
    with pytest.raises(InputError, match="needs CURVE keys"):
        config.replace({"stream.control": "tcp://*:5556"})


@pytest.mark.slow
def test_only_a_client_with_the_key_is_admitted(config, cli, tmp_path):
    assert [cli("keys", name).code for name in ("lab", "other", "lab")] == [0, 0, 2]
    (tmp_path / "other/service.key").write_bytes((tmp_path / "lab/service.key").read_bytes())
    with Service(config.replace({"stream.keys": "lab"}), seed=1) as service:
        for keys in (None, "other"):
            with pytest.raises(ServiceTimeout):
                Client(service.control_address, keys=keys, timeout_s=0.5).hold()
        client = Client(service.control_address, keys="lab", timeout_s=20)
        assert client.wait_until_locked().interruptions == 0
        with closing(client.stream()) as stream:
            assert isinstance(next(stream), Shots)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send a child these signals")
def test_serve_obeys_ctl_stops_cleanly_on_signals_and_resumes(serve, cli):
    far = ["--set", "sim.larmor=18.007 GHz"]
    process, said = serve("--out", "first", *far)

    def ctl(*words):
        return cli("ctl", *words, "--control", said["control"], "--timeout", "30 s", "--json")

    assert json.loads(ctl("wait").out)["state"] == "locked"
    assert json.loads(ctl("run", 500).out)["state"] == "held"
    assert ctl("configure", "gain=20 kHz").code == ctl("resume").code == ctl("wait").code == 0
    refused = ctl("set-carrier", "5 GHz")
    assert (refused.code, "outside the band" in refused.err) == (2, True)
    process.send_signal(signal.SIGTERM)
    assert (process.wait(30), load_run("first").info.status) == (0, "stopped")
    assert cli("ctl", "--control", said["control"], "--timeout", "100 ms").code == 1

    process, said = serve("--out", "second", "--resume", "first", *far)
    assert ctl("wait").code == 0
    process.send_signal(signal.SIGINT)
    assert (process.wait(30), load_run("second").info.status) == (0, "stopped")
    assert load_run("second").carrier_hz[0] == pytest.approx(18.007e9, abs=1e6)
