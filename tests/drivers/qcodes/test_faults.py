"""Time-outs, late replies, garbage and dropped connections."""

import random
import socket
import time
from collections import Counter

import numpy as np
import pytest

from atm_drivers.qcodes import QcodesBackend
from atm_drivers.qcodes.link import Link
from atm_drivers.twins.qcodes.scpi import Server
from atm_tracker import BackendError

pytestmark = pytest.mark.slow

TIMEOUT_S = 0.05
QUICK_RETRIES = {"backend.retry_wait": "10 ms"}
MISHAPS = ("lost", "mute", "late reply", "late command", "garbage", "noise", "twice", "drop")


def suffer(server, connection, message, block, mishap):
    """Handle one message in the way of `mishap`."""
    if mishap == "late command":
        time.sleep(1.5 * TIMEOUT_S)
    reply = b"" if mishap == "lost" else server.instrument.respond(message, block)
    if mishap == "late reply":
        time.sleep(1.5 * TIMEOUT_S)
    if mishap == "drop":
        connection.shutdown(socket.SHUT_RDWR)
    changed = {"mute": b"", "garbage": b"\xfe?7#\n", "noise": b"ERR\n" + reply, "twice": 2 * reply}
    connection.sendall(changed.get(mishap, reply))


@pytest.fixture
def inject(monkeypatch):
    """Let `choose(message)` pick a mishap, or None, for each message. Returns their counts."""

    def start(setup, choose):
        counts = Counter()

        def exchange(server, connection, message, block):
            counts[mishap := choose(message)] += 1
            suffer(server, connection, message, block, mishap)

        for driver in (setup.awg, setup.source, setup.dmm):
            driver.timeout(TIMEOUT_S)
        monkeypatch.setattr(Server, "exchange", exchange)
        return counts

    return start


def once(start, mishap, after=20):
    """A `choose` that strikes one message that starts like this."""
    seen = iter(range(10**9))
    return lambda message: mishap if message.startswith(start) and next(seen) == after else None


def number_the_shots(setup, backend):
    """Hide each trigger's number in its trace. Returns what was played and credited."""
    wiring, played, credited = setup.backend.wiring, [], []
    play, measure, outcome = wiring.play, wiring.measure, backend._discriminator.outcome

    def logged_play(drive, marker):
        played.append((wiring.source_hz() + 20e6, int(drive.offset_hz > 20e6), backend.now_s()))
        play(drive, marker)

    def numbered_measure(samples, period_s):
        return np.round(measure(samples, period_s), 2) + len(played) * 1e-6

    def logged_outcome(signal):
        bit = outcome(signal)
        credited.append(round(np.ravel(signal)[0] * 1e6) % 10_000 - 1)
        return bit

    wiring.play, wiring.measure = logged_play, numbered_measure
    backend._discriminator.outcome = logged_outcome
    return played, credited


def miscredited(setup, played, credited):
    """How many recorded shots got a reply of another trigger, carrier or probe than their own."""
    source_hz, mirrored, triggered_s = np.array(played)[credited].T
    stamps_s = setup.shots.column("time_s")
    wrong = source_hz != setup.backend.grid.to_hz(setup.shots.column("carrier"))
    wrong |= mirrored != setup.shots.column("probe")
    wrong |= (triggered_s < stamps_s) | (triggered_s > np.append(stamps_s[1:], np.inf))
    return np.count_nonzero(wrong)


def test_with_mishaps_in_1_percent_of_exchanges_every_reply_meets_its_own_shot(lab, inject):
    drift = {"sim.noise": [{"kind": "pink", "asd": "10 kHz/rtHz"}]}
    setup, chance = lab(QUICK_RETRIES | drift), random.Random(1)
    tracker = setup.track()
    played, credited = number_the_shots(setup, setup.backend)
    counts = inject(setup, lambda _: chance.choice(MISHAPS) if chance.random() < 0.01 else None)
    tracker.run(2000)
    chance.random = lambda: 1
    assert any(status.state == "locked" for status in tracker.blocks(1000))
    assert all(counts[mishap] >= 8 for mishap in MISHAPS)
    assert len(setup.shots.discards()) > 50
    assert miscredited(setup, played, credited) == 0
    assert np.mean(setup.shots.locked) > 0.6
    assert setup.rms_error_hz(setup.shots.locked) < 40e3


