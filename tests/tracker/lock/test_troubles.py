"""The table of docs/lock.md: each trouble, how soon it ends the lock, and what is then said."""

import numpy as np
import pytest

from atm_tracker import InputError, Tracker, load_config, track

POOR = {"false_up": 0.05, "false_down": 0.15}
ONSET = 4000  # shots, at 10 kHz
KINDS = ["auto", "fixed", "binary-search", "bayes"]
FAST_TONE = {
    "kind": "tone",
    "amplitude": "500 kHz",
    "frequency": "1.2 kHz",
}  # the demo's, at 100 Hz


def troubled(shots, seed=1, kind="auto", **sim):
    return track({"controller": {"kind": kind}, "sim": POOR | sim}, shots=shots, seed=seed)


def said(run):
    return [event.message for event in run.events if event.kind == "lock"][-1]


def trace(tmp_path, offset_hz):
    """Noise that starts in mid-run."""
    np.save(tmp_path / "noise.npy", np.where(np.arange(len(offset_hz)) < ONSET, 0, offset_hz))
    return [{"kind": "trace", "file": str(tmp_path / "noise.npy"), "period": "100 us"}]


def assert_flagged(run, within):
    assert run.locked[ONSET - 2000 : ONSET].all()
    assert not run.locked[ONSET + within :].any()
    assert not run.confirmed[ONSET:].any()
    assert run.confirmed[800:1200].all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ones", [0.4, 0.5, 0.6])
def test_a_readout_that_turns_random_ends_the_lock(kind, ones):
    dead = [{"kind": "dead", "time": "0.4 s", "ones": ones}]
    run = troubled(12_000, round(10 * ones), kind, readout=dead)
    assert_flagged(run, 1000)
    assert said(run).startswith("poor readout")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("apart_hz", [300e3, 600e3])
def test_a_second_line_ends_the_lock(tmp_path, kind, apart_hz):
    lines = apart_hz * np.random.default_rng(0).integers(0, 2, 14_001)
    run = troubled(14_000, kind=kind, noise=trace(tmp_path, lines))
    assert_flagged(run, 1000)
    assert said(run).startswith("a second line")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:3])
def test_noise_that_is_too_fast_ends_the_lock(tmp_path, kind):
    tone = 500e3 * np.sin(2 * np.pi * 0.12 * np.arange(16_001))
    run = troubled(16_000, kind=kind, noise=trace(tmp_path, tone))
    assert_flagged(run, 1000)
    assert said(run).startswith("noise too fast to follow")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (FAST_TONE, "noise too fast to follow"),
        ({"kind": "white", "asd": "3 kHz/rtHz"}, "noise too fast to follow"),
        ({"kind": "line", "offset": "300 kHz"}, "a second line"),
        ({"kind": "line", "offset": "600 kHz"}, "a second line"),
    ],
)
def test_a_trouble_that_is_there_from_the_start_never_locks(noise, cause):
    run = troubled(20_000, noise=[noise])
    assert not run.locked.any()
    assert said(run).startswith(cause)


@pytest.mark.slow
@pytest.mark.parametrize("fade_s", [1, 5, 20])
def test_a_fade_is_warned_of_and_ends_the_lock_before_the_contrast_is_gone(fade_s):
    fading = [{"kind": "dead", "time": "2 s", "fade": f"{fade_s} s"}]
    run = troubled(25_000 + fade_s * 10_000, readout=fading)
    contrast = 0.8 * (1 - (run.time_s - 2) / fade_s)
    assert contrast[run.locked].min() > 0.15
    warning, loss = (e for e in run.events if e.kind == "warning"), np.argmin(run.locked[ONSET:])
    assert 20_000 < next(warning).shot < ONSET + loss


