"""A record beside other programs, and on a disk that hangs."""

import threading
from io import FileIO

import pytest

from atm_tracker import BackendError, Tracker, load_run
from atm_tracker.record import files, recorder
from atm_tracker.record.writer import Writer


def test_a_run_completes_while_another_program_has_run_json_open(tmp_path, monkeypatch):
    rename = files.Folder.rename

    def replace_as_windows_does(folder, source, target):
        if target == "run.json":
            raise PermissionError(13, "Access is denied")
        return rename(folder, source, target)

    monkeypatch.setattr(files, "_PAUSE_S", 0)
    tracker = Tracker(out=tmp_path / "run", seed=1)
    with (tmp_path / "run/run.json").open("rb"), tracker:
        if not hasattr(files, "msvcrt"):
            monkeypatch.setattr(files.Folder, "rename", replace_as_windows_does)
        tracker.run(100)
    assert '"running"' in (tmp_path / "run/run.json").read_text()
    assert load_run(tmp_path / "run").info.status == "finished"


def test_readers_share_the_lock_and_a_writer_waits_for_them(tmp_path, monkeypatch):
    (path := tmp_path / "lock").touch()
    with FileIO(path) as one, FileIO(path) as other, FileIO(path, "r+") as writer:
        assert files.try_lock(one, shared=True) and files.try_lock(other, shared=True)
        leaving = [one, other]
        monkeypatch.setattr(files.time, "sleep", lambda _: leaving and leaving.pop().close())
        assert files.try_lock(writer) and not leaving
        with FileIO(path) as late:
            assert not files.try_lock(late, shared=True)


def test_a_disk_that_hangs_holds_up_neither_a_simulation_nor_its_end(tmp_path, monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr(recorder, "_HUNG_S", 0.05)
    monkeypatch.setattr(Writer, "write_shots", lambda *_: freed.wait(200))
    tracker = Tracker(out=tmp_path / "run", seed=1)
    for _ in range(10):
        tracker.run(100)
    with pytest.raises(BackendError, match="the disk has not answered"):
        tracker.close()
    freed.set()
    assert tracker.status.shots == 1000