@pytest.mark.parametrize("resynchronising", [True, False])
def test_a_late_reply_to_a_plain_parameter_shifts_shots_unless_resynchronised(
    lab, inject, monkeypatch, resynchronising
):
    plain = {"readout": {"kind": "blockade", "threshold": 0.25}, "sim.sensor.lead": "0 s"}
    setup = lab(plain)
    reading = setup.dmm.add_parameter("reading", get_cmd="READ?", get_parser=float)
    parts = {"awg": setup.awg, "carrier": setup.source.frequency, "readout": reading}
    tracker = setup.track(backend := QcodesBackend(setup.config, **parts))
    setup.backend.wiring.compute_responses()
    played, credited = number_the_shots(setup, backend)
    inject(setup, once("READ?", "late reply"))
    if not resynchronising:
        monkeypatch.setattr(Link, "resynchronise", lambda link: time.sleep(TIMEOUT_S))
    tracker.run(60)
    assert setup.shots.discards()
    assert (miscredited(setup, played, credited) == 0) == resynchronising


def test_a_time_out_on_an_undeclared_instrument_ends_the_run(lab, inject):
    keys = {"readout": {"kind": "blockade", "threshold": 0.25}, "backend.retries": 1}
    setup = lab(keys | QUICK_RETRIES)
    parts = {"awg": setup.awg, "carrier": setup.source.frequency}
    backend = QcodesBackend(setup.config, **parts, readout=lambda: setup.dmm.read())
    tracker = setup.track(backend)
    setup.backend.wiring.compute_responses()
    inject(setup, once("READ?", "late reply"))
    setup.awg.timeout(5)
    with pytest.raises(BackendError, match="Pass it in `instruments`"):
        tracker.run(60)
    assert tracker.status.shots <= 20


def test_a_silent_instrument_is_a_fault_until_it_is_back_with_its_memory_wiped(lab, inject):
    setup = lab(QUICK_RETRIES | {"backend.retries": 1})
    tracker, mishap = setup.track(), ["lost"]
    tracker.run(150)
    inject(setup, lambda message: mishap[0])
    with pytest.raises(BackendError, match=r"awg_twin\d+ does not answer"):
        tracker.run(10)
    assert tracker.status.state == "fault"
    mishap[0] = None
    setup.twins["awg"].respond("WLISt:WAVeform:DELete ALL;:AWGControl:RMODe CONT", b"")
    for driver in (setup.awg, setup.source, setup.dmm):
        driver.timeout(5)
    assert any(status.state == "locked" for status in tracker.blocks(600))


def test_no_reset_readout_plays_a_reference_shot_after_a_hold_and_after_a_discard(lab, inject):
    setup = lab({"readout.reset": False, "sim.sensor.reset": False})
    tracker = setup.track()
    played, _ = number_the_shots(setup, setup.backend)
    tracker.retrack(10)
    assert len(played) == 11
    inject(setup, once("FETCH?", "garbage", after=5))
    for driver in (setup.awg, setup.source, setup.dmm):
        driver.timeout(5)
    tracker.retrack(10)
    assert len(played) == 11 + 13  # two references, and the discarded shot


def test_a_trace_that_ends_stops_the_dry_run_with_its_name(lab, tmp_path):
    (tmp_path / "drift.csv").write_text("0\n1\n", encoding="utf-8")
    trace = {"kind": "trace", "file": str(tmp_path / "drift.csv"), "period": "20 ms"}
    tracker = lab({"sim.noise": [trace], "backend.retries": 0}).track()
    with pytest.raises(BackendError, match="the trace ends"):
        tracker.run(100)
