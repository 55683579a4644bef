"""The driver on an instrument that lags, and that other programs have used."""

import numpy as np
import pytest
from zhinst.toolkit import Session

from atm_drivers.twins.zurich.backend import backend_on
from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.twins.zurich.signal_path import FROM_TABLE, SignalPath
from atm_drivers.zurich import instrument as instrument_module
from atm_drivers.zurich import result_logger
from atm_drivers.zurich.config import ZurichSection
from atm_drivers.zurich.instrument import Instrument
from atm_drivers.zurich.plan import make_plan
from atm_tracker import BackendError, InputError, Options, Tracker

LOGGER = "qachannels/0/readout/result"
QA = {"zurich__readout": "qa"}


@pytest.fixture(autouse=True)
def no_patience(monkeypatch):
    """The twin's lags count reads, so no wait needs the wall clock."""
    monkeypatch.setattr(result_logger, "_PATIENCE_S", 0)
    monkeypatch.setattr(instrument_module, "_READ_BACK_PATIENCE_S", 0)
    monkeypatch.setattr("atm_drivers.zurich.nodes._SETTLE_TIMEOUT_S", 0)


def server_with(config, values):
    server = DataServer(config, Options(1))
    server.values.update(values)
    return server


def instrument_on(config, server):
    return Instrument(Session.from_existing_connection(server), server.serial, make_plan(config))


@pytest.fixture
def uploaded(program_for):
    def upload(config):
        server = server_with(config, {})
        instrument = instrument_on(config, server)
        instrument.upload(program_for(config), instrument.settings())
        return instrument, server

    return upload


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("hdawg", {"system/clocks/sampleclock/freq": 2e9}, "or change zurich.sample_clock"),
        ("hdawg", {"system/awg/oscillatorcontrol": 0}, "oscillatorcontrol is 0.*set it yourself"),
        ("hdawg", {"system/awg/channelgrouping": 1}, "channelgrouping is 1"),
        (
            "shfqc",
            {"sgchannels/1/output/on": 1, "sgchannels/1/output/rflfpath": 1},
            "channel 1 is on and shares its synthesizer, at 1 GHz",
        ),
    ],
)
def test_a_setting_that_others_depend_on_is_never_changed(shipped, name, values, message):
    config = shipped(name)
    server = server_with(config, values)
    before = dict(server.values)
    with pytest.raises(BackendError, match=message):
        instrument_on(config, server).settings()
    assert server.values == before


def test_a_value_that_the_instrument_does_not_take_is_an_error(shipped):
    config = shipped(zurich__range_dbm=10)
    server = server_with(config, {})
    write = server._write
    server._write = lambda path, value: write(path, min(value, 5) if "range" in path else value)
    with pytest.raises(BackendError, match="output/range was set to 10, but is 5"):
        Tracker(config, backend=backend_on(config, server))
    assert server.values["sgchannels/0/output/on"] == 0


def test_the_device_type_and_its_options_are_checked(shipped):
    with pytest.raises(InputError, match="it says SHFSG4, but dev1234 is SHFQC"):
        backend_on(shipped(), server_with(shipped("shfqc"), {}))
    config = shipped("shfqc", zurich__channel=4)
    with pytest.raises(InputError, match=r"zurich\.channel: 4 must be below 4"):
        backend_on(config, server_with(config, {"features/options": "QC4CH\nLRT"}))


def test_the_channels_of_an_shfsg4_do_not_share_synthesizers(shipped):
    config = shipped()
    server = server_with(config, {"sgchannels/1/output/on": 1, "sgchannels/1/output/rflfpath": 1})
    assert instrument_on(config, server).settings()["synthesizers/0/centerfreq"] == 4.6e9


