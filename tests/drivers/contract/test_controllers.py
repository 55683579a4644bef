"""Which controllers a back end runs, and that all who ask get the same answer."""

from contextlib import closing

import numpy as np
import pytest

from atm_sim.tuning.budget import ShotBudget
from atm_tracker import InputError, Options, Tracker
from atm_tracker.backends.selftest import run_steps
from atm_tracker.backends.selftest_steps import steps_for

pytestmark = pytest.mark.slow
MAINS = {"sim.noise": [{"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}]}
BAYES = {"controller": {"kind": "bayes"}}
TONES = {"controller.gain": "4 kHz", "controller.tones": ["50 Hz"]}


def needs_bayes_for_tones(case):
    promise = case.promised("predicted tones")
    assert promise in ("yes", "as registers allow", "with `bayes`")
    return promise == "with `bayes`"


def predicting(case):
    return MAINS | (
        BAYES | {"controller.tones": ["50 Hz"]} if needs_bayes_for_tones(case) else TONES
    )


def rms_error_hz(run, which):
    return np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[which] ** 2))


def test_a_predicted_tone_is_followed_and_keeps_its_phase_across_a_hold(case):
    tracker, pauses_s = case.start(predicting(case)), (0.010, 0.015, 0.505) * case.steerable
    tracker.run(4000)
    for pause_s in pauses_s:
        tracker.hold()
        case.wait(tracker.backend, pause_s)
        tracker.run(100)
    run = tracker.finish()
    assert rms_error_hz(run, slice(3000, 4000)) < 18e3  # Unpredicted, it leaves 28 kHz.
    assert not any("wrong frequencies" in event.message for event in run.events)
    for first in range(4000, 4000 + 100 * len(pauses_s), 100):
        assert run.time_s[first] - run.time_s[first - 1] > 0.01
        # Half a turn off, it would be 140 kHz.
        assert rms_error_hz(run, slice(first, first + 100)) < 35e3


def test_tune_may_try_what_the_readme_says_that_it_runs(case):
    able, _ = ShotBudget(case.open, Options(1), 0).abilities(case.config(), real_time=False)
    assert able.tones != needs_bayes_for_tones(case)
    assert able.bayes == (case.promised("`bayes`") == "yes")
    if able.bayes:
        assert case.start(BAYES).run(500).state == "locked"


@pytest.mark.parametrize("keys", [TONES, BAYES], ids=["a tone", "bayes"])
def test_selftest_refuses_just_what_run_refuses(steered, keys):
    config, refusal = steered.config(keys), None
    try:
        with Tracker(config, dry_run=True, seed=1) as tracker:
            tracker.run(20)
    except InputError as error:
        refusal = str(error)
    steps = steps_for(config, Options(1, dry_run=True))
    with closing(run_steps(steps, lambda _: None)) as results:
        last = next(each for each in results if each.result == "fail" or "load" in each.name)
    assert (last.found if last.result == "fail" else None) == refusal
    assert last.result != "skip"
    if keys is TONES:
        assert bool(refusal) == needs_bayes_for_tones(steered)
    elif refusal:
        assert refusal.startswith("controller.kind: 'bayes' runs on the host")
