"""The real drivers against the twins, in a closed loop."""

import socket
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_drivers.twins.qcodes.scpi import _messages
from atm_tracker import BackendError, track

pytestmark = pytest.mark.slow

AWAY = {"sim.larmor": "18.00004 GHz"}
ELZERMAN = {
    "readout.kind": "elzerman",
    "readout.window": ["200 us", "1 ms"],
    "readout.filter": "100 us",
    "sim.sensor.kind": "elzerman",
    "sim.sensor.noise": "10 mV",
    "sim.sensor.tunnel_in": "500 us",
}
NO_IF = {"qcodes.intermediate": "0 Hz", "qcodes.twin": {}}
INVERTED = {"sim.inverted_readout": True, "backend.invert_readout": True}


def test_a_seed_fixes_a_dry_run_with_its_time_stamps(configure):
    config = configure({"sim.noise": [{"kind": "pink", "asd": "10 kHz/rtHz"}]})
    first, again = (track(config, shots=150, seed=3, dry_run=True) for _ in range(2))
    for name in ("time_s", "carrier_hz", "larmor_hz"):
        assert np.array_equal(getattr(first, name), getattr(again, name))
    waits_s = np.diff(first.time_s)
    assert waits_s.min() > 0.99 / config.loop.shot_rate_hz
    assert np.ptp(waits_s) > 10e-6  # Each shot has its own time stamp.


@pytest.mark.parametrize(
    "keys",
    [
        ELZERMAN,
        ELZERMAN | INVERTED | {"readout.threshold": -0.05},
        {"readout.reset": False, "sim.sensor.reset": False, "sim.sensor.t1": "50 ms"},
        NO_IF | {"qcodes.channels": [4, 3]},
        {
            "qcodes.intermediate": "-20 MHz",
            "sim.swapped_sideband": True,
            "backend.swap_sideband": True,
        },
    ],
    ids=["elzerman", "blips down", "no reset", "no IF", "swapped IF"],
)
def test_each_setup_holds_the_qubit(lab, keys):
    setup = lab(AWAY | keys)
    assert setup.track().run(450).state == "locked"
    assert setup.rms_error_hz() < 30e3


@pytest.mark.parametrize("model", ["5208", "70002A"])
def test_the_awgs_that_load_files_track_too(lab, station, awg_model, model):
    setup = lab(AWAY | station(*awg_model(model)))
    assert setup.track().run(450).state == "locked"
    assert setup.rms_error_hz() < 30e3
    assert setup.awg.ch1.resolution() == (15 if model == "5208" else 9)


def test_a_dry_run_needs_neither_a_station_nor_a_sensor():
    run = track({"backend": {"kind": "qcodes"}}, shots=200, seed=1, dry_run=True)
    assert run.locked[-1]


def test_the_twin_holds_the_pulse_to_one_level_with_the_marker_after_it(lab):
    setup = lab()
    setup.track()
    (real, marker), (imaginary, _) = map(
        setup.twins["awg"].decode, list(setup.twins["awg"].waveforms.values())[:2]
    )
    wanted = 0.8 * setup.config.pulse.probe().sample(100e6, intermediate_hz=20e6)
    assert np.abs((real + 1j * imaginary)[1:3001] - wanted).max() < np.sqrt(2) / 8191
    assert real[0] == real[-1] == imaginary[0] == imaginary[-1] == 0
    assert np.flatnonzero(marker).tolist() == list(range(3001, 3201))


def test_the_qubit_answers_to_the_uploaded_bytes_and_not_to_the_config(lab):
    setup = lab({"sim.false_up": 0.0, "sim.sensor.noise": "0 V"})
    tracker = setup.track()
    tracker.run(100)
    stored = setup.twins["awg"].waveforms
    for name, content in stored.items():
        stored[name] = (np.frombuffer(content, "<u2") & 0xC000 | 8191).astype("<u2").tobytes()
    assert tracker.run(150).state != "locked"
    assert not setup.shots.column("outcome")[100:].any()


def test_a_hold_gives_the_settings_back_and_a_resume_survives_their_loss(lab):
    setup = lab()
    awg, dmm = setup.awg, setup.dmm
    awg.send_waveform_to_list(np.zeros(300), np.zeros(300), np.zeros(300), "mine")
    awg.ch1.waveform("mine")
    awg.ch1.state(1)
    awg.clock_freq(1e9)
    tracker = setup.track()
    tracker.retrack(150)
    assert (awg.run_mode(), awg.clock_freq(), awg.state()) == ("CONT", 1e9, "Idle")
    assert (awg.ch1.waveform(), awg.ch1.state()) == ("mine", 1)
    assert (awg.ch2.waveform(), awg.ch2.state()) == ("", 0)
    assert dmm.volt() == pytest.approx(0.2, abs=0.15)  # would wait for a marker otherwise
    awg.delete_all_waveforms_from_list()
    dmm.write("*IDN?")  # leaves a reply behind
    assert any(status.state == "locked" for status in tracker.blocks(600))
    assert setup.shots.discards() == []


def test_other_threads_are_refused_while_tracking_and_served_in_a_hold(lab):
    setup, answers = lab(), []

    def ask():
        try:
            answers.append(setup.source.power())
        except BackendError as error:
            answers.append(str(error))

    tracker = setup.track()
    for action in (lambda: tracker.run(5), tracker.hold):
        action()
        (thread := threading.Thread(target=ask)).start()
        thread.join()
    assert "another thread" in answers[0]
    assert answers[1] == -30


def test_queries_do_not_wait_behind_writes_even_after_a_reconnect(lab):
    setup = lab()
    setup.track()
    for _ in range(2):
        handle = setup.source.visa_handle
        connection = handle.visalib.sessions[handle.session].interface
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert setup.source.timeout() == 2
        setup.backend.reconnect()


@given(st.lists(st.binary(min_size=1, max_size=30), max_size=4), st.integers(1, 20))
def test_the_server_splits_blocks_of_any_bytes_however_they_arrive(blocks, chunk):
    stream = b"".join(b'DATA "a",#2%02d%s*OPC?\n' % (len(block), block) for block in blocks)
    pieces = iter([stream[at : at + chunk] for at in range(0, len(stream), chunk)])
    wanted = [message for block in blocks for message in (('DATA "a"', block), ("*OPC?", b""))]
    assert list(_messages(pieces)) == wanted