@pytest.mark.slow
def test_a_higher_hdawg_core_steers_its_own_oscillator(shipped, on_twin):
    tracker = on_twin(shipped("hdawg", zurich__channel=2, zurich__options=["ME", "MF"]))
    assert tracker.run(800).state == "locked"
    values = tracker.server.values
    assert values["sines/4/oscselect"] == values["sines/5/oscselect"] == 8
    assert [n for n in range(16) if values[f"oscs/{n}/freqawg"]] == [8]


LEFT_BY_LABONE_Q = [
    ("hdawg", {}, ["awgs/0/synchronization/enable", "awgs/1/synchronization/enable"]),
    ("shfsg", {}, ["sgchannels/0/pipeliner/mode"]),
    ("shfqc", QA, ["qachannels/0/pipeliner/mode"]),
    ("shfsg", {"zurich__options": ["RTR"]}, ["sgchannels/0/outputrouter/enable"]),
    ("hdawg", {"zurich__options": ["PC"]}, ["sigouts/1/precompensation/enable"]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "overrides", "paths"), LEFT_BY_LABONE_Q)
def test_what_labone_q_leaves_on_in_a_hold_is_switched_off_on_our_channel(
    shipped, on_twin, name, overrides, paths
):
    tracker = on_twin(shipped(name, **overrides))
    tracker.retrack(600)
    server = tracker.server
    server.set([(f"/dev1234/{path}", 1) for path in paths])
    assert tracker.run(800).state == "locked"
    assert [server.values[path] for path in paths] == [0, 1][: len(paths)]
    assert tracker.seen.messages("Set up anew")
    assert not tracker.seen.messages("failed")
    assert "pipeliner" not in server.values["raw/error/json/errors"]


@pytest.mark.parametrize(("name", "overrides", "paths"), LEFT_BY_LABONE_Q[-2:])
def test_output_processing_that_is_on_at_the_start_is_refused_or_kept(
    shipped, name, overrides, paths
):
    config = shipped(name, **overrides)
    server = server_with(config, {paths[0]: 1})
    with pytest.raises(BackendError, match=f"{paths[0]} is on.*keep_output_processing"):
        instrument_on(config, server).settings()
    kept = config.replace({"zurich.keep_output_processing": True})
    assert instrument_on(kept, server).settings()[paths[0]] == 1


@pytest.mark.slow
def test_another_tables_oscillator_and_gains_are_not_inherited(shipped, on_twin):
    tracker = on_twin(shipped())
    left = {"sines/0/oscselect": 3, "awg/outputs/0/gains/1": 0.2}
    tracker.server.values |= {f"{FROM_TABLE}sgchannels/0/{path}": v for path, v in left.items()}
    assert tracker.run(800).state == "locked"


@pytest.mark.slow
def test_the_gate_marker_is_routed_and_does_not_mute_the_probe(shipped, program_for):
    config = shipped("hdawg", zurich__channel=1, zurich__gate_marker=True)
    settings = instrument_on(config, server_with(config, {})).settings()
    assert [settings.get(f"triggers/out/{n}/source") for n in range(1, 5)] == [None, 0, 1, None]
    config = shipped(zurich__gate_marker=True, zurich__options=["PLUS"])
    server = server_with(config, {"sgchannels/0/output/muting/enable": 1})
    instrument = instrument_on(config, server)
    instrument.upload(program_for(config), instrument.settings())
    assert server.values["sgchannels/0/marker/source"] == 1
    assert SignalPath.read(config.section(ZurichSection), server.values).i_gain == 2


@pytest.mark.slow
def test_a_late_logger_and_someone_elses_hold_off_errors_are_no_fault(shipped, on_twin):
    tracker = on_twin(shipped("shfqc", **QA))
    tracker.server.firmware.logger_lag_reads = 2
    tracker.server.values[f"{LOGGER}/error/count"] = 7
    assert tracker.run(800).state == "locked"
    assert not tracker.seen.messages("failed")


