"""The real driver and the real SDK, against the gateway on loopback."""

import numpy as np
import pytest

from atm_tracker.base.errors import InputError

pytestmark = pytest.mark.slow


def column(tracker, name):
    return np.concatenate([getattr(block, name) for block in tracker.blocks_seen if len(block)])


def test_shots_follow_each_other_at_the_shot_rate_with_no_pause(dry_run):
    tracker = dry_run(loop__shot_rate="1 kHz")
    tracker.run(4500)  # The job's leave to play has to be renewed several times.
    periods_s = np.diff(column(tracker, "time_s"))[-3500:]
    assert np.median(periods_s) == pytest.approx(1e-3, abs=4.1e-9)
    assert np.ptp(periods_s) < 1e-6
    assert tracker.backend.instrument.clock.twin.gateway.calls["AddToQueue"] == 1


def test_the_lower_sideband_of_a_second_mixer_and_a_coarse_grid(dry_run):
    tracker = dry_run(opx__lo="36 GHz", opx__sideband="lower", loop__resolution="250 Hz")
    assert tracker.run(1500).state == "locked"
    assert tracker.status.carrier_hz == pytest.approx(column(tracker, "larmor_hz")[-1], abs=80e3)


@pytest.mark.parametrize(
    "overrides",
    [
        {
            "readout": {"kind": "elzerman", "threshold": 1e-3, "sample_period": "10 us"}
            | {"window": ["0 us", "50 us"]},
            "sim__sensor": {"kind": "elzerman", "high": "2 mV"}
            | {"tunnel_out": "5 us", "tunnel_in": "100 us"},
            "sim__inverted_readout": inverted,
            "backend__invert_readout": inverted,
        }
        for inverted in (False, True)
    ]
    + [
        {
            "readout": {"kind": "blockade", "threshold": 1.2e-3, "sample_period": "10 us"}
            | {"reference": ["0 us", "20 us"], "window": ["20 us", "50 us"]},
            "sim__sensor": {"low": "5 mV", "high": "7 mV", "lead": "20 us"},
        }
    ],
)
def test_the_built_in_readouts_hold_the_lock(dry_run, overrides):
    assert dry_run(**overrides).run(1500).state == "locked"


def test_a_search_finds_the_qubit_after_a_jump_in_the_same_job(dry_run):
    tracker = dry_run(sim__noise=[{"kind": "step", "amplitude": "2.5 MHz", "time": "0.8 s"}])
    assert tracker.run(9000).state == "locked"
    assert "lost" in [event.data.get("state") for event in tracker.events]
    assert tracker.status.carrier_hz == pytest.approx(18.0027e9, abs=80e3)
    jobs = tracker.backend.instrument.clock.twin.cluster.jobs
    assert [len(job.cables.larmor_hz["qubit"]) for job in jobs.values()] == [9000]


def test_a_full_job_is_followed_by_a_new_one_with_no_shot_lost(dry_run, monkeypatch):
    monkeypatch.setattr("atm_drivers.twins.opx.backend._JOB_SHOTS", 700)
    tracker = dry_run()
    assert tracker.run(2000).state == "locked"
    jobs = tracker.backend.instrument.clock.twin.cluster.jobs.values()
    assert [len(job.cables.larmor_hz["qubit"]) for job in jobs] == [700, 700, 600]
    assert (np.diff(column(tracker, "time_s")) > 99e-6).all()
    assert sum("new job" in event.message for event in tracker.events) == 2


def test_a_hold_frees_the_queue_and_resume_goes_on(dry_run, generation):
    tracker = dry_run(opx__twin=generation)
    twin = tracker.backend.instrument.clock.twin
    tracker.run(1000)
    tracker.step(10**6)
    tracker.hold()
    (job,) = twin.cluster.jobs.values()
    assert not job.active
    assert len(job.cables.larmor_hz["qubit"]) == tracker.status.shots
    twin.wait(0.03)
    tracker.resume()
    assert tracker.run(1500).state == "locked"


def test_another_rule_gets_a_new_job(dry_run):
    tracker = dry_run()
    tracker.run(600)
    tracker.configure(gain="3 kHz")
    tracker.run(300)
    assert np.abs(np.diff(column(tracker, "estimate")[-200:])).max() == 3000


def test_a_rate_that_only_the_time_stamps_show_to_be_too_high_is_refused(dry_run):
    with pytest.raises(InputError, match=r"loop.shot_rate: 11.1 kHz is too high.* 9\d\.\d+ us"):
        dry_run(loop__shot_rate="11.1 kHz").run(100)
