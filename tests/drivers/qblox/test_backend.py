"""The real driver, through Qblox's `Cluster` class, on the twin."""

import numpy as np
import pytest

from atm_drivers.qblox import connection
from atm_drivers.qblox.backend import QbloxBackend
from atm_drivers.qblox.config import Place
from atm_drivers.qblox.sequencers import ACQUISITION, sequence
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_tracker import BackendError, InputError, Tracker
from atm_tracker.backends.seam import Options

DRIVE = Place(2, 0)
ON_PLATEAU = {"controller.kind": "fixed", "sim.larmor": "17.9006 GHz", "sim.noise": []}
"""Then every other shot flips the spin, for as long as the carrier takes to get there."""


def share_of_ones(backend):
    return np.concatenate([block.outcome for block in backend.play(60)]).mean()


def is_quiet(twin):
    return not any(
        each.offset
        or each.markers
        or each.state == "RUNNING"
        or each.read_settings()
        or each.synced
        for each in twin.sequencers.values()
    )


SETUPS = {
    "baseband with a mixer, and a DC sensor": {
        "qblox.drive": {"module": "QCM", "output": 2, "lo": "18.1 GHz"},
        "qblox.sensor": {"input": 1},
    },
    "one QRM for both": {
        "loop.carrier": "300 MHz",
        "sim.larmor": "300.6 MHz",
        "qblox.drive": {"module": "QRM", "slot": 4, "sequencer": 3, "output": 1},
        "qblox.sensor.rotation": 130,
        "sim.sensor.phase_deg": -130,
    },
    "RF readout, and the second output": {
        "qblox.drive.output": 1,
        "qblox.sensor": {
            "module": "QRM-RF", "slot": 11, "lo": "5 GHz", "frequency": "5.1 GHz", "amplitude": 0.2
        },
        "qblox.set_lo": False,
    },
    "Elzerman, with blips that point down": {
        "readout.kind": "elzerman",
        "readout.window": ["0 us", "80 us"],
        "readout.filter": "8 us",
        "loop.shot_rate": "7 kHz",
        "backend.invert_readout": True,
        "sim.inverted_readout": True,
        "sim.sensor": {
            "kind": "elzerman", "high": "20 mV", "tunnel_out": "8 us", "tunnel_in": "80 us"
        },
    },
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_each_setup_steers_towards_the_qubit(dry, name):
    backend = dry(ON_PLATEAU | {"controller.gain": "5 kHz"} | SETUPS[name])
    last = backend.play(300)[-1]
    assert abs(backend.grid.to_hz(last.estimate[-1]) - last.larmor_hz[-1]) < 100e3
    backend.pause()
    assert is_quiet(backend.twin)


@pytest.mark.slow
def test_the_twin_honours_switch_threshold_sockets_and_lo(dry):
    backend = dry(ON_PLATEAU)
    cluster, normal = backend.twin.cluster, share_of_ones(backend)
    drive, sensor = cluster.module2.sequencer0, cluster.module4.sequencer0
    assert 0.35 < normal < 0.65
    for parameter, value in [
        (drive.marker_ovr_en, True),  # which closes the output switch
        (drive.connect_out0, "off"),
        (drive.mod_en_awg, False),
        (sensor.thresholded_acq_threshold, 2000.0),
        (sensor.thresholded_acq_rotation, 90.0),
        (sensor.connect_acq_I, "in1"),
        (sensor.nco_freq, 150e6),
    ]:
        before = parameter()
        parameter(value)
        assert share_of_ones(backend) < 0.15, parameter.name
        parameter(before)
    backend.sequencers.check_oscillators = lambda: None
    cluster.module2.out0_lo_freq(17.99e9)
    assert share_of_ones(backend) < 0.15


@pytest.mark.slow
def test_each_fault_is_named_leaves_no_drive_on_and_is_got_over(dry):
    backend = dry()
    twin, cluster = backend.twin, backend.twin.cluster
    drive, sensor = cluster.module2.sequencer0, cluster.module4.sequencer0
    text = backend.programs.drive.text

    def keep_bins():
        backend.play(8)
        real = sensor.delete_acquisition_data
        sensor.delete_acquisition_data = lambda _: setattr(sensor, "delete_acquisition_data", real)

    def invert_the_bit():
        bit = backend.programs.drive.registers["bit"]
        drive.sequence(sequence(text.replace(f"and {bit},1,", f"xor {bit},3,")))

    for fault, message in [
        (cluster.clear_router, "UNDERFLOW.*route of the LINQ id 146"),
        (cluster.module4.clear_router, "UNDERFLOW"),
        (keep_bins, "bin 0 of a block of 40 shots was filled 2 times"),
        (invert_the_bit, "mismatch after a block"),
        (lambda: sensor.sequence(sequence("stop\n")), "UNDERFLOW|does not exist|overdue"),
        (lambda: sensor.sync_en(False), "OVERFLOW.*sync_en"),
        (lambda: cluster.module2.out0_lo_freq(17.9e9), "module2.out0_lo_freq is 17.9 GHz"),
        (lambda: cluster.module6.sequencer4.sync_en(True), r"overdue.*module6.sequencer4.sync_en"),
    ]:
        fault()
        with pytest.raises(BackendError, match=message):
            backend.play(40)
        assert not any(each.offset or each.markers for each in twin.sequencers.values()), message
        cluster.module6.sequencer4.sync_en(False)
        backend.reconnect()
        backend.load(backend.controller)
        assert len(backend.play(8)) == 1


@pytest.mark.slow
def test_an_interrupt_in_mid_block_leaves_no_drive_on(dry, monkeypatch):
    backend = dry({"qblox.block": "10 s"})
    twin, sleep = backend.twin, backend.clock.sleep

    def interrupted(duration_s):
        if duration_s > 0.01:
            raise KeyboardInterrupt
        sleep(duration_s)

    monkeypatch.setattr(backend.clock, "sleep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        backend.play(5000)
    assert "SEQuencer0:STOP" in twin.commands and is_quiet(twin)


@pytest.mark.slow
def test_the_default_block_gives_95_percent_at_a_round_trip_of_4_ms(dry):
    backend = dry({"qblox.block": None, "loop.shot_rate": "200 Hz"})
    backend.play(1)
    first, second = backend.play(backend.block_shots + 1)
    assert len(first) / 200 / (second.time_s[0] - first.time_s[0]) > 0.96
    bursts = []
    backend.twin.spins[0].drive = lambda _, burst: bursts.append(burst.start_ns * 1e-9)
    stamps_s = backend.play(3)[0].time_s + backend.blocks._opened_s
    assert stamps_s == pytest.approx(bursts, abs=4.1e-3)


@pytest.fixture
def borrowed(lab, monkeypatch):
    """A cluster that the lab has opened, and a config that leaves its LO alone."""
    twin = ClusterTwin([config := lab({"qblox.set_lo": False})], Options(1))
    monkeypatch.setattr("atm_drivers.qblox.backend.Clock", lambda: twin.clock)
    yield twin, config
    twin.close()


@pytest.mark.slow
def test_a_labs_cluster_is_shared_between_its_runs_and_left_as_found(borrowed):
    twin, config = borrowed
    cluster = twin.cluster
    theirs, ours = cluster.module2.sequencer5, cluster.module2.sequencer0
    cluster.set_cmm_route(20, [theirs])
    ours.offset_awg_path0(0.25)
    routes = dict(twin.routes)
    twin.commands.clear()
    with Tracker(config, backend=QbloxBackend(config, cluster=cluster)) as tracker:
        for _ in range(2):
            assert tracker.retrack(600).state == "held"
            assert abs(tracker.status.carrier_hz - 17.9002e9) < 200e3
            assert is_quiet(twin) and (ours.offset_awg_path0(), ours.connect_out1()) == (0.25, "IQ")
            before = len(twin.commands)
            tracker.configure(kind="fixed", gain="3 kHz")
            assert len(twin.commands) == before
            ours.sequence(sequence("stop\n"))  # The lab's own run.
    writes = [command for command in twin.commands if "?" not in command]
    assert all("SEQuencer0:" in each or "ROUter:CONFiguation " in each for each in writes)
    assert routes.items() <= twin.routes.items() and cluster.is_valid(cluster)
    assert ACQUISITION in cluster.module4.sequencer0.get_acquisitions()


@pytest.mark.slow
def test_what_is_not_ours_to_change_is_refused_before_anything_plays(borrowed, monkeypatch):
    twin, config = borrowed
    cluster = twin.cluster

    def refused(error, message, keys=()):
        with pytest.raises(error, match=message):
            changed = config.replace(dict(keys))
            Tracker(changed, backend=QbloxBackend(changed, cluster=cluster))

    refused(
        InputError, "slot 6 holds a QCM, not a QCM-RF", {"qblox.drive.slot": 6, "qblox.gates": []}
    )
    refused(InputError, "slot 9 holds nothing", {"qblox.drive.slot": 9})
    refused(BackendError, "out0_lo_freq is 18 GHz.*set_lo", {"qblox.drive.lo": "17.8 GHz"})
    cluster.module4.sequencer2.sync_en(True)
    refused(BackendError, r"cluster.module4.sequencer2.sync_en\(False\)")
    twin.sequencers[DRIVE].state = "RUNNING"
    refused(BackendError, "module2.sequencer0 is running another program")
    monkeypatch.setattr(cluster._scpi, "_get_isa_versions", lambda *_: {"major": 1, "minor": 0})
    refused(InputError, "instruction set 1.0.*firmware 2.0.0")
    assert not any("START" in each or "STOP" in each for each in twin.commands)


@pytest.mark.slow
def test_it_connects_to_the_address_alone_and_anew_after_a_broken_exchange(lab, monkeypatch):
    config, twins, addresses = lab({"qblox.address": "127.0.0.1"}), [], []
    clock = ClusterTwin([config], Options(1))

    def opened(name, address):
        addresses.append(address)
        twins.append(twin := ClusterTwin([config], Options(1)) if twins else clock)
        twin.clock = clock.clock
        return twin.cluster

    monkeypatch.setattr("atm_drivers.qblox.backend.Clock", lambda: clock.clock)
    monkeypatch.setattr(connection, "Cluster", opened)
    with pytest.raises(InputError, match=r"qblox\.address: this is required"):
        QbloxBackend(lab())
    with Tracker(config.replace({"backend.retries": 1, "backend.retry_wait": "0 s"})) as tracker:
        tracker.run(32)
        twins[0].cluster._transport.get_module_transport(4)._is_closed = True
        assert tracker.run(500).state == "locked"
    assert addresses == ["ip://127.0.0.1"] * 2
    assert not any(twin.cluster.is_valid(twin.cluster) for twin in twins) and is_quiet(twins[1])
    for twin in twins:
        twin.close()
