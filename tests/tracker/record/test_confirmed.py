"""No shot is confirmed until later evidence has vouched for it, whatever came between."""

import json
import shutil
import time

import numpy as np
import pytest

from atm_tracker import Tracker, load_run

ONSET = 3036
DEAD = {"readout": [{"kind": "dead", "time": f"{ONSET / 1e4} s", "ones": 0.5}]}
POOR = {"false_up": 0.35, "false_down": 0.35}


def jump(amplitude):
    return {"noise": [{"kind": "step", "time": f"{ONSET / 1e4} s", "amplitude": amplitude}]}


@pytest.mark.parametrize("sim", [DEAD, jump("3 MHz"), jump("-1.5 MHz")])
@pytest.mark.parametrize("seed", range(5))
def test_a_trouble_just_before_a_hold_is_not_confirmed(tmp_path, sim, seed):
    with Tracker({"sim": sim}, out=tmp_path, seed=seed) as tracker:
        tracker.run(3000)
        for _ in range(40):
            tracker.retrack(40)
    run = load_run(tmp_path)
    assert run.confirmed[500:1500].all()
    assert not run.confirmed[ONSET:3040].any()


def test_healthy_turns_are_confirmed_by_later_ones(tmp_path):
    with Tracker({}, out=tmp_path, seed=1) as tracker:
        tracker.run(3000)
        for _ in range(40):
            tracker.retrack(60)
    run = load_run(tmp_path)[3000:4500]
    assert np.array_equal(run.confirmed, run.locked) and run.locked.mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lock", "sim"), [({"check_every": 400}, {}), ({"evidence": 10}, {}), ({}, POOR)]
)
def test_a_record_that_is_being_written_confirms_no_dead_shot(tmp_path, lock, sim):
    dead = {"readout": [{"kind": "dead", "time": "4 s", "ones": 0.5}]}
    with Tracker({"lock": lock, "sim": sim | dead}, out=tmp_path, seed=1) as tracker:
        assert tracker.run(40_000).state == "locked"
        while tracker.status.state == "locked":
            shots = tracker.run(200).shots
            while len(run := load_run(tmp_path)) < shots:
                time.sleep(0.002)
            assert not run.confirmed[40_000:].any()
    assert run.confirmed.sum() > 5000


def test_in_format_2_a_loss_after_a_hold_reaches_back_too(repo, tmp_path):
    folder = shutil.copytree(repo / "tests/records/v2-jump", tmp_path / "run")
    events = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    lost = next(event for event in events if "unconfirmed_from" in event["data"])
    since = lost["data"].pop("unconfirmed_from")
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    run = load_run(folder)
    assert run.locked[since : lost["shot"]].any()
    assert not run.confirmed[since : lost["shot"]].any()
