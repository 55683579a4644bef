"""Instruments that someone else has set up, and gets back."""

import math

import numpy as np
import pytest
import pyvisa

from atm_drivers.qcodes import QcodesBackend
from atm_tracker import BackendError

pytestmark = pytest.mark.slow


def play_on(awg, *channels):
    awg.send_waveform_to_list(np.zeros(300), np.zeros(300), np.zeros(300), "mine")
    for channel in channels:
        awg.write(f'SOURce{channel}:WAVeform "mine";:OUTPut{channel}:STATe 1')
    awg.run()


def test_another_channel_that_is_on_is_never_mistimed_or_stopped(lab):
    setup = lab()
    play_on(setup.awg, 3)
    before = dict(setup.twins["awg"].settings)
    with pytest.raises(BackendError, match=r"channel 3 on.*1\.2E.9 to .*gate_channels = \[3\]"):
        setup.track()
    assert (setup.twins["awg"].settings, setup.twins["awg"].running) == (before, True)


def test_one_that_is_switched_on_in_a_hold_is_refused_too(lab):
    setup = lab({"backend.retries": 0})
    (tracker := setup.track()).retrack(2)
    play_on(setup.awg, 4)
    with pytest.raises(BackendError, match="channel 4 on"):
        tracker.retrack(2)
    assert float(setup.twins["awg"].settings["SOUR1:FREQ"]) == 1.2e9


@pytest.mark.parametrize("listed", [True, False])
def test_it_plays_along_if_it_is_listed_or_with_a_warning_if_nothing_changes(lab, listed):
    setup = lab({"qcodes.gate_channels": [3]} if listed else {})
    if not listed:
        setup.awg.write("AWGControl:RMODe TRIG;:SOURce1:FREQuency 1E+8")
    play_on(setup.awg, 3)
    setup.track().run(2)
    assert setup.twins["awg"].settings["OUTP3:STAT"] == "1"
    assert any("channel 3" in each for each in setup.shots.warnings()) != listed


@pytest.mark.parametrize("vxi11", [False, True])
def test_a_running_sequence_and_the_frequency_come_back_after_each_loan(lab, station, vxi11):
    setup = lab(station(vxi11=vxi11))
    play_on(setup.awg, 1, 2)
    setup.awg.run_mode("SEQ")  # in which the twin does not say what its channels hold
    setup.source.frequency(17.5e9)

    def found():
        return setup.awg.run_mode(), setup.awg.get_state(), setup.source.frequency()

    tracker = setup.track()
    assert found() == ("SEQ", "Running", 17.5e9)
    setup.source.frequency(17.6e9)
    tracker.retrack(5)
    assert found() == ("SEQ", "Running", 17.6e9)
    assert setup.twins["awg"].settings["SOUR1:WAV"] == '"mine"'
    tracker.run(5)
    with setup.backend._resources.pop_all():  # The drivers outlive the tracker.
        tracker.close()
        assert found() == ("SEQ", "Running", 17.6e9)


def test_an_awg5208_gets_its_sequence_back_and_an_empty_channel_stays_empty(
    lab, station, awg_model
):
    setup = lab(station(*awg_model("5208")))
    setup.awg.ch1.setSequenceTrack("rabi, 2", 2)
    setup.awg.write("OUTPut1:STATe 1;:AWGControl:RUN")
    setup.track().retrack(5)
    assert (setup.awg.ch1.assigned_asset(), setup.awg.ch2.assigned_asset()) == ("rabi, 2,2", "N/A")
    assert (setup.awg.run_state(), setup.awg.sample_rate()) == ("Running", 2.5e9)


def test_a_waveform_that_is_gone_is_named_and_the_rest_still_comes_back(lab):
    setup = lab()
    play_on(setup.awg, 1)
    (tracker := setup.track()).run(2)
    del setup.twins["awg"].waveforms["mine"]
    tracker.hold()
    assert (tracker.status.state, "no waveform mine" in tracker.status.reason) == ("fault", True)
    assert (setup.awg.clock_freq(), setup.awg.get_state()) == (1.2e9, "Idle")


def test_a_second_program_is_locked_out_while_tracking_and_let_in_in_a_hold(lab, station):
    setup = lab(station(vxi11=True) | {"backend.retries": 0})
    (tracker := setup.track()).run(2)
    with pyvisa.ResourceManager("@py").open_resource(setup.backend.servers["dmm"].address) as other:
        with pytest.raises(pyvisa.VisaIOError):
            other.write("*RST")
        tracker.hold()
        other.lock_excl()
        with pytest.raises(BackendError, match="locked by another program"):
            tracker.run(2)


def test_an_endless_time_out_is_finite_while_tracking(lab):
    setup = lab()
    setup.dmm.timeout(None)
    (tracker := setup.track()).run(1)
    assert setup.dmm.visa_handle.timeout == 180_000
    tracker.hold()
    assert math.isinf(setup.dmm.visa_handle.timeout)


def test_a_lab_s_own_step_can_come_before_the_multimeter_is_armed(lab):
    setup, calls = lab(), []
    parts = {"awg": setup.awg, "carrier": setup.source.frequency, "readout": setup.dmm}
    tracker = setup.track(QcodesBackend(setup.config, **parts, arm=lambda: calls.append(1)))
    setup.backend.wiring.compute_responses()
    assert tracker.run(3).shots == len(calls)
