"""Routine turns take a few bytes each, and still give back all their events."""

import json
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atm_sim import SimulatedQubit
from atm_tracker import InputError, Tracker, load_run
from atm_tracker.record import event_log

CONFIG = {"sim": {"noise": [{"kind": "step", "amplitude": "3 MHz", "time": "3 s"}]}}


class Heard(list):
    add_event = list.append

    def add_shots(self, *_):
        pass


def told(events):
    return [(event.kind, event.shot, event.message, event.data) for event in events]


def take_turns(folder, turns, gap_s=1e-3, even=True):
    qubit, heard = SimulatedQubit(CONFIG, seed=1), Heard()
    backend = qubit.backend()
    backend.evenly_spaced = even
    with Tracker(CONFIG, backend=backend, out=folder) as tracker:
        tracker.add_sink(heard)
        tracker.run(1000)
        for _ in range(turns):
            tracker.retrack(20), qubit.wait(gap_s)
    return heard


@pytest.mark.parametrize(("gap_s", "even"), [(1e-3, True), (1e-3, False), (0.5, True)])
def test_the_record_gives_back_each_event_of_each_turn_with_its_time(tmp_path, gap_s, even):
    heard, run = take_turns(tmp_path, 200, gap_s, even), load_run(tmp_path)
    assert told(run.events) == told(heard)
    assert [e.time_s for e in run.events] == pytest.approx([e.time_s for e in heard], abs=2e-6)
    assert len(np.load(tmp_path / "turns.npy")) > 150
    assert run.summary().losses == (gap_s > 0.1)


@pytest.mark.slow
def test_a_turn_adds_under_40_bytes_to_its_shots(tmp_path):
    def size(turns):
        take_turns(folder := tmp_path / str(turns), turns)
        own = ("shots-", "beside", "run.json")
        return sum(
            path.stat().st_size for path in folder.iterdir() if not path.name.startswith(own)
        )

    assert (size(600) - size(100)) / 500 < 40


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.sampled_from("tttttttthrlscw"), min_size=10, max_size=60))
def test_any_commands_come_back_in_order_and_the_lines_alone_miss_no_loss(tmp_path_factory, steps):
    qubit, heard, folder = SimulatedQubit(CONFIG, seed=1), Heard(), tmp_path_factory.mktemp("run")
    with Tracker(CONFIG, backend=qubit.backend(), out=folder) as tracker:
        tracker.add_sink(heard)
        tracker.run(600)
        commands = {
            "t": lambda: tracker.retrack(60),
            "h": tracker.hold,
            "r": tracker.resume,
            "l": lambda: tracker.log("command", "mine", command="hold", more=[1]),
            "s": tracker.relock,
            "c": lambda: tracker.run(3),
            "w": lambda: qubit.wait(1.1),
        }
        for step in steps:
            commands[step]()
    assert told(load_run(folder).events) == told(heard)
    lines = map(json.loads, (folder / "events.jsonl").read_bytes().splitlines())
    doubts = [event.shot for event in heard if "unconfirmed_from" in event.data]
    assert [line["shot"] for line in lines if "unconfirmed_from" in line["data"]] == doubts


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["v2-jump", None])
def test_a_slice_needs_no_more_memory_in_a_record_of_many_events(repo, tmp_path, sample):
    if sample:
        shutil.copytree(repo / "tests/records" / sample, tmp_path, dirs_exist_ok=True)
    else:
        take_turns(tmp_path, 50)
    path, before = tmp_path / "events.jsonl", len(load_run(tmp_path).events)
    note = {"kind": "note", "shot": 9999, "time_s": 1, "unix_time_s": 1, "message": "x" * 200}
    with path.open("a") as file:
        file.write((json.dumps(note) + "\n") * 20_000)
    tracemalloc.start()
    part = load_run(tmp_path, 100, 200)
    part[10:].summary()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < path.stat().st_size / 10
    assert (type(part.events), len(part.events)) == (tuple, before + 20_000)


def test_a_whole_run_keeps_its_events_when_its_folder_has_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(event_log, "_SMALL_BYTES", 0)
    heard = take_turns(folder := tmp_path / "run", 20)
    whole, part = load_run(folder), load_run(folder, 0, 10)
    shutil.rmtree(folder)
    assert told(pickle.loads(pickle.dumps(whole[5:])).events) == told(heard)
    with pytest.raises(InputError, match="when they are first used"):
        part.events  # noqa: B018


def test_a_pattern_that_cannot_be_read_becomes_a_warning(repo, tmp_path):
    folder = shutil.copytree(repo / "tests/records/v3-turns", tmp_path / "run")
    (folder / "turns.jsonl").write_bytes(b"\xff{\n")
    run = load_run(folder)
    assert len(run) == 1300
    assert sum("cannot be read" in event.message for event in run.events) == 18
