"""Nothing waits for ever, and slow instruments are not taken for a dead service."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
import zmq

from atm_tracker import Client, InputError, Service, ServiceError, ServiceTimeout
from atm_tracker.service import connection, control, server


@pytest.mark.parametrize("call", ["hold", "status"])
def test_a_key_that_is_refused_before_the_send_does_not_hang(monkeypatch, call):
    """A real service also hangs up, and if ZMQ sees that first, it retries. This one stays."""
    connect, asks_for_keys = zmq.Socket.connect, b"\xff" + bytes(8) + b"\x7f\x03\x01CURVE"

    def connect_and_be_refused(self, address):
        connect(self, address)
        peer = stack.enter_context(listener.accept()[0])
        peer.sendall(asks_for_keys.ljust(64, b"\0"))
        while self.poll(0, zmq.POLLOUT):  # until the socket has lost its only peer
            time.sleep(0.01)

    monkeypatch.setattr(zmq.Socket, "connect", connect_and_be_refused)
    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as stack:
        client = Client(f"tcp://127.0.0.1:{listener.getsockname()[1]}", timeout_s=0.1)
        with pytest.raises(ServiceTimeout, match="same keys"):
            getattr(client, call)()


@pytest.fixture
def stuck(service, client, monkeypatch):
    """Makes the back end's `pause` last until `.set()`. `.entered` is set once it has begun."""
    freed = threading.Event()
    freed.entered = threading.Event()

    def pause():
        freed.entered.set()
        freed.wait(120)

    monkeypatch.setattr(service.tracker.backend, "pause", pause)
    yield freed
    freed.set()


@pytest.mark.slow
def test_a_slow_hold_is_waited_for_and_so_is_a_command_behind_it(service, stuck):
    first, second = (Client(service.control_address) for _ in range(2))
    with ThreadPoolExecutor() as pool:
        hold = pool.submit(first.hold)
        assert stuck.entered.wait(60)
        behind = pool.submit(second.set_carrier, 18.001e9)
        time.sleep(5.5)  # longer than a client's time-out, and than a silent client's command lasts
        assert not hold.done()
        assert "busy with a command" in first.status().reason
        stuck.set()
        assert (hold.result(60).state, behind.result(60).carrier_hz) == ("held", 18.001e9)


@pytest.mark.slow
def test_a_hold_that_never_ends_times_out_and_an_abandoned_command_is_dropped(
    service, client, stuck, monkeypatch
):
    monkeypatch.setattr(control, "_EXPIRY_S", 1.0)
    hasty = Client(service.control_address, timeout_s=3, command_timeout_s=3)
    with pytest.raises(ServiceTimeout, match="has not finished 'hold'"):
        hasty.hold()
    with pytest.raises(ServiceTimeout):
        hasty.resume()
    stuck.set()
    with suppress(ServiceError):  # Once this is answered, the resume has had its turn.
        client.relock()
    assert client.status().holders == ["operator"]


def test_leaving_a_service_whose_back_end_hangs_is_an_error(config, monkeypatch):
    entered, freed = threading.Event(), threading.Event()
    service = Service(config, seed=1)
    monkeypatch.setattr(server, "_STOP_S", 0.1)
    monkeypatch.setattr(service.tracker.backend, "close", lambda: (entered.set(), freed.wait(120)))
    with pytest.raises(ServiceError, match="has not stopped"), service:
        pass
    assert entered.wait(120)
    freed.set()


@pytest.mark.parametrize("timeout_s", [-1, float("nan"), float("inf")])
def test_a_time_out_cannot_mean_for_ever(client, timeout_s):
    with pytest.raises(InputError, match="above zero"):
        next(client.stream(timeout_s=timeout_s))


def test_questions_in_quick_succession_share_a_connection(client, monkeypatch):
    made, connect = [], zmq.Socket.connect
    monkeypatch.setattr(connection, "_REUSE_S", 60)
    monkeypatch.setattr(zmq.Socket, "connect", lambda *both: made.append(connect(*both)))
    assert all(client.status().state == "locked" for _ in range(20))
    assert len(made) <= 1


def frames(*parts, revision):
    """A message as ZMTP 1.0 or 2.0 frames it."""
    heads = [(len(part), part is not parts[-1]) for part in parts]
    heads = [(size + 1, more) if revision == 1 else (more, size) for size, more in heads]
    return b"".join(bytes(head) + part for head, part in zip(heads, parts, strict=True))


@pytest.mark.parametrize(
    ("greeting", "revision"),
    [(b"\x01\x00", 1), (b"\xff" + bytes(8) + b"\x7f\x01\x05\x00\x00", 2)],
    ids=["ZMTP 1.0", "ZMTP 2.0"],
)
def test_a_peer_that_does_not_speak_current_zmtp_is_refused(service, client, greeting, revision):
    port = int(service.control_address.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=60) as peer:
        peer.sendall(greeting + frames(b"", b'{"command": "hold"}', revision=revision))
        with suppress(ConnectionError):
            while heard := peer.recv(4096):
                assert b'"ok"' not in heard
    assert client.status().holders == []
