import copy
import runpy
import sys
from contextlib import ExitStack

import pytest

from atm_drivers.twins.opx import OpxTwin, open_twin
from atm_tracker import Tracker, load_config
from atm_tracker.backends.seam import Options


@pytest.fixture(autouse=True)
def shallow_stacks(monkeypatch):
    """The SDK reads the whole stack for each QUA operator, which is slow under pytest."""
    monkeypatch.setattr(sys, "tracebacklimit", 12, raising=False)


@pytest.fixture(params=["OPX+", "OPX1000"])
def generation(request):
    return request.param


@pytest.fixture
def qua_config(repo):
    return copy.deepcopy(runpy.run_path(str(repo / "configs" / "opx_lab.py"))["config"])


@pytest.fixture
def configured(repo):
    """The shipped config with overrides, in which `__` stands for a dot."""

    def make(**overrides):
        usual = {"pulse": {}, "controller.kind": "fixed", "backend.retry_wait": "0 s"}
        given = {key.replace("__", "."): value for key, value in overrides.items()}
        return load_config(repo / "configs" / "opx.toml", usual | given)

    return make


@pytest.fixture
def closing():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def twin_of(closing):
    return lambda *configs, **options: closing(OpxTwin(*configs, seed=1, **options))


@pytest.fixture
def dry_run(configured, closing):
    """A tracker on the twin. Its events are in `.events`, and its blocks in `.blocks_seen`."""

    class Watched(Tracker):
        def add_shots(self, first_shot, block, locked):
            self.blocks_seen.append(block)

        def add_event(self, event):
            self.events.append(event)

    def make(**overrides):
        config = configured(**overrides)
        tracker = closing(Watched(config, backend=open_twin(config, Options(seed=1))))
        tracker.blocks_seen, tracker.events = [], []
        tracker.add_sink(tracker)
        return tracker

    return make