def test_the_logger_delivers_once_and_names_missed_readouts(shipped, uploaded):
    instrument, server = uploaded(shipped("shfqc", **QA))
    instrument.prepare([0] * 16, 3)
    with pytest.raises(BackendError, match="missed readouts"):
        instrument.logged()
    server.values |= {f"{LOGGER}/enable": 0, f"{LOGGER}/data/0/wave": np.array([1, 0, 1])}
    (logged,) = [x for _ in range(6) if (x := instrument.poll().logged) is not None]
    assert logged.tolist() == [1, 0, 1]
    server.values[f"{LOGGER}/error/count"] = 1
    with pytest.raises(BackendError, match="triggered while it was still busy"):
        instrument.poll()


def test_qa_readout_refuses_multistate_discrimination(shipped):
    config = shipped("shfqc", **QA)
    server = server_with(config, {"qachannels/0/readout/multistate/enable": 1})
    with pytest.raises(BackendError, match=r"multistate/enable is 1.*affects your readout"):
        instrument_on(config, server).settings()


def test_an_inspecting_poll_is_one_round_trip_with_no_program_in_it(shipped, uploaded):
    instrument, server = uploaded(shipped())
    instrument.set_register(2, 77)
    server.values["sgchannels/0/output/range"] = 5
    del server.values["sgchannels/0/awg/sequencer/program"]
    before_s = server.now_s()
    reading = instrument.poll(inspect=True)
    assert server.now_s() - before_s == pytest.approx(server.round_trip_s)
    assert (reading.registers[2], reading.changed) == (77, ["sgchannels/0/output/range"])


@pytest.mark.slow
def test_an_hdawg_oscillator_that_is_elsewhere_is_a_fault(shipped, uploaded):
    config = shipped("hdawg", zurich__channel=1, zurich__options=["MF"])
    instrument, server = uploaded(config)
    server.values["oscs/4/freqawg"] = float(np.float32(make_plan(config).oscillator_hz(5000)))
    instrument.confirm_frequency(5000)
    with pytest.raises(BackendError, match="oscs/4/freqawg shows"):
        instrument.confirm_frequency(5100)
    trusting = config.replace({"zurich.read_back_frequency": False})
    instrument_on(trusting, server).confirm_frequency(5100)


@pytest.mark.slow
def test_the_diagnosis_tells_why_a_sequencer_does_not_start(shipped, uploaded):
    instrument, server = uploaded(shipped("hdawg"))
    server.set([(f"/dev1234/awgs/{n}/synchronization/enable", 1) for n in (0, 1)])
    instrument.start()
    assert instrument.diagnosis().endswith("with other channels, and answered 1 to start")
    server.set("/dev1234/awgs/0/pipeliner/mode", 1)
    instrument.start()
    assert "not ready, and answered 0" in instrument.diagnosis()
    assert "while its pipeliner is on" in instrument.diagnosis()
    del server.nodes["raw/error/json/errors"]
    assert instrument.diagnosis().endswith("answered 0 to start")


@pytest.mark.parametrize(
    ("server_has", "warning"),
    [({"labone": "25.10.1.4"}, "zhinst-core==25.10.*"), ({"status_flags": 16}, "the firmware")],
)
def test_an_open_instrument_of_another_version_gets_one_warning(shipped, server_has, warning):
    server = server_with(shipped(), {})
    assert instrument_on(shipped(), server).take_warnings() == []
    vars(server).update(server_has)
    instrument = instrument_on(shipped(), server)
    (found,) = instrument.take_warnings()
    assert warning in found
    assert instrument.take_warnings() == []


def test_the_twin_can_stall_and_lose_its_host(shipped):
    server = server_with(shipped(), {})
    server.stall(0.0015, 0.025)
    for _ in range(4):
        server.get("/dev1234/sgchannels/0/busy")
    assert server.now_s() == pytest.approx(0.029)
    server.disconnect()
    with pytest.raises(RuntimeError, match="Connection invalid"):
        server.set("/dev1234/sgchannels/0/output/on", 1)
