"""A writer keeps to its own folder."""

import errno
import os
import shutil

import pytest

from atm_tracker import BackendError, InputError, Tracker, analyze, load_run, track
from atm_tracker.record import files, layout, reader

posix = pytest.mark.skipif(
    os.name == "nt", reason="Windows keeps a folder with open files in place"
)


@pytest.fixture(autouse=True)
def short_segments(monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "SEGMENT_SHOTS", 1000)
    monkeypatch.chdir(tmp_path)


def test_a_change_of_directory_loses_nothing(tmp_path):
    with Tracker(out="run", seed=1) as tracker:
        tracker.run(3000)
        os.chdir(tmp_path.parent)
        tracker.run(30_000)
    run = load_run(tmp_path / "run")
    assert (len(run), run.info.status) == (33_000, "finished")


@posix
def test_a_renamed_folder_keeps_its_run_and_the_old_name_is_left_to_the_next(tmp_path):
    with Tracker({"qubit": {"name": "old"}}, out="run", seed=1) as tracker:
        tracker.run(3000)
        (tmp_path / "run").rename("kept")
        track({"qubit": {"name": "new"}}, shots=100, out="run")
        tracker.run(30_000)
    found = [(run.info.qubit, len(run)) for run in map(load_run, ("kept", "run"))]
    assert found == [("old", 33_000), ("new", 100)]


@pytest.mark.slow
@posix
@pytest.mark.parametrize("emptied", [False, True])
def test_a_removed_record_is_noticed_and_its_successor_is_left_alone(tmp_path, emptied):
    tracker = Tracker({"qubit": {"name": "old"}}, out="run", seed=1)
    for path in (tmp_path / "run").iterdir() if emptied else [tmp_path / "run"]:
        path.unlink() if emptied else shutil.rmtree(path)
    track({"qubit": {"name": "new"}}, shots=100, out="run")
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    assert tracker.run(30_000).state == "locked"
    with pytest.raises(BackendError, match="were removed") as failure:
        tracker.close()
    assert "can be read" not in str(failure.value)
    assert {path: path.read_bytes() for path in (tmp_path / "run").iterdir()} == before


@pytest.mark.slow
def test_a_disk_that_is_full_to_the_end_still_gets_the_status_and_the_gap(tmp_path, monkeypatch):
    class Small(files.FileIO):
        def write(self, data):
            used = sum(path.stat().st_size for path in (tmp_path / "run").iterdir())
            if used + self.tell() + len(data) - os.fstat(self.fileno()).st_size > 200_000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    monkeypatch.setattr(files, "FileIO", Small)
    with Tracker(out="run", seed=1) as tracker:
        for _ in range(1000):
            tracker.run(30)
    run = load_run("run")
    missing = sum(event.data["count"] for event in run.events if event.kind == "gap")
    assert (run.info.status, len(run) + missing) == ("finished", 30_000) and missing
    assert {path.suffix for path in (tmp_path / "run").iterdir()} <= {
        ".npy",
        ".json",
        ".jsonl",
        ".lock",
    }


def test_a_record_too_long_for_the_memory_points_to_iter_run(monkeypatch):
    track(shots=100, out="run")

    def too_long(*_):
        raise MemoryError

    monkeypatch.setattr(reader.Record, "read", too_long)
    with pytest.raises(MemoryError, match="iter_run"):
        load_run("run")


def test_a_qubit_may_be_named_as_a_file_of_the_record():
    track({"qubits": [{"name": "run.json"}]}, shots=3000, out="run", seed=1)
    with pytest.raises(InputError, match="no run folder"):
        load_run("run")
    assert "run.json" in str(analyze("run"))
