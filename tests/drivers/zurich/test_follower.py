"""A user's own SeqC on the twin, with the host following its tracking shots."""

import numpy as np
import pytest

from atm_drivers.zurich import ZurichFollower
from atm_tracker import BackendError, InputError, Tracker, load_run

pytestmark = pytest.mark.slow

AWG = "sgchannels/0/awg"
EXPERIMENT = """
wave drive = gauss(512, 0.5, 256, 64);
assignWaveIndex(1, 2, drive, 1, 2, zeros(512), {index});
playZero(ATM_REST);
repeat ({rounds}) {{
  atm_tune();
  executeTableEntry({index});
  playZero({wait});
  atm_shot();
}}
{end}
"""


@pytest.fixture
def following(shipped, on_twin, tmp_path):
    """Lock and hold, and then make a second tracker that follows an experiment."""
    trackers = []

    def start(name="shfsg", rounds=1500, wait=197_440, end="atm_end();", start=None, **overrides):
        config = shipped(name, **{"lock__check_every": 20} | overrides)
        first = on_twin(config.replace({"loop.shot_rate": "10 kHz"}))
        status, index = first.retrack(1000), 2 * first.backend.plan.shifts
        text = EXPERIMENT.format(rounds=rounds, wait=wait, end=end, index=index)
        entries = [{"index": index, "waveform": {"index": index}}]
        follower = ZurichFollower(first.backend, text, entries=entries, start=start)
        config = config.replace({"loop.carrier": f"{status.carrier_hz} Hz"})
        trackers.append(Tracker(config, backend=follower, out=tmp_path / "run"))
        return first, trackers[-1]

    yield start
    for tracker in trackers:
        tracker.close()


@pytest.mark.parametrize(("name", "wait"), [("shfsg", 197_440), ("hdawg", 237_440)])
def test_a_users_program_is_recorded_whole_and_the_tracker_goes_on_after_it(
    following, tmp_path, name, wait
):
    first, tracker = following(name, wait=wait, controller__kind="auto")
    status = tracker.run(10**6)
    tracker.close()
    run = load_run(tmp_path / "run")
    assert (status.shots, len(run.time_s), status.state) == (1500, 1500, "locked")
    assert run.check.any()
    assert np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[run.locked] ** 2)) < 50e3
    # Its tracking shots come at half the config's rate, and the stamps follow to within a word.
    assert run.time_s[-1] - run.time_s[0] == pytest.approx(1500 * 200e-6, abs=60 * 200e-6)
    assert (np.diff(run.time_s) > 0).all()
    first.set_carrier(status.carrier_hz)
    assert first.run(1000).state == "locked"


def test_a_loss_is_announced_while_the_users_program_plays_on(following):
    first, tracker = following(rounds=10**6)
    assert tracker.run(800).state == "locked"
    qubit = first.server.wiring.qubit
    shoot = qubit.shoot
    qubit.shoot = lambda probe, carrier_hz, time_s: shoot(probe, carrier_hz + 20e6, time_s)
    assert tracker.run(800).state == "lost"
    assert first.server.values[f"{AWG}/enable"] == 1
    tracker.close()
    assert first.server.values[f"{AWG}/enable"] == 0


@pytest.mark.parametrize("laps", [1.2, 2.1])
def test_outcomes_that_the_host_missed_are_a_fault(following, laps):
    first, tracker = following(rounds=10**6)
    tracker.run(300)
    first.server.stall(0, laps * 377 * 200e-6)
    with pytest.raises(BackendError, match="outcomes were overwritten"):
        tracker.run(2000)


def warnings_of(tracker, folder):
    tracker.close()
    return " ".join(event.message for event in load_run(folder).events if event.kind == "warning")


def test_a_program_without_atm_end_loses_only_its_last_word(following, tmp_path):
    _, tracker = following(rounds=100, end="")
    assert tracker.run(10**6).shots == 87
    assert tracker.backend.ended
    assert "no atm_end(), so its last few shots are lost" in warnings_of(tracker, tmp_path / "run")


@pytest.mark.parametrize(("rate", "warned"), [("5 kHz", False), ("8 kHz", True)])
def test_tones_are_followed_and_a_wrong_shot_rate_is_told(following, tmp_path, rate, warned):
    _, tracker = following(controller__tones=["50 Hz"], loop__shot_rate=rate, rounds=2000)
    assert tracker.run(10**6).state == "locked"
    assert ("predicted at wrong frequencies" in warnings_of(tracker, tmp_path / "run")) == warned


def test_a_program_that_the_user_starts_is_not_stopped(following):
    first, tracker = following(
        rounds=10**6, start=lambda: first.server.set(f"/dev1234/{AWG}/enable", 1)
    )
    tracker.run(400)
    tracker.close()
    assert first.server.values[f"{AWG}/enable"] == 1


def test_a_program_that_never_starts_is_given_up(following):
    _, tracker = following(start=lambda: None)
    with pytest.raises(BackendError, match="has not started after 10 s"):
        tracker.run(100)


def test_mistakes_are_named(following, shipped, on_twin):
    with pytest.raises(InputError, match=r"experiment, line 11: the vendor's compiler .*atm_stop"):
        following(end="atm_stop();")
    tracker = on_twin(shipped())
    follower = ZurichFollower(tracker.backend, "atm_end();", entries=[{"index": 1}])
    with pytest.raises(InputError, match=r"entries: each index, \[1\], must be 2 or more"):
        Tracker(tracker.config, backend=follower)
    with pytest.raises(InputError, match="backend: str must be a ZurichBackend"):
        ZurichFollower("dev1234")
