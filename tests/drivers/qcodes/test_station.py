"""Opening instruments from a Station YAML. Every address that is tried is a twin's."""

import subprocess
import sys

import pytest
from qcodes.instrument import Instrument

from atm_tracker import BackendError, InputError, Tracker

pytestmark = pytest.mark.slow


def pointed_at(setup):
    """Replacements that give each instrument of the shipped Station its twin's address."""
    return [
        (
            f"TCPIP0::{name}.invalid::inst0::INSTR\n    init:\n",
            f'{server.address}\n    init:\n      visalib: "@py"\n      terminator: "\\n"\n',
        )
        for name, server in setup.backend.servers.items()
    ]


def test_the_real_back_end_opens_a_station_tracks_and_closes_it(lab, station, configure, capsys):
    setup = lab()
    with Tracker(configure(station(*pointed_at(setup)))) as tracker:
        setup.backend.wiring.compute_responses()
        assert any(status.state == "locked" for status in tracker.blocks(600))
        assert Instrument.exist("awg")
    assert not Instrument.exist("awg")
    assert not setup.twins["awg"].running
    assert capsys.readouterr().out == ""


def test_instruments_that_are_open_are_used_by_name_and_stay_open(lab, configure):
    setup = lab()
    names = {"awg": setup.awg.name, "readout": setup.dmm.name}
    config = configure({"qcodes": names | {"carrier": f"{setup.source.name}.frequency"}})
    with Tracker(config) as tracker:
        setup.backend.wiring.compute_responses()
        tracker.run(5)
    assert setup.source.frequency() == pytest.approx(18e9, abs=1e6)


def test_a_dry_run_leaves_an_open_instrument_of_the_same_name_alone(lab, station):
    real = Instrument("awg")
    try:
        lab(station(("  awg:\n", "  awg:\n    enable_forced_reconnect: true\n"))).track().run(5)
        assert Instrument.find_instrument("awg") is real
    finally:
        real.close()


def test_a_placeholder_address_is_refused_without_a_connection(configure, monkeypatch):
    monkeypatch.setattr("pyvisa.ResourceManager", lambda *_: pytest.fail("it tried to connect"))
    with pytest.raises(InputError, match="is a placeholder"):
        Tracker(configure())


def test_an_instrument_that_is_switched_off_fails_with_one_line(lab, station, cli, repo):
    setup = lab()
    path = station(*pointed_at(setup))["qcodes.station"]
    setup.backend.servers["source"].close()
    done = cli("run", repo / "configs" / "qcodes.toml", "--set", f"qcodes.station={path}")
    assert (done.code, done.out) == (1, "")
    assert "source could not be opened" in done.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("keys", "replacement", "message"),
    [
        ({"qcodes.awg": "agw"}, None, "no instrument 'agw'. Did you mean 'awg'"),
        ({"qcodes.carrier": "source.frequncy"}, None, "Did you mean 'frequency'"),
        ({"qcodes.channels": [1, 5]}, None, "which has 4"),
        ({"readout": {"kind": "elzerman", "threshold": 1}}, None, "needs a window"),
        ({}, ("instruments:", "instruments: ["), "not valid YAML"),
        ({}, ("instruments:", "devices:"), "needs a table named `instruments`"),
        ({}, ("    type: qcodes.instrument_drivers.K", "    kind: K"), "dmm needs a type"),
        ({}, ("qcodes.instrument_drivers.Keysight", "mylab"), "has no twin"),
        ({}, ("    address: TCPIP0::dmm.invalid::inst0::INSTR\n", ""), "dmm needs an address"),
        ({}, ("TCPIP0::dmm", "TPCIP0::dmm"), "dmm: the address .* is wrong"),
        ({"qcodes.gate_channels": [5]}, None, "gate_channels: .* which has 4"),
        ({}, ("-30", "99"), "source could not be opened: 99 is invalid"),
        ({}, ("power:", "powr:"), "source could not be opened: .*powr"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_open(configure, station, keys, replacement, message):
    config = configure(keys | station(*filter(None, [replacement])))
    with pytest.raises(InputError, match=message):
        Tracker(config, dry_run=True)
    assert not [name for name in Instrument._all_instruments if "_twin" in name]


@pytest.mark.parametrize(
    ("keys", "replacement", "message"),
    [
        ({}, ("IQ_state: {initial_value: true", "IQ_state: {initial_value: false"), "IQ_state is"),
        ({"qcodes.sample_rate": "2 GHz"}, None, "FREQuency is 1.2E.9 after .* out of range"),
        ({"readout.sample_period": "10 us"}, None, "shorter than the aperture"),
    ],
)
def test_a_setting_that_does_not_hold_stops_the_run(configure, station, keys, replacement, message):
    with pytest.raises(BackendError, match=message):
        Tracker(configure(keys | station(*filter(None, [replacement]))), dry_run=True)


def test_without_qcodes_the_config_and_the_readout_work_and_the_rest_names_the_extra(repo):
    script = f"""
import sys
sys.modules["qcodes"] = sys.modules["pyvisa"] = None
import atm_drivers.readout
from atm_tracker import InputError, Tracker
try:
    Tracker({str(repo / "configs" / "qcodes.toml")!r}, dry_run=True)
except InputError as error:
    print(error)
from atm_drivers.qcodes import TrackerInstrument
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "[qcodes] extra" in done.stdout
    assert "[qcodes] extra" in done.stderr.splitlines()[-1]


def test_a_station_with_no_time_out_gets_a_finite_one_before_its_driver_asks(lab, station):
    assert lab(station(("timeout: 10 ", "timeout: null "))).awg.timeout() == 180
