"""Warnings, interruptions, and instruments that belong to the lab."""

import time

import numpy as np
import pytest

from atm_sim.model import QubitModel
from atm_tracker import Client, InputError, Service, load_run, track
from atm_tracker.lock.lock_test import LockTest

pytestmark = pytest.mark.slow


def test_each_note_reaches_the_record_once(instrument):
    tracker = instrument.start()
    notes = ["before the first shot", "between two runs", "in a hold"]
    tracker.backend.warn(notes[0])
    tracker.run(100)
    tracker.backend.warn(notes[1])
    tracker.run(100)
    if instrument.steerable:
        tracker.hold()
    tracker.backend.warn(notes[2])
    tracker.run(100)
    warnings = [event.message for event in tracker.finish().events if event.kind == "warning"]
    assert [each for each in warnings if each in notes] == notes


@pytest.fixture
def shots_read(monkeypatch):
    """Gives the number of shots that the twins' qubits have been read in."""
    draw, draws = QubitModel.draw, []
    monkeypatch.setattr(QubitModel, "draw", lambda qubit: draws.append(None) or draw(qubit))
    return lambda: len(draws)


def interrupt_once(monkeypatch, owner, name, due=lambda: True):
    """Ctrl-C comes in the first call of that method for which `due()` holds."""
    real = getattr(owner, name)

    def interrupted(*arguments):
        if due():
            monkeypatch.setattr(owner, name, real)
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


def test_ctrl_c_in_retrack_holds_and_nothing_plays_on(steered, monkeypatch, shots_read):
    tracker = steered.start()
    backend = tracker.backend

    def in_the_lock_test():
        interrupt_once(monkeypatch, LockTest, "judge")

    def in_mid_block():
        if steered.kind == "sim":
            return interrupt_once(monkeypatch, backend, "run")
        before, waiting = shots_read(), "sleep_until" if steered.kind == "zurich" else "sleep"
        interrupt_once(monkeypatch, backend.clock, waiting, lambda: shots_read() > before + 20)

    assert tracker.run(500).state == "locked"
    for interrupt in (in_the_lock_test, in_mid_block):
        interrupt()
        with pytest.raises(KeyboardInterrupt):
            tracker.retrack(100_000)
        assert tracker.status.state == "held"
        played = shots_read()
        steered.wait(backend, 0.1)
        assert shots_read() == played
        assert tracker.run(300).state == "locked"
    run = tracker.finish()
    assert len(run) == tracker.status.shots and (np.diff(run.time_s) > 0).all()


def test_ctrl_c_ends_a_run_with_its_shots_so_far(case, monkeypatch):
    config, calls = case.config(), iter(range(10**6))
    backend = case.open(config)
    backend.block_shots = min(backend.block_shots, 500)
    interrupt_once(monkeypatch, backend, "run", lambda: next(calls) == 3)
    run = track(config, backend=backend, out=case.folder / "run")
    assert run.info.status == "stopped" and 0 < len(run) == len(load_run(case.folder / "run"))


def test_a_bug_of_ours_is_not_blamed_on_the_instrument(case, monkeypatch):
    tracker = case.start({"backend.retries": 5})
    tracker.run(400)
    with monkeypatch.context() as patched, pytest.raises(KeyError, match="score"):
        patched.setattr(tracker.backend, "reconnect", lambda: pytest.fail("it was retried"))
        patched.setattr(LockTest, "judge", lambda *_, **__: {}["score"])
        tracker.run(400)
    assert "KeyError" in tracker.status.reason and "back end" not in tracker.status.reason


def test_a_follower_takes_no_command_and_tracks_on(follower):
    tracker = follower.start()
    tracker.run(400)
    for command in (tracker.hold, tracker.relock, lambda: tracker.configure(gain="3 kHz")):
        with pytest.raises(InputError, match="only follows"):
            command()
    assert tracker.run(100).state == "locked"


@pytest.mark.parametrize("qubits", [1, 2])
def test_a_borrowed_instrument_is_left_open_for_the_next_run(steered, qubits):
    config = steered.config() if qubits == 1 else steered.two_qubits()
    assert steered.promised("[several qubits]") != "no"
    borrow = steered.lend(config)
    for _ in range(2):
        runs = track(config, backend=borrow(), shots=500)
        runs = runs if qubits > 1 else {config.qubit.name: runs}
        assert len(runs) == qubits
        for name, own in config.each().items():
            assert len(runs[name]) == 500 and runs[name].locked[-1]
            assert runs[name].carrier_hz[-1] == pytest.approx(own.loop.carrier_hz, abs=300e3)


def test_a_service_holds_and_resumes(steered):
    any_port = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}
    config = steered.config(any_port | {"loop.shot_rate": "1 kHz"})
    with (
        Service(config, dry_run=True, seed=1, out=steered.folder / "run") as service,
        Client(service.control_address, timeout_s=60) as client,
    ):
        client.wait_until_locked(timeout_s=120)
        with client.held() as held:
            time.sleep(0.3)
            assert (held.state, client.status().shots) == ("held", held.shots)
        while client.status().shots < held.shots + 50:  # A short hold may not end the lock.
            assert client.status().state in ("searching", "locked")
            time.sleep(0.02)
        again = client.wait_until_locked(timeout_s=120)
    assert again.carrier_hz == pytest.approx(config.loop.carrier_hz, abs=300e3)
    time_s = load_run(steered.folder / "run").time_s
    assert time_s[held.shots] - time_s[held.shots - 1] > 0.15  # The twin kept real time.