@pytest.mark.slow
@pytest.mark.parametrize("probes", ["mirrored", "paired", "single"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_jump_onto_the_far_edge_ends_the_lock(probes, kind):
    for seed, size in enumerate(["-1020 kHz", "-989 kHz", "-960 kHz", "989 kHz"]):
        jump = {"kind": "step", "amplitude": size, "time": "0.1 s"}
        table = {"loop": {"probes": probes}, "controller": {"kind": kind}}
        run = track(table | {"sim": POOR | {"noise": [jump]}}, shots=5000, seed=seed)
        assert (run.locked & (np.abs(run.carrier_hz - run.larmor_hz) > 300e3)).sum() <= 400
        assert run.locked[-500:].all()


@pytest.mark.slow
def test_when_the_readout_comes_back_it_relocks_where_it_last_had_evidence():
    changes = [{"kind": "dead", "time": "0.4 s"}, {"kind": "recovered", "time": "1.5 s"}]
    with Tracker(
        {"controller": {"gain": "9 kHz"}, "sim": POOR | {"readout": changes}}, seed=1
    ) as t:
        dead = t.run(14_000)
        assert dead.contrast < 0.25
        assert dead.carrier_hz == pytest.approx(18e9, abs=100e3)
        assert t.run(5000).state == "locked"


@pytest.mark.slow
@pytest.mark.parametrize(("false_up", "false_down"), [(0.375, 0.375), (0.05, 0.7), (0.7, 0.05)])
def test_a_contrast_of_a_quarter_locks_and_holds(false_up, false_down):
    walk = [{"kind": "walk", "step": "0.5 kHz"}]
    run = troubled(300_000, false_up=false_up, false_down=false_down, noise=walk)
    assert run.locked[15_000:].all()
    assert run.summary().contrast == pytest.approx(0.25, abs=0.02)


@pytest.mark.slow
def test_below_the_floor_the_message_names_the_contrast():
    run = troubled(30_000, false_up=0.05, false_down=0.83)
    assert not run.locked.any()
    assert said(run).startswith("poor readout: its contrast is 0.1")


@pytest.mark.parametrize(("drive", "width_hz"), [("0 dB", 73e3), ("10 dB", 137e3)])
def test_the_status_gives_the_readouts_errors_and_the_edges_width(drive, width_hz):
    with Tracker({"sim": POOR | {"drive_error": drive}}, seed=1) as tracker:
        assert tracker.run(100).contrast is None
        status = tracker.run(150_000)
    # About 5,000 far checks.
    assert (status.false_up, status.false_down) == pytest.approx((0.05, 0.15), abs=0.035)
    assert status.contrast == pytest.approx(0.8, abs=0.045)
    assert status.edge_width_hz == pytest.approx(width_hz, rel=0.2)


def test_a_key_sets_the_share_of_checks_or_turns_them_off():
    for every, share in ((10, 0.1), (50, 0.02), (0, 0)):
        run = track({"lock": {"check_every": every}, "controller": {"gain": "3 kHz"}}, seed=1)
        assert run.check[1000:].mean() == pytest.approx(share, rel=0.1)
        assert np.array_equal(run.played_hz != run.carrier_hz, run.check)
        assert run.locked[1000:].all()
    with pytest.raises(InputError, match=r"lock\.check_every: 2 must be from 4"):
        load_config({"lock": {"check_every": 2}})


def test_a_failed_search_gives_the_range_that_it_covered_and_the_key():
    table = {"lock": {"window": "110 MHz"}, "loop": {"band": ["17.995 GHz", "18.003 GHz"]}}
    run = track(table | {"sim": {"larmor": "18.1 GHz"}}, shots=1500, seed=1)
    assert "no resonance from 17.995 GHz to 18.003 GHz (loop.band cuts" in said(run)


def test_known_lines_are_searched_first():
    flips = [{"kind": "telegraph", "amplitude": "100 MHz", "rate": "0.3 Hz"}]
    table = {"loop": {"band": ["17.8 GHz", "18.2 GHz"]}, "sim": POOR | {"noise": flips}}
    run = track(table | {"lock": {"lines": ["100 MHz"]}}, shots=200_000, seed=1)
    assert run.summary().losses >= 3
    assert run.locked.mean() > 0.95
    with pytest.raises(InputError, match=r"lock\.lines: 200 MHz must fit into loop\.band"):
        track({"lock": {"lines": ["200 MHz"]}})


def test_an_edge_that_dephasing_has_widened_still_locks():
    run = track({"sim": {"t2": "20 us"}}, shots=30_000, seed=0)
    assert run.locked[8000:].all()
