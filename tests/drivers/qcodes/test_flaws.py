"""Instruments that leak, lag, refuse and remember."""

import numpy as np
import pytest
from scipy.linalg import expm

from atm_drivers.qcodes import QcodesBackend
from atm_drivers.twins.qcodes.instruments import Keysight34465a
from atm_drivers.twins.qcodes.scpi import Server
from atm_tracker import BackendError, InputError

pytestmark = pytest.mark.slow

PERFECT = {"sim.false_up": 0.0, "sim.false_down": 0.0, "sim.sensor.noise": "0 V"}


def logged_plays(setup):
    """The frequency that each trigger really met at the source."""
    wiring, met_hz = setup.backend.wiring, []
    play = wiring.play
    wiring.play = lambda *what: (met_hz.append(wiring.source_hz()), play(*what))
    return met_hz


def test_the_twin_s_leakage_flips_as_the_bloch_equations_do(lab):
    keys = {"qcodes.twin.leakage": "-55 dB", "loop.shot_rate": "250 Hz", "sim.t2": "50 us"}
    wiring = lab(keys).backend.wiring
    wiring.qubit.last_larmor_hz = 18e9
    rabi, detuning, decay = 2e6 * np.pi * 10 ** (-55 / 20), 2 * np.pi * 22e3, 1 / 50e-6
    bloch = np.array([[-decay, -detuning, 0], [detuning, -decay, -rabi], [0, rabi, 0]])
    wanted = (1 - expm(bloch * 3.97e-3)[2, 2]) / 2
    assert wiring._flipped_by_leakage(18e9 - 22e3) == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize(("intermediate", "leaks"), [("0 Hz", True), ("20 MHz", False)])
def test_a_source_in_the_band_flips_the_spin_and_is_warned_of_once(lab, intermediate, leaks):
    setup = lab(PERFECT | {"qcodes.intermediate": intermediate, "qcodes.twin.leakage": "-35 dB"})
    tracker = setup.track()
    tracker.run(1)
    stored = setup.twins["awg"].waveforms
    for name, content in stored.items():  # no drive to speak of
        stored[name] = (np.frombuffer(content, "<u2") & 0xC000 | 8192).astype("<u2").tobytes()
    tracker.run(30)
    assert setup.shots.column("outcome")[1:].any() == leaks
    assert sum("qcodes.intermediate" in each for each in setup.shots.warnings()) == leaks


def test_a_source_that_ends_inside_the_band_is_refused_before_any_shot(lab):
    setup = lab({"qcodes.twin.source_limit": "17.985 GHz"})
    met_hz = logged_plays(setup)
    with pytest.raises(BackendError, match=r"set 17990000000 Hz.*Data out of range.*SGU100A"):
        setup.track()
    assert not met_hz


def test_every_shot_waits_for_a_slow_source(lab):
    setup = lab({"qcodes.twin.source_lag": "8 ms"})
    met_hz = logged_plays(setup)
    setup.track().run(70)
    played_hz = setup.backend.grid.to_hz(setup.shots.column("carrier"))
    assert len(set(met_hz)) > 1
    assert np.array_equal(np.add(met_hz, 20e6), played_hz)


@pytest.mark.parametrize("opc_waits", [True, False])
def test_a_slow_clock_is_waited_for_both_ways(lab, opc_waits):
    setup = lab({"qcodes.twin.clock_lag": "3 ms"})
    twin = setup.twins["awg"]
    if not opc_waits:
        execute = twin.execute
        twin.execute = lambda header, *rest: "1" if header == "*OPC?" else execute(header, *rest)
    (tracker := setup.track()).run(1)
    assert float(twin.settings["SOUR1:FREQ"]) == 100e6
    tracker.hold()
    assert float(twin.settings["SOUR1:FREQ"]) == 1.2e9


def test_a_setting_that_is_right_is_not_sent_again(lab, monkeypatch):
    setup, sent, exchange = lab(), [], Server.exchange
    setup.awg.clock_freq(100e6)
    setup.awg.clock_freq()
    monkeypatch.setattr(Server, "exchange", lambda *each: (sent.append(each[2]), exchange(*each)))
    setup.track().retrack(1)
    assert [each for each in sent if "RMODe TRIG" in each]
    assert not [each for each in sent if "SOURce1:FREQuency " in each]


def test_outputs_that_go_off_with_each_new_waveform_are_switched_on_again(lab):
    setup = lab()
    setup.twins["awg"].assignment_ends_output = True
    setup.track().run(10)
    assert setup.shots.warnings() == []


