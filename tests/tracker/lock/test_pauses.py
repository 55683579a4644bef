"""Time decides what a pause costs the lock, whether or not it was called a hold."""

from dataclasses import replace

import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_sim.backend import SteppedSimulator
from atm_tracker import Backend, Options, Tracker, load_config, load_run
from atm_tracker.lock import pause

QUIET = {"noise": [{"kind": "walk", "step": "50 Hz"}], "false_up": 0.05, "false_down": 0.15}
GONE = {"kind": "step", "amplitude": "3 MHz", "time": "0.6 s"}


def lab(sim=QUIET, seed=1, out=None, **table):
    qubit = SimulatedQubit(config := load_config({"sim": sim, **table}), seed)
    return Tracker(config, backend=qubit.backend(), out=out), qubit


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 3, 10])
@pytest.mark.parametrize("every", [20, 0])
def test_short_turns_stay_locked_and_checks_keep_their_share(tmp_path, shots, every):
    tracker, qubit = lab(out=tmp_path, lock={"check_every": every})
    with tracker:
        tracker.run(3000)
        ends = [(qubit.wait(4e-3), tracker.retrack(shots))[1] for _ in range(900 // shots)]
        tracker.run(3000)
    assert np.mean([status.last_shot_locked for status in ends]) > 0.99
    run = load_run(tmp_path)
    assert run.check[3000:3900].mean() == pytest.approx(0.065 * bool(every), abs=0.025)
    assert run.confirmed[3000:3900].all()


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 5])
@pytest.mark.parametrize(
    "trouble", [{"noise": [GONE]}, {"readout": [{"kind": "dead", "time": "0.6 s"}]}]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_trouble_shows_within_1000_shots_of_short_turns(tmp_path, shots, trouble, seed):
    tracker, qubit = lab(QUIET | trouble, seed, tmp_path)
    with tracker:
        tracker.run(5900)
        while qubit.now_s < 0.6:
            assert tracker.retrack(shots).last_shot_locked
            qubit.wait(2e-3)
        onset = tracker.status.shots
        while tracker.retrack(shots).last_shot_locked or tracker.forecast().noise:
            assert tracker.status.shots < onset + 1000
            qubit.wait(2e-3)
    assert not load_run(tmp_path).confirmed[onset:].any()


@pytest.mark.slow
@pytest.mark.parametrize("held", [True, False])
def test_the_evidence_that_a_pause_asks_for_grows_with_its_length(held):
    tracker, qubit = lab({"noise": [], "false_up": 0, "false_down": 0})
    needed = []
    with tracker:
        for pause_s in (0.1, 0.4, 5, 120):
            first = (tracker.retrack if held else tracker.run)(20_000).shots
            qubit.wait(pause_s)
            while not tracker.run(1).last_shot_locked:
                assert tracker.status.reason == "checking the lock"
            needed.append(tracker.status.shots - first)
    assert needed[0] == 1 < needed[1] < needed[2] < 20 < 30 < needed[3]


def test_fifty_shots_after_a_long_hold_show_the_lock_unless_the_qubit_has_gone():
    tracker, qubit = lab({"noise": [GONE | {"time": "101.5 s"}]})
    with tracker:
        tracker.run(3000)
        ends = [(qubit.wait(1), tracker.retrack(50))[1] for _ in range(101)]
    assert np.mean([status.last_shot_locked for status in ends[:-1]]) >= 0.97
    assert not ends[-1].last_shot_locked


@pytest.mark.parametrize("pause_s", [0, 0.01])
@pytest.mark.parametrize("seed", range(5))
def test_fifty_shots_show_that_the_qubit_has_left_in_a_short_hold_too(pause_s, seed):
    tracker, qubit = lab({"noise": [GONE]}, seed)
    with tracker:
        assert tracker.retrack(6000).last_shot_locked
        qubit.wait(pause_s)
        assert not tracker.retrack(50).last_shot_locked


def test_a_short_pause_costs_evidence_where_the_qubit_moves_far_in_it():
    tracker, qubit = lab({"noise": [{"kind": "walk", "step": "8 kHz"}]})
    with tracker:
        assert tracker.retrack(20_000).last_shot_locked
        qubit.wait(0.15)  # 310 kHz rms, or 4 S
        assert not tracker.retrack(5).last_shot_locked


@pytest.mark.slow
@pytest.mark.parametrize("last_of_its_block", [False, True])
def test_a_hung_read_is_a_pause(tmp_path, last_of_its_block):
    config = load_config({"sim": {"noise": [GONE]}})
    qubit = SimulatedQubit(config, 1)

    class Hanging(SteppedSimulator):
        evenly_spaced = False

        def read(self):
            qubit.wait(6 * (qubit.shots == 3000))
            return super().read()

    with Tracker(config, backend=Hanging(config, Options(), qubit), out=tmp_path) as tracker:
        assert tracker.run(2990).state == "locked"
        assert tracker.run(10 if last_of_its_block else 20).state == "searching"
        tracker.run(100)
    run = load_run(tmp_path)
    assert run.locked[2999] and not run.locked[3000:].any()
    assert [event.shot for event in run.events if event.message == "checking the lock"][-1] == 3000


def test_a_back_end_that_is_always_slow_locks():
    config = load_config({"sim": {"noise": []}})
    qubit = SimulatedQubit(config, 1)

    class Slow(SteppedSimulator):
        evenly_spaced = False

        def now_s(self):
            return 2.0 * qubit.shots

        next_shot_s = now_s

    with Tracker(config, backend=Slow(config, Options(), qubit)) as tracker:
        assert tracker.run(600).state == "locked"
        assert tracker.run(100).interruptions == 0


def test_the_host_times_a_hold_where_the_back_ends_clock_stands_still(monkeypatch):
    simulator = SimulatedQubit(seed=1).backend()

    class Counting(Backend):
        grid, load = simulator.grid, staticmethod(simulator.load)

        def run(self, *arguments):
            block, state = simulator.run(*arguments)
            return replace(block, larmor_hz=None), state

    with Tracker(backend=Counting()) as tracker:
        assert tracker.retrack(2000).last_shot_locked
        for name in ("_FREE_S", "NEW_PROOF_S"):
            monkeypatch.setattr(pause, name, 1e-9)
        monkeypatch.setattr(pause.Pace, "pause_s", lambda _, wait_s, in_run: wait_s * (not in_run))
        assert not tracker.retrack(1).last_shot_locked
