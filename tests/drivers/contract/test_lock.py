"""The lock, and the troubles of docs/lock.md."""

import numpy as np
import pytest

from atm_tracker import calibrate, load_config, track

pytestmark = pytest.mark.slow
POOR = {"sim.false_up": 0.05, "sim.false_down": 0.15, "controller.kind": "auto"}
SHOTS_S = 1e-4


def rms_error_hz(run, which):
    return np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[which] ** 2))


def test_the_shipped_config_locks_and_stays_within_40_khz(steered, repo):
    """Nothing is changed in it, so the QCoDeS drivers talk to their twins over VISA."""
    run = track(load_config(repo / "configs" / steered.shipped), shots=2000, seed=1, dry_run=True)
    assert (first := np.argmax(run.locked)) < 500
    assert len(run) == 2000 and run.locked[first:].all()
    assert rms_error_hz(run, slice(first, None)) < 40e3
    assert [event.message for event in run.events if "dry run" in event.message] == []


def test_real_time_rules_hold_the_lock_as_well_as_on_the_simulator(instrument, make_case):
    """The noise is one tone, so that it is the same whenever each run starts."""
    assert instrument.promised("real-time rules") == "yes"
    tone = {"kind": "tone", "amplitude": "50 kHz", "frequency": "12 Hz"}
    keys = {"controller.kind": "auto", "sim.noise": [tone]}
    tracker, plain = instrument.start(keys), make_case("Simulator").track(50_000, keys)
    tracker.run(5000)
    if instrument.steerable:
        tracker.configure(kind="binary-search")
        assert tracker.run(300).state == "locked"
    run, steady = tracker.finish(), slice(800, 5000)
    assert run.locked[steady].all() and (np.diff(run.time_s) > 0).all()
    assert 0.03 < run.check[steady].mean() < 0.08
    # The error forgets itself in about 20 shots, so 4,200 give its rms to 5 %.
    expected_hz = rms_error_hz(plain, slice(800, None))
    assert rms_error_hz(run, steady) == pytest.approx(expected_hz, rel=0.2)


SIGNS = {
    "sim.swapped_sideband": "backend.swap_sideband",
    "sim.inverted_readout": "backend.invert_readout",
}


@pytest.mark.parametrize("fault", SIGNS)
def test_a_wrong_sign_never_locks_and_a_search_names_its_key(case, fault):
    tracker = case.start({fault: True})
    if case.steerable:
        assert any(SIGNS[fault] in (tracker.trouble or "") for _ in tracker.blocks(3000))
    tracker.run(600)
    assert not tracker.finish().locked.any()


def test_those_keys_mend_the_signs(case):
    """With a key that did nothing, one wrong sign would be left."""
    tracker = case.start(dict.fromkeys([*SIGNS, *SIGNS.values()], True))
    assert tracker.run(500).state == "locked"


def onset_s(case):
    return case.first_shot_s + 0.1


def from_then_on(case, offset_hz):
    """Noise that sets in once the lock is held."""
    time_s = SHOTS_S * np.arange(len(offset_hz))
    np.save(file := case.folder / "noise.npy", np.where(time_s < onset_s(case), 0, offset_hz))
    return {"sim.noise": [{"kind": "trace", "file": str(file), "period": "100 us"}]}


TROUBLES = {
    "poor readout": lambda case: {"sim.readout": [{"kind": "dead", "time": f"{onset_s(case)} s"}]},
    "a second line": lambda case: from_then_on(
        case, 300e3 * np.random.default_rng(0).integers(0, 2, 100_000)
    ),
    "noise too fast to follow": lambda case: from_then_on(
        case, 500e3 * np.sin(2 * np.pi * 0.12 * np.arange(100_000))
    ),
}


def until_the_lock_ends(case, keys, most):
    tracker = case.start(POOR | keys)
    assert tracker.run(600).state == "locked"
    while tracker.status.state == "locked" and tracker.status.shots < most:
        tracker.run(200)
    return tracker


@pytest.mark.parametrize("cause", TROUBLES)
def test_a_trouble_ends_the_lock_and_no_later_shot_is_confirmed(case, cause):
    tracker = until_the_lock_ends(case, TROUBLES[cause](case), 4000)
    # All causes are told by one scan, which is long, and which a follower cannot play.
    if case.steerable and (cause == "poor readout" or case.kind == "sim"):
        assert any(status.reason.startswith(cause) for status in tracker.blocks(12_000))
    tracker.run(300)
    run = tracker.finish()
    onset = np.searchsorted(run.time_s, onset_s(case))
    assert run.locked[onset - 200 : onset - 60].all()
    # One second line in thirty takes over 1,000 shots to show.
    assert np.flatnonzero(run.locked)[-1] < onset + (2500 if cause == "a second line" else 1000)
    assert not run.confirmed[onset:].any()


def test_a_fade_ends_the_lock_before_the_contrast_is_gone(case):
    fading = {"kind": "dead", "time": f"{onset_s(case)} s", "fade": "0.7 s"}
    run = until_the_lock_ends(case, {"sim.readout": [fading]}, 9000).finish()
    assert 0.8 * (1 - (run.time_s[run.locked][-1] - onset_s(case)) / 0.7) > 0.1


@pytest.mark.parametrize("jump_hz", [-989e3, 1.8e6], ids=["onto the far edge", "out of range"])
def test_a_jump_ends_the_lock_until_the_qubit_is_found(case, jump_hz):
    tracker = until_the_lock_ends(case, from_then_on(case, np.full(100_000, jump_hz)), 2000)
    if case.steerable:
        assert any(status.state == "locked" for status in tracker.blocks(4000))
    run = tracker.finish()
    astray = np.abs(run.carrier_hz - run.larmor_hz) > 300e3
    assert 0 < (run.locked & astray).sum() <= 400
    assert not (run.locked[-1] and astray[-1])


def test_calibrate_finds_the_resonance_and_both_wiring_faults_and_keeps_notes(steered):
    larmor_hz = steered.config().loop.carrier_hz + 200e3
    faults = {"sim.swapped_sideband": True, "sim.inverted_readout": True}
    config = steered.config(faults | {"sim.larmor": f"{larmor_hz} Hz"})
    backend = steered.open(config)
    if steered.kind != "sim":
        backend.warn("a note")
    found = calibrate(config, shots=2000, seed=1, backend=backend)
    assert ("a note" in found.warnings) == (steered.kind != "sim")
    assert (found.invert_readout, found.swap_sideband) == (True, True)
    assert found.resonance_hz.value == pytest.approx(larmor_hz, abs=30e3)