def test_a_trigger_that_the_multimeter_kept_costs_no_shot(lab):
    setup = lab()
    (tracker := setup.track()).run(2)
    setup.twins["dmm"].early_trigger = True
    tracker.run(2)
    assert (setup.twins["dmm"].early_trigger, setup.shots.warnings()) == (False, [])


def test_iq_that_is_switched_off_during_a_run_stops_it(lab, monkeypatch):
    monkeypatch.setattr("atm_drivers.qcodes.backend._CHECK_SOURCE_S", 0)
    setup = lab({"backend.retries": 0})
    (tracker := setup.track()).run(2)
    setup.twins["source"].settings["IQ:STAT"] = "0"
    with pytest.raises(BackendError, match="IQ_state is off"):
        tracker.run(2)


def test_a_multimeter_with_no_sample_timer_is_refused_by_name(lab, monkeypatch):
    start = Keysight34465a.__init__

    def older(twin, wiring):
        start(twin, wiring)
        twin.settings["*IDN"] = twin.settings["*IDN"].replace("34465A", "34461A")

    monkeypatch.setattr(Keysight34465a, "__init__", older)
    with pytest.raises(InputError, match="is a 34461A, which has no sample timer"):
        lab({"qcodes": {}})


def test_a_reading_that_the_marker_does_not_time_misses_the_spin_and_is_warned_of(lab):
    plain = {"readout": {"kind": "blockade", "threshold": 0.25}, "sim.sensor.lead": "0 s"}
    setup = lab(PERFECT | plain | {"qcodes.readout": "dmm.volt"})
    setup.track().run(40)
    assert not setup.shots.column("outcome").any()
    assert "the marker does not time it" in setup.shots.warnings()[0]


@pytest.mark.parametrize("model", ["5014", "5208"])
@pytest.mark.parametrize("gate_marker", [True, False])
def test_only_the_gate_marker_lets_the_probe_through_an_rf_switch(
    lab, station, awg_model, model, gate_marker
):
    keys = {"qcodes.twin.rf_switch": True, "qcodes.lead_in": "5 us"}
    setup = lab(PERFECT | keys | station(*awg_model(model)) | {"qcodes.gate_marker": gate_marker})
    setup.track().run(30)
    assert setup.shots.column("outcome").any() == gate_marker
    twin = setup.twins["awg"]
    real, markers = twin.decode(next(iter(twin.waveforms.values())))
    assert not real[:501].any()
    assert np.flatnonzero(markers & 2).tolist() == list(range(1, 3501)) * gate_marker
    assert np.flatnonzero(markers & 1).tolist() == list(range(3501, 3701))


def test_the_first_shot_after_each_hold_can_be_discarded(lab):
    setup = lab({"qcodes.discard_first": True})
    met_hz, tracker = logged_plays(setup), setup.track()
    tracker.retrack(5)
    tracker.retrack(5)
    assert (len(met_hz), tracker.status.shots) == (12, 10)


@pytest.mark.parametrize("mishap", ["no reply", "unread"])
def test_over_vxi11_a_lost_or_unread_reply_costs_one_shot_at_most(lab, station, mishap):
    setup = lab(station(vxi11=True))
    assert setup.awg.visa_handle.read_termination is None  # as the driver opens a real one
    (tracker := setup.track()).run(3)
    if mishap == "no reply":
        setup.dmm.timeout(0.5)
        setup.twins["awg"].settings["SOUR1:MARK1:VOLT:HIGH"] = "0.1"
        take = setup.backend._take

        def mended():
            setup.twins["awg"].settings["SOUR1:MARK1:VOLT:HIGH"] = "2"
            setup.dmm.timeout(5)
            take()

        setup.backend._take = mended
    else:
        setup.awg.write("*IDN?")
    tracker.run(3)
    assert len(setup.shots.discards()) == (mishap == "no reply")


def test_an_unknown_source_gets_10_ms_unless_the_config_says_otherwise(lab, configure):
    setup = lab()
    frequency = setup.dmm.add_parameter("lo", set_cmd=None, unit="Hz")
    parts = {"awg": setup.awg, "carrier": frequency, "readout": setup.dmm}
    unset = QcodesBackend(configure({"qcodes": {"intermediate": "20 MHz"}}), **parts)
    assert (unset.rack.carrier.settle_s, "qcodes.settle" in unset.warnings[0]) == (10e-3, True)
    assert QcodesBackend(configure({"qcodes.settle": "1 ms"}), **parts).warnings == []
