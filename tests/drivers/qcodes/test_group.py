import numpy as np
import pytest
from qcodes.parameters import ManualParameter

from atm_drivers.qcodes import TrackerInstrument
from atm_tracker import InputError, Service, TrackerGroup, load_config, load_run

pytestmark = pytest.mark.slow


def at(gigahertz):
    band = [f"{gigahertz + side * 0.01:.3f} GHz" for side in (-1, 1)]
    carrier = f"{gigahertz} GHz"
    return {"loop": {"carrier": carrier, "band": band}, "sim": {"larmor": carrier}}


@pytest.fixture
def two(configure):
    entries = [{"name": "Q1"}, {"name": "Q2", **at(18.12)}]
    return lambda keys=(): configure({"qubits": entries} | dict(keys))


def twin(group, name):
    return group["Q1"].backend.servers[name].instrument


def test_two_qubits_lock_in_turns_on_one_rack_and_give_it_back(two, tmp_path):
    config = two({"loop.shot_rate": "1 kHz"})  # so that 500 shots take more than one turn
    with TrackerGroup(config, dry_run=True, seed=1, out=tmp_path / "run") as group:
        awg, source = twin(group, "awg"), twin(group, "source")
        awg.settings["AWGC:RMOD"], awg.running = "CONT", True
        before = [dict(each.settings) for each in (awg, source)]
        for _ in group.rounds(500):
            assert awg.settings["AWGC:RMOD"] == "TRIG"  # The user's pulses stay off between turns.
        group["Q1"].hold()
        assert awg.settings["AWGC:RMOD"] == "TRIG"
        group["Q2"].hold()
        assert awg.running
        for key in ("AWGC:RMOD", "TRIG:SOUR", "SOUR1:WAV", "OUTP1:STAT"):
            assert awg.settings[key] == before[0].get(key, "0")
        assert float(source.settings["SOUR:FREQ"]) == float(before[1]["SOUR:FREQ"])
    runs = [load_run(tmp_path / "run" / name) for name in group]
    for run, larmor_hz in zip(runs, (18e9, 18.12e9), strict=True):
        assert len(run) == 500 and run.locked[-1]
        assert abs(run.carrier_hz[-1] - larmor_hz) < 150e3
    assert runs[1].time_s[0] < runs[0].time_s[-1]
    assert np.diff(np.sort(np.concatenate([run.time_s for run in runs]))).min() > 30e-6


def test_a_qubit_on_other_channels_never_triggers_the_first_ones_probe(two, station):
    levels = ("      ch1.m1.low", "      ch3.m1.high: {initial_value: 2}\n      ch1.m1.low")
    config = two({"qubits.Q2.qcodes.channels": [3, 4]} | station(levels))
    with TrackerGroup(config, dry_run=True, seed=1) as group:
        awg, seen = twin(group, "awg"), set()
        play = awg._play
        awg._play = lambda: (
            seen.add(tuple(n for n in (1, 2, 3, 4) if awg.settings.get(f"OUTP{n}:STAT") == "1")),
            play(),
        )
        for _ in range(2):
            assert [each.shots % 20 for each in group.run(20).values()] == [0, 0]
    assert seen == {(1, 2), (3, 4)}


def test_a_qubit_whose_readout_fails_gives_up_its_turn(two):
    with TrackerGroup(two({"backend.retries": 0}), dry_run=True, seed=1) as group:
        group["Q1"].backend.rack.sensor.fetch = lambda: 1 / 0
        assert group.step()["Q1"] == 0
        assert group.status["Q1"].state != "fault" and group.status["Q2"].shots > 0
        for _ in range(9):
            group.step({"Q1": lambda: None})
        assert "10 shots in a row failed" in group.faults()
        assert group["Q2"].run(400).state == "locked"


def test_half_a_pair_of_channels_cannot_be_shared(two):
    with pytest.raises(InputError, match=r"Q1 and Q2: qcodes.channels: channel 2 of awg is used"):
        two({"qubits.Q2.qcodes.channels": [2, 3]})


@pytest.mark.parametrize("served", [False, True])
def test_the_instrument_has_a_channel_for_each_qubit(served, request):
    entries = [{"name": "Q1"}, {"name": "2nd dot", **at(18.12)}]
    ports = dict.fromkeys(("publish", "control"), "tcp://127.0.0.1:*")
    config = load_config({"qubits": entries, "stream": ports})
    source = {"config": config, "seed": 1}
    if served:
        service = Service(config, seed=1).__enter__()
        request.addfinalizer(service.__exit__)
        source = {"address": service.control_address, "timeout_s": 20}
    tracker = TrackerInstrument("several", **source)
    request.addfinalizer(tracker.close)
    drive = ManualParameter("drive", unit="Hz")
    with pytest.raises(InputError, match=r"several.Q1.push_to"):
        tracker.push_to(drive)
    tracker.q2nd_dot.push_to(drive, -20e6)
    found = tracker.retrack()
    assert found == pytest.approx({"Q1": 18e9, "2nd dot": 18.12e9}, abs=200e3)
    assert drive() == found["2nd dot"] - 20e6
    assert tracker.channels.lock_state() == ("held", "held")
    shots = tracker.channels.shots()
    assert tracker.Q1.retrack() == tracker.Q1.frequency()
    assert tracker.qubits["2nd dot"].shots() == shots[1] and tracker.Q1.shots() > shots[0]
    snapshot = tracker.snapshot(update=True)["submodules"]["q2nd_dot"]
    assert snapshot["parameters"]["frequency"]["value"] == found["2nd dot"]
