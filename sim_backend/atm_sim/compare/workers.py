"""Where a comparison's jobs run: in processes of our own, or on a Dask cluster."""

import multiprocessing
import re
import signal
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from atm_tracker.base.errors import BackendError, InputError

_SCHEDULER_S, _WORKER_S = 30.0, 120.0  # to wait for its answer, and then for its first worker
_ADDRESS = re.compile(r"((tcp|tls)://)?([A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:]+\]):([0-9]{1,5})")
_PACKAGE = "atm-tracker"


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """The workers ignore Ctrl-C. Whatever ends the block early ends them too."""
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(
        count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """The workers of the Dask scheduler at `address`. The cluster is left running."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if not match or not 0 < int(match[4]) < 2**16:
        raise InputError(
            f"scheduler: {address!r:.80} must be an address like 'tcp://127.0.0.1:8786'."
        )
    try:
        import distributed
    except ModuleNotFoundError:
        raise InputError(f"scheduler: this needs Dask. Install {_PACKAGE}[dask].") from None
    dask: Any = distributed
    try:
        with dask.Client(address, timeout=_SCHEDULER_S, set_as_default=False) as client:
            _check_workers(client, address)
            yield client.get_executor(pure=False)
    except (OSError, CancelledError, dask.KilledWorker) as error:
        raise BackendError(
            f"scheduler: the cluster at {address} failed: {str(error) or 'it cancelled a job'}"
        ) from None


def _check_workers(client: Any, address: str) -> None:
    """Another version would give other figures, and say nothing."""
    try:
        client.wait_for_workers(1, _WORKER_S)
    except TimeoutError:
        raise BackendError(f"scheduler: {address} has no worker after {_WORKER_S:g} s.") from None
    ours = version(_PACKAGE)
    found = client.run(version, _PACKAGE, on_error="return", callback_timeout=_SCHEDULER_S)
    for worker, theirs in found.items():
        if theirs != ours:
            has = f"version {theirs}" if isinstance(theirs, str) else "none"
            raise InputError(
                f"scheduler: each worker needs {_PACKAGE} {ours}, and {worker} has {has}."
            )
