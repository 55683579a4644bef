"""The troubles of docs/lock.md, with the check shots played by the compiled program on the twin."""

import numpy as np
import pytest

from atm_tracker import track

ONSET = 2500  # shots, at 10 kHz


@pytest.fixture
def troubled(shipped):
    def run(shots, **sim):
        poor = {"false_up": 0.05, "false_down": 0.15, "noise": [], "larmor": None}
        overrides = {f"sim__{key}": value for key, value in (poor | sim).items()}
        config = shipped(controller__kind="auto", zurich__twin_round_trip="0.1 ms", **overrides)
        return track(config, shots=shots, seed=1, dry_run=True)

    return run


def assert_flagged(run, cause):
    onset = np.searchsorted(run.time_s, ONSET / 10e3)
    assert run.locked[onset - 1000 : onset - 20].all()
    assert not run.locked[onset + 1000 :].any()
    assert not run.confirmed[onset:].any()
    assert [event.message for event in run.events if event.kind == "lock"][-1].startswith(cause)


def test_a_readout_that_turns_random_ends_the_lock(troubled):
    dead = {"kind": "dead", "time": f"{ONSET / 10e3} s"}
    assert_flagged(troubled(10_000, readout=[dead]), "poor readout")


@pytest.mark.parametrize(
    ("offset_hz", "cause"),
    [
        (300e3 * np.random.default_rng(0).integers(0, 2, 40_000), "a second line"),
        (500e3 * np.sin(2 * np.pi * 0.12 * np.arange(40_000)), "noise too fast to follow"),
    ],
)
def test_noise_that_no_carrier_can_follow_ends_the_lock(troubled, tmp_path, offset_hz, cause):
    np.save(tmp_path / "noise.npy", np.where(np.arange(40_000) < ONSET, 0, offset_hz))
    noise = {"kind": "trace", "file": str(tmp_path / "noise.npy"), "period": "100 us"}
    assert_flagged(troubled(13_000, noise=[noise]), cause)


def test_a_fade_ends_the_lock_before_the_contrast_is_gone(troubled):
    run = troubled(12_000, readout=[{"kind": "dead", "time": "0.2 s", "fade": "1 s"}])
    assert run.locked[1500:2000].all()
    assert (0.8 * (1.2 - run.time_s))[run.locked].min() > 0.15


def test_a_jump_onto_the_far_edge_ends_the_lock_until_the_qubit_is_found(troubled):
    run = troubled(5000, noise=[{"kind": "step", "amplitude": "-989 kHz", "time": "0.1 s"}])
    assert 0 < (run.locked & (np.abs(run.carrier_hz - run.larmor_hz) > 300e3)).sum() <= 1000
    assert run.locked[-500:].all()
