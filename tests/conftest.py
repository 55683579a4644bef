import os
import random
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings
from tqdm import tqdm

from atm_tracker.backends import seam
from atm_tracker.cli.main import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
tqdm.monitor_interval = 0  # or the progress bar of a QCoDeS sweep would leave its thread


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def no_thread_is_left(request):
    """It is set up first, and so checks after the test's other fixtures have closed."""
    before = set(threading.enumerate())
    yield
    if request.node.get_closest_marker("dask"):
        return
    deadline_s = time.monotonic() + 20  # Some end just after they are told to, as gRPC's do.
    for thread in set(threading.enumerate()) - before:
        if not isinstance(thread, threading._DummyThread):
            thread.join(max(deadline_s - time.monotonic(), 0))
            assert not thread.is_alive(), f"the test left the thread {thread.name!r} running"


@pytest.fixture(autouse=True)
def fresh_seeds_repeat(monkeypatch):
    """A test that gives no seed gets the same ones in each run, and so cannot fail by chance."""
    monkeypatch.setattr(seam, "secrets", SimpleNamespace(randbits=random.Random(0).getrandbits))


@pytest.fixture(scope="session")
def repo():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def outside_data(repo):
    folder = repo.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data, ../shared/data, is not here")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Call the command in this process, in an empty folder. Returns .code, .out and .err."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def spawn(tmp_path):
    """Start the command as a process of its own. It is killed when the test ends."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "atm_tracker", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def page():
    """A page in headless Chromium."""
    if not (chromium := shutil.which("chromium") or shutil.which("chrome")):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        yield browser.new_page(viewport={"width": 1200, "height": 800})
        browser.close()
