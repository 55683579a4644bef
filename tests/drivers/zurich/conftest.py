import runpy
import textwrap
from itertools import count

import pytest

from atm_drivers.twins.zurich import open_twin
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.program import Program
from atm_tracker import Options, Rule, Tracker, load_config
from atm_tracker.control.build import build_controller


@pytest.fixture(scope="session")
def shipped(repo):
    """A shipped config. Overrides are keywords, with __ for the dot."""

    def load(name="shfsg", **overrides):
        # The paper's pulse, a cheap rule, and a short tree on the HDAWG, unless overridden.
        usual = {"pulse": {}, "controller.kind": "fixed", "backend.retry_wait": "0 s"}
        usual |= {"loop.band": ["17.9975 GHz", "18.0025 GHz"]} if name == "hdawg" else {}
        given = {key.replace("__", "."): value for key, value in overrides.items()}
        return load_config(repo / "configs" / f"{name}.toml", usual | given)

    return load


@pytest.fixture(scope="session")
def program_for():
    def build(config, rule=None):
        plan = make_plan(config)
        return Program(config, plan, build_controller(config, plan.grid, rule))

    return build


@pytest.fixture(scope="session")
def rule_from(tmp_path_factory):
    """A `Rule` from the source of a function called `rule`, by way of a file."""
    folder, numbers = tmp_path_factory.mktemp("rules"), count()

    def make(source, registers=(), settings=()):
        path = folder / f"rule_{next(numbers)}.py"
        path.write_text(textwrap.dedent(source).lstrip("\n"), encoding="utf-8")
        return Rule(runpy.run_path(str(path))["rule"], dict(registers), dict(settings))

    return make


class Log:
    """A sink that keeps all that a tracker hands on."""

    def __init__(self):
        self.blocks, self.events = [], []

    def add_shots(self, first_shot, block, locked):
        self.blocks.append(block)

    def add_event(self, event):
        self.events.append(event)

    def messages(self, word=""):
        return [event.message for event in self.events if word in event.message]


@pytest.fixture
def on_twin():
    """A tracker on a twin, with `.server`, `.seen`, and `.written`: each node that was set."""
    trackers = []

    def start(config, seed=1, backend=None):
        backend = backend or open_twin(config, Options(seed))
        server, written = backend.clock, []
        write = server._write
        server._write = lambda path, value: (written.append(path), write(path, value))[1]
        tracker = Tracker(config, backend=backend, seed=seed)
        tracker.server, tracker.written, tracker.seen = server, written, Log()
        tracker.add_sink(tracker.seen)
        trackers.append(tracker)
        return tracker

    yield start
    for tracker in trackers:
        tracker.close()


@pytest.fixture(autouse=True)
def no_real_data_server(monkeypatch):
    def refuse(*arguments, **keywords):
        pytest.fail(f"a test tried to reach a real data server: {arguments}")

    monkeypatch.setattr("zhinst.core.ziDAQServer", refuse)
