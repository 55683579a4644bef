import ipaddress
import json
import multiprocessing
import socket
import sys
import threading
import time
from concurrent.futures import Executor, Future

import distributed
import pytest

from atm_sim.compare import compare_controllers, study, workers
from atm_tracker import BackendError, InputError

QUICK = {"scenarios": ["walk"], "controllers": ["auto", "fixed"], "shots": 10_000, "seeds": [0, 1]}
FLAGS = ("--scenarios", "walk", "--controllers", "auto,fixed", "--shots", 10_000, "--seeds", 2)


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Left to itself, Dask listens on every interface, and looks for its own public address."""
    refused = []

    def guard(name):
        real = getattr(socket.socket, name)

        def guarded(self, address):
            if isinstance(address, tuple) and not ipaddress.ip_address(address[0]).is_loopback:
                refused.append(address)
                raise AssertionError(f"{name} to {address}")
            return real(self, address)

        monkeypatch.setattr(socket.socket, name, guarded)

    for name in ("bind", "connect", "connect_ex"):
        guard(name)
    yield
    assert not refused


def local_cluster(count, folder):
    return distributed.LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        memory_limit=0,
    )


@pytest.mark.slow
@pytest.mark.dask
def test_a_dask_cluster_does_the_jobs_gives_the_same_json_and_stays_up(cli, tmp_path):
    with local_cluster(2, tmp_path) as cluster:
        result = cli("compare", *FLAGS, "--scheduler", cluster.scheduler_address, "--json")
        done = sum(worker.state.executed_count for worker in cluster.workers.values())
        assert (done, len(cluster.scheduler.workers)) == (4, 2)
    assert json.loads(result.out) == compare_controllers(**QUICK).to_dict()


@pytest.mark.dask
def test_workers_without_our_version_are_refused(tmp_path, monkeypatch):
    def version(package):
        return "2.0" if threading.current_thread() is threading.main_thread() else "1.0"

    monkeypatch.setattr(workers, "version", version)
    with (
        local_cluster(1, tmp_path) as cluster,
        pytest.raises(InputError, match=r"needs atm-tracker 2.0, and tcp://.* has version 1.0"),
    ):
        compare_controllers(**QUICK, scheduler=cluster.scheduler_address)


@pytest.mark.dask
def test_a_scheduler_without_workers_is_not_waited_for_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_WORKER_S", 0.1)
    with local_cluster(0, tmp_path) as cluster, pytest.raises(BackendError, match="no worker"):
        compare_controllers(**QUICK, scheduler=cluster.scheduler_address)


@pytest.mark.dask
def test_nor_is_one_that_is_not_there(monkeypatch):
    monkeypatch.setattr(workers, "_SCHEDULER_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(BackendError, match=f"cluster at {address} failed"):
            compare_controllers(**QUICK, scheduler=address)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--scheduler", "127.0.0.1"), "must be an address like"),
        (("--scheduler", "tcp://127.0.0.1:99999"), "must be an address like"),
        (("--scheduler", "tcp://127.0.0.1:1", "--jobs", 2), "Give one"),
        (("--scheduler", "tcp://127.0.0.1:1"), "Install atm-tracker[dask]"),
    ],
)
def test_bad_input_and_a_missing_extra_are_named(cli, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = cli("compare", *FLAGS, *arguments)
    assert result.code == 2
    assert message in result.err


def test_a_job_that_hangs_ends_the_comparison(monkeypatch):
    class Idle(Executor):
        def submit(self, function, job):
            return Future()

    monkeypatch.setattr(study, "_JOB_S", 0.01)
    monkeypatch.setattr(study, "_SHOT_S", 0)
    with pytest.raises(BackendError, match="no result in 10 ms"):
        compare_controllers(**QUICK, executor=Idle())


def test_a_failure_ends_our_own_busy_workers():
    before = set(multiprocessing.active_children())
    with pytest.raises(KeyboardInterrupt), workers.processes(1) as pool:
        pool.submit(time.sleep, 3600)
        raise KeyboardInterrupt
    assert set(multiprocessing.active_children()) <= before
