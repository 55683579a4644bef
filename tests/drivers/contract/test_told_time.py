"""A user's program that tells the time, on each twin. The programs are the benchmark's."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from qm import qua

from atm_drivers.opx import QuaTracker
from atm_drivers.sequencer.following import FollowingBackend
from atm_drivers.zurich import ZurichFollower
from atm_tracker import BackendError, InputError, Tracker, load_config, track
from atm_tracker.control.build import build_controller

pytestmark = pytest.mark.slow

REPO = Path(__file__).parents[3]
own = SimpleNamespace(**runpy.run_path(str(REPO / "benchmarks/told_time.py")))
PERIOD_S = 1 / 7140


def warnings(run):
    return [event.message for event in run.events if event.kind == "warning"]


@pytest.mark.parametrize("family", own.FAMILIES)
def test_the_gates_follow_the_tone_through_uneven_waits_and_the_host_replays_it(family):
    played = own.FAMILIES[family](3000, seed=1)
    run, (time_s, probe_hz) = played.run, played.probes.T
    assert (len(run), len(played.gates), warnings(run)) == (3000, 9 * 3000, [])
    # The benchmark holds long runs to 7 kHz. So few shots scatter by 0.25 kHz.
    assert played.rms_hz() <= own.TARGET_HZ + 2 * 250
    assert run.locked[own.LEARNING :].all()
    assert run.played_hz == pytest.approx(probe_hz, abs=1e-3, rel=0)
    assert np.ptp(run.time_s - time_s) < 1.1 * PERIOD_S < np.std(np.diff(time_s)) / 5


@pytest.mark.parametrize(("family", "told"), [("OPX", lambda cycles: 0), ("Zurich", "0")])
def test_time_that_is_not_told_is_measured_and_still_in_the_stamps(family, told):
    played = own.FAMILIES[family](1100, seed=1, told=told)
    (advice,) = re.findall(r"Tell ([\d.]+) ms more for each", " ".join(warnings(played.run)))
    assert float(advice) == pytest.approx(9 * np.mean(own.WAITS_US) / 1e3, rel=0.05)
    # On Zurich the host sees a word of three shots at a time, and spreads what is missing.
    assert np.ptp(played.run.time_s - played.probes[:, 0]) < (1e-9 if family == "OPX" else 0.04)


@pytest.mark.parametrize(
    ("family", "told", "words"),
    [
        ("OPX", lambda cycles: 0 - cycles, "negative or over 1,073,741,823 cycles"),
        ("OPX", lambda cycles: cycles + 2**30, "negative or over 1,073,741,823 cycles"),
        ("Zurich", "0 - delay", "a negative time"),
        ("Zurich", "delay + 8000000", "more than 254 shot periods in all, which is 35.6 ms"),
    ],
)
def test_an_impossible_time_is_a_fault_that_names_the_shot(family, told, words):
    with pytest.raises(BackendError, match=f"before tracking shot 2, .*{words}"):
        own.FAMILIES[family](20, seed=1, told=told)


def test_a_caller_who_takes_few_shots_at_a_time_gets_their_state():
    config, chance = load_config({"controller": {"tones": ["50 Hz"]}}), np.random.default_rng(0)
    outcome, idle = chance.integers(0, 2, 30).astype(np.uint8), chance.integers(0, 50, 30)

    class AllAtOnce(FollowingBackend):
        def load(self, controller):
            pass

        def _fetch(self, shots):
            self._arrived(outcome, np.cumsum(idle + 1) * 1e-4, idle=idle)
            return False

    controller, backend = build_controller(config, config.grid()), AllAtOnce()
    state = start = controller.start(1000_000)
    for done in (10, 20, 30):
        _, state = backend.run(controller, state, 10)
        expected = controller.trace(start, outcome[:done], idle[:done]).state
        assert np.array_equal(state.private, expected.private)


def test_qua_refuses_what_cannot_be_a_time_or_be_replayed():
    lab = runpy.run_path(str(REPO / "configs/opx_lab.py"))["config"]
    tracker = QuaTracker(load_config(REPO / "configs/opx.toml", {"controller.kind": "fixed"}), lab)
    with qua.program(), pytest.raises(InputError, match=r"declare\(timed=True\)"):
        tracker.declare().advance(100)
    with qua.program():
        macro = tracker.declare(timed=True)
        for cycles in (-1, 2**30, 1e-3, "4 us", qua.declare(qua.fixed)):
            with pytest.raises(
                InputError, match=r"cycles from 0 to 1,073,741,823, which is 4\.29 s"
            ):
                macro.advance(cycles)
        macro.advance(np.int64(100))
        macro.probe()
        with pytest.raises(InputError, match=r"between a probe\(\) and its update"):
            macro.advance(100)


@pytest.fixture
def zurich():
    config = own.device("shfsg", 1)
    with Tracker(config, dry_run=True, seed=1) as first:

        def follow(experiment, changes=None, timed=True):
            follower = ZurichFollower(first.backend, experiment, timed=timed)
            return track(config.replace(changes or {}), backend=follower, shots=10**9)

        yield follow


def test_the_host_keeps_up_with_a_burst_of_timed_seqc_shots_after_a_wait(zurich):
    run = zurich(
        "playZero(40000000); atm_advance(40000000); repeat (400) { atm_tune(); atm_shot(); } "
        "atm_end();"
    )
    # Each shot retunes for 1 us, which the stamps have in whole periods.
    assert (len(run), round(np.ptp(run.time_s) / PERIOD_S)) == (400, 399 + 3)


@pytest.mark.parametrize(
    ("changes", "timed", "words"),
    [
        ({}, False, "needs timed=True"),
        ({"loop.shot_rate": "1 kHz"}, True, r"1 kHz must be the back end's, 7\.14 kHz"),
        ({"controller.tones": ["50 Hz", "150 Hz"]}, True, "It fits with 1 of controller.tones"),
    ],
)
def test_seqc_that_cannot_tell_the_time_is_refused(zurich, changes, timed, words):
    with pytest.raises(InputError, match=words):
        zurich("repeat (9) { atm_advance(8000); atm_shot(); } atm_end();", changes, timed)


def test_a_users_variables_count_in_what_would_fit(zurich):
    experiment = """var sum = 0;
        repeat (9) { atm_advance(8000); atm_tune(); atm_shot(); sum += atm_carrier; }
        playZero(sum & 1024); atm_end();"""
    with pytest.raises(InputError, match=r"It fits with lock\.check_every = 0"):
        zurich(experiment)
    assert len(zurich(experiment, {"lock.check_every": 0})) == 9


def test_compile_writes_the_timed_seqc_that_passed_the_check(cli, tmp_path):
    tones = 'controller.tones=["50 Hz"]'
    result = cli("compile", REPO / "configs/shfqc.toml", "--set", tones, "--out", "out")
    assert (result.code, "left out" in result.err) == (0, False)
    for kind in ("timed", "followed_timed"):
        piece = (tmp_path / f"out/{kind}_shot.seqc").read_text()
        assert "void atm_advance(" in piece
        assert (tmp_path / f"out/{kind}_example.seqc").read_text().startswith(piece)


def test_a_wrong_count_of_the_time_does_not_pass_the_check(zurich, monkeypatch):
    monkeypatch.setattr("atm_drivers.zurich.check.EXAMPLE_SAMPLES", 51_200)
    with pytest.raises(InputError, match="differs from the Python rule"):
        zurich("atm_end();")
