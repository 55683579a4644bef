import errno
import json
import shutil
import threading
import time
import tracemalloc
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_tracker import Block, InputError, Tracker, iter_run, load_config, load_run, track
from atm_tracker.record import files, layout, recorder
from atm_tracker.record.writer import Writer

ARRAYS = ("shot", "time_s", "carrier_hz", "outcome", "probe", "locked", "larmor_hz")


class Keep:
    def __init__(self):
        self.blocks, self.events = [], []

    def add_shots(self, first_shot, block, locked):
        self.blocks.append((block, locked))

    def add_event(self, event):
        self.events.append(event)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A run in several segments, and what the loop handed on."""
    folder, kept = tmp_path_factory.mktemp("run"), Keep()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SEGMENT_SHOTS", 20_000)
        with Tracker(out=folder, seed=3) as tracker:
            tracker.add_sink(kept)
            tracker.run(100_000)
    return folder, kept


@cache
def some_info():
    return track({}, shots=1).info


def write(folder, time_s, even, sizes, sigma_hz=None):
    writer = Writer(folder, msgspec.structs.replace(some_info(), evenly_spaced=even))
    for shots in np.split(np.arange(len(time_s)), np.arange(sizes, len(time_s), sizes)):
        bits, sigma = np.zeros(len(shots), np.uint8), None if sigma_hz is None else sigma_hz[shots]
        block = Block(shots.astype(np.int32), bits, bits, time_s[shots], sigma_hz=sigma)
        writer.write_shots(int(shots[0]), block, bits.astype(bool))
    writer.close("finished")


def test_the_record_holds_every_shot_and_event_and_what_is_needed_to_repeat_the_run(recorded):
    folder, kept = recorded
    run = load_run(folder)
    assert len(list(folder.glob("shots-*"))) > 2
    for name in ("outcome", "probe", "time_s", "larmor_hz"):
        played = np.concatenate([getattr(block, name) for block, _ in kept.blocks])
        assert np.abs(getattr(run, name) - played).max() <= (0.04 if name == "larmor_hz" else 0)
    assert np.array_equal(run.locked, np.concatenate([locked for _, locked in kept.blocks]))
    assert list(run.events) == kept.events
    assert (run.info.qubit, run.info.status, run.info.format_version) == ("demo", "finished", 3)
    assert run.info.versions["numpy"] == np.__version__
    again = track(load_config(run.info.config), shots=100_000, seed=run.info.seed)
    assert np.array_equal(again.carrier_hz, run.carrier_hz)


@pytest.mark.slow
@given(*[st.none() | st.integers(-120_000, 120_000)] * 2)
def test_a_slice_is_that_slice_of_the_whole(recorded, start, stop):
    whole, part = load_run(recorded[0]), load_run(recorded[0], start, stop)
    for name in ARRAYS:
        assert np.array_equal(getattr(part, name), getattr(whole, name)[start:stop])


def test_a_slice_does_not_load_the_rest(recorded):
    tracemalloc.start()
    assert len(load_run(recorded[0], 50_000, 50_100)) == 100
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    assert [len(chunk) for chunk in iter_run(recorded[0], 40_000)] == [40_000, 40_000, 20_000]


def test_a_shot_takes_5_bytes_and_8_with_uneven_stamps_and_an_uncertainty(tmp_path):
    rng = np.random.default_rng(0)
    time_s, sigma_hz = np.cumsum(rng.uniform(0.004, 0.006, 50_000)), rng.uniform(1e2, 1e6, 50_000)
    write(tmp_path / "even", np.arange(50_000) * 1e-4, True, 1000)
    write(tmp_path / "uneven", time_s, False, 1000, sigma_hz)
    assert np.load(next((tmp_path / "even").glob("shots-*"))).itemsize == 5
    assert np.load(next((tmp_path / "uneven").glob("shots-*"))).itemsize == 8
    assert (tmp_path / "uneven/clock.npy").stat().st_size < 0.1 * 50_000
    assert np.abs(load_run(tmp_path / "uneven").sigma_hz / sigma_hz - 1).max() < 0.036


@pytest.mark.slow
@given(
    st.lists(st.sampled_from([1e-4, 1e-4, 0.0123457, 0.7, 4e4]), min_size=1, max_size=60),
    st.booleans(),
)
def test_time_stamps_come_back_whatever_the_pauses(tmp_path_factory, waits_s, even):
    folder, time_s = tmp_path_factory.mktemp("clock"), np.cumsum(waits_s)
    write(folder, time_s, even, 7)
    assert np.abs(load_run(folder).time_s - time_s).max() < (2e-8 if even else 6e-7)
    assert load_run(folder, -1).time_s == pytest.approx(time_s[-1:], abs=6e-7)


def test_an_existing_run_is_never_overwritten(recorded):
    before = {path.name: path.read_bytes() for path in recorded[0].iterdir()}
    with pytest.raises(InputError, match="already exists"):
        track(shots=10, out=recorded[0])
    assert {path.name: path.read_bytes() for path in recorded[0].iterdir()} == before


def test_torn_ends_are_left_out_and_a_newer_format_is_refused(recorded, tmp_path):
    folder = shutil.copytree(recorded[0], tmp_path / "copy")
    last = max(folder.glob("shots-*"))
    last.write_bytes(last.read_bytes()[:-4])
    with (folder / "events.jsonl").open("a") as events:
        events.write('{"kind": "lo')
    assert (len(load_run(folder)), len(load_run(folder).events)) == (
        99_999,
        len(recorded[1].events),
    )
    (folder / "run.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(InputError, match="newer release"):
        load_run(folder)


@pytest.mark.slow
def test_a_full_disk_is_reported_and_tracking_goes_on_and_the_gap_is_recorded(
    tmp_path, monkeypatch
):
    full = threading.Event()

    class Filling(files.FileIO):
        def write(self, data):
            if not full.is_set():
                return super().write(data)
            super().write(data[:3])
            raise OSError(errno.ENOSPC, "No space left on device")

    def settle():
        while (disk := tracker._engine.journal.recorder)._taken < disk._queued:
            time.sleep(0.01)
        time.sleep(0.05)

    monkeypatch.setattr(files, "FileIO", Filling)
    kept = Keep()
    with Tracker(out=tmp_path, seed=1) as tracker:
        tracker.add_sink(kept)
        for change in (full.set, lambda: None, full.clear, lambda: None):
            assert tracker.run(5000).state == "locked"
            settle()
            change()
    run = load_run(tmp_path)
    assert np.array_equal(run.shot, np.r_[:5000, 15_000:20_000])
    assert run.time_s == pytest.approx(run.shot * 1e-4)
    assert "No space left" in next(e.message for e in kept.events if e.kind == "warning")
    assert [e.data for e in run.events if e.kind == "gap"] == [{"first": 5000, "count": 10_000}]


def test_a_disk_that_hangs_costs_shots_and_never_holds_up_a_real_time_loop(tmp_path, monkeypatch):
    freed, write_shots = threading.Event(), Writer.write_shots
    monkeypatch.setattr(Writer, "write_shots", lambda *a: freed.wait(30) and write_shots(*a))
    monkeypatch.setattr(recorder, "_MAX_WAITING_SHOTS", 500)
    with Tracker({}, out=tmp_path, seed=1, real_time=True) as tracker:
        assert tracker.run(2000).state == "locked"
        freed.set()
    run = load_run(tmp_path)
    assert len(run) + sum(e.data["count"] for e in run.events if e.kind == "gap") == 2000 > len(run)
