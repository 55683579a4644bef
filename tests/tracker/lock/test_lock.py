import numpy as np
import pytest

from atm_sim.backend import SteppedSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import (
    BackendError,
    InputError,
    Options,
    ShotDiscarded,
    Tracker,
    load_config,
    load_run,
    track,
)

POOR = {"false_up": 0.05, "false_down": 0.15}
FIXED = {"gain": "9 kHz"}


def states(run):
    return [event.data["state"] for event in run.events if event.kind == "lock"]


def jump(size_hz):
    return [{"kind": "step", "amplitude": f"{size_hz} Hz", "time": "0.1 s"}]


class Faulty(SteppedSimulator):
    """The simulator, with `spoil(shot, bit)` between the readout and the loop."""

    def __init__(self, config, spoil):
        super().__init__(config, Options(), SimulatedQubit(config, 0))
        self.spoil, self.reconnects = spoil, 0

    def read(self):
        return self.spoil(self.clock.periods, super().read())

    def reconnect(self):
        self.reconnects += 1


def spoiled(spoil, shots=4000, **table):
    config = load_config({"controller": FIXED, "backend": {"retry_wait": "0 s"}} | table)
    return track(config, shots=shots, backend=Faulty(config, spoil))


@pytest.mark.slow
@pytest.mark.parametrize("probes", ["mirrored", "single"])
@pytest.mark.parametrize("kind", ["fixed", "binary-search", "auto"])
def test_any_jump_within_5_mhz_is_flagged_in_200_shots_and_recovered_in_2000(probes, kind):
    for seed, size_hz in enumerate([*np.linspace(-5e6, 5e6, 12), -1.1e6, -1e6, 0.95e6, 1.05e6]):
        table = {"loop": {"probes": probes}, "controller": {"kind": kind}}
        run = track(table | {"sim": POOR | {"noise": jump(size_hz)}}, shots=3500, seed=seed)
        error_hz = np.abs(run.carrier_hz - run.larmor_hz)
        back = 1000 + np.argmax(error_hz[1000:] < 50e3)
        assert run.locked[900:1000].all()
        # To a single probe, the far edge gives the very outcomes of a lock.
        blind = probes == "single" and size_hz == -1e6
        assert blind or run.locked[1000:back].sum() <= 200
        assert run.locked[3000:].all()
        assert np.median(error_hz[3000:]) < 30e3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("probes", "controller", "readout"),
    [("mirrored", {}, POOR), ("single", FIXED, POOR), ("mirrored", {"gain": "36.5 kHz"}, {})],
)
def test_there_is_no_false_loss_in_a_hundred_million_shots(probes, controller, readout):
    table = {"loop": {"probes": probes}, "controller": controller}
    with Tracker(
        table
        | {
            "sim": readout
            | {"noise": [{"kind": "tone", "amplitude": "50 kHz", "frequency": "1 Hz"}]}
        },
        seed=1,
    ) as tracker:
        status = tracker.run(10**8)
    assert (status.state, status.interruptions) == ("locked", 0)


@pytest.mark.parametrize("gain", ["36 kHz", "73 kHz", "300 kHz"])
@pytest.mark.parametrize("larmor", ["18 GHz", "18.00003 GHz", "17.99997 GHz"])
def test_a_carrier_that_hops_across_the_edge_stays_locked(gain, larmor):
    run = track({"controller": {"gain": gain}, "sim": {"larmor": larmor}}, shots=50_000, seed=1)
    assert run.locked[1000:].all()


def test_a_loss_is_confirmed_then_searched_for_and_each_change_is_an_event():
    run = track({"sim": {"noise": jump(3e6)}}, shots=4000, seed=1)
    assert states(run)[-5:] == ["locked", "lost", "searching", "searching", "locked"]
    changes = np.flatnonzero(np.diff(run.locked)) + 1
    told = [event.shot for event in run.events if event.data["state"] in ("locked", "lost")]
    assert told == list(changes)


@pytest.mark.slow
@pytest.mark.parametrize("probes", ["mirrored", "single"])
@pytest.mark.parametrize(
    ("fault", "remedy", "cause"),
    [
        ("inverted_readout", "invert_readout", "readout is likely inverted"),
        ("swapped_sideband", "swap_sideband", "sideband is likely swapped"),
    ],
)
def test_a_wrong_sign_never_locks_and_names_its_cause(probes, fault, remedy, cause):
    table = {"loop": {"probes": probes}, "controller": {"gain": "500 Hz"}}
    sim, backend = {"sim": POOR | {fault: True}}, {"backend": {remedy: True}}
    for wrong in (sim, backend):
        run = track(table | wrong, shots=30_000, seed=1)
        assert not run.locked.any()
        assert cause in run.events[-1].message
    assert track(table | sim | backend, shots=2000, seed=1).locked[-1]


@pytest.mark.slow
@pytest.mark.parametrize("probes", ["mirrored", "single"])
@pytest.mark.parametrize("stuck", [0, 1])
def test_a_readout_that_sticks_loses_the_lock_for_good(probes, stuck):
    run = spoiled(lambda shot, bit: stuck if shot > 1000 else bit, loop={"probes": probes})
    assert run.locked[999]
    assert not run.locked[1200:].any()
    assert "stuck" in run.events[-1].message


@pytest.mark.slow
def test_a_readout_that_ignores_the_qubit_never_locks():
    assert not track(
        {"sim": {"false_up": 0.5, "false_down": 0.5}}, shots=100_000, seed=1
    ).locked.any()


@pytest.mark.slow
def test_verifying_now_and_then_exposes_a_readout_that_turns_to_noise():
    coin = np.random.default_rng(0).integers(0, 2, 5000).tolist()
    run = spoiled(
        lambda shot, bit: coin[shot] if shot > 1500 else bit, lock={"verify_every": "0.1 s"}
    )
    assert run.locked[1400:1500].all()
    assert not run.locked[2600:].any()


def test_a_carrier_at_the_edge_of_the_band_is_not_locked():
    band = {"band": ["17.998 GHz", "18.0001 GHz"]}
    run = track({"loop": band, "sim": {"noise": jump(1.3e5)}}, shots=5000, seed=1)
    assert run.locked[999]
    assert not run.locked[1200:].any()
    assert 17.998e9 <= run.carrier_hz.min() < run.carrier_hz.max() <= 18.0001e9
    assert "edge of the band" in run.events[-1].message


def test_the_search_acquires_at_the_start_and_keeps_trying_within_its_window():
    assert track({"sim": {"larmor": "17.991 GHz"}}, shots=2000, seed=1).locked[-1]
    run = track({"sim": {"larmor": "18.03 GHz", "noise": jump(-25e6)}}, shots=4000, seed=1)
    assert "no resonance within 10 MHz" in run.events[1].message
    assert np.abs(run.carrier_hz - 18e9).max() <= 10e6
    assert run.locked[-1]


@pytest.mark.slow
def test_a_back_end_error_leads_to_a_fault_and_a_recovery_with_no_shot_lost():
    def spoil(shot, bit):
        if shot in (1000, 1001):
            raise OSError("cable")
        return bit

    run = spoiled(spoil)
    assert states(run)[-6:] == ["fault", "searching", "fault", "searching", "searching", "locked"]
    assert np.array_equal(run.shot, np.arange(4000))


def test_the_retries_are_bounded_and_the_record_says_that_the_run_failed(tmp_path):
    config = load_config({"backend": {"retries": 3, "retry_wait": "1 ms"}})
    backend = Faulty(config, lambda shot, bit: 0.7 if shot > 500 else bit)
    with pytest.raises(BackendError, match=r"gave up after 3 retries.* gave 0\.7"):
        track(config, shots=2000, backend=backend, out=tmp_path / "out")
    run = load_run(tmp_path / "out")
    assert (backend.reconnects, len(run), run.info.status) == (3, 500, "failed")


def test_a_dry_run_never_drives_a_back_end_that_was_passed_in():
    config = load_config({})
    with pytest.raises(InputError, match="has no twin"):
        track(config, backend=Faulty(config, None), dry_run=True)


def test_a_discarded_shot_is_repeated_and_noted():
    def spoil(shot, bit):
        if shot == 1000:
            raise ShotDiscarded("time-out")
        return bit

    run = spoiled(spoil)
    assert run.locked[500:].all()
    assert [event.message for event in run.events if event.kind == "warning"] == [
        "A shot was discarded: time-out"
    ]
    assert set(np.abs(np.diff(run.carrier_hz))[~run.check[:-1]][500:]) == {9000}


def test_a_held_tracker_plays_nothing_and_says_how_it_ended():
    with Tracker({"controller": FIXED}, seed=1) as tracker:
        assert tracker.retrack(500).state == "held"
        assert tracker.status.last_shot_locked
        assert tracker.step() == 0


def test_a_refused_command_changes_nothing():
    with Tracker({"controller": FIXED}, seed=1) as tracker:
        before = tracker.run(500)
        for command in (
            lambda: tracker.set_carrier(19e9),
            lambda: tracker.set_carrier(float("nan")),
            lambda: tracker.configure(gain="5 mHz"),
            lambda: tracker.configure(max_gain="5 kHz"),
            lambda: tracker.configure(kind="custom", file="rule.py"),
        ):
            with pytest.raises(InputError):
                command()
        assert tracker.status == before
        assert tracker.run(500).gain_hz == 9000
