from contextlib import ExitStack
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from qcodes.instrument import Instrument

from atm_drivers.twins.qcodes import open_twin
from atm_tracker import Options, Tracker, load_config

FLAT_OUT = {"loop.shot_rate": "2 kHz", "qcodes.settle": "0 s", "sim.noise": []}
FLAT_OUT |= {"qcodes.discard_first": False, "pulse": {}}  # the paper's


@pytest.fixture
def configure(repo, station):
    """The shipped config on sockets, with a quiet qubit, no waiting, and these keys changed."""
    shipped, usual = repo / "configs" / "qcodes.toml", FLAT_OUT | station()
    return lambda keys=(): load_config(shipped, usual | dict(keys))


@pytest.fixture
def station(repo, tmp_path):
    """The config key for a copy of the shipped Station, with each old text replaced by a new.

    Its addresses are sockets, which cost less, unless `vxi11` keeps them.
    """
    numbers = count()

    def write(*replacements, vxi11=False):
        text = (repo / "configs" / "qcodes-station.yaml").read_text(encoding="utf-8")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        text = text if vxi11 else text.replace("inst0::INSTR", "5025::SOCKET")
        (path := tmp_path / f"station{next(numbers)}.yaml").write_text(text, encoding="utf-8")
        return {"qcodes.station": str(path)}

    return write


@pytest.fixture
def awg_model(repo):
    """The replacements that give the shipped Station another AWG, with its own levels."""
    lines = (repo / "configs" / "qcodes-station.yaml").read_text("utf-8").splitlines(True)
    levels = "".join(line for line in lines if line.startswith("      ch"))
    return lambda model: [("5014", model), ("    parameters:\n" + levels, "")]


class Shots:
    """A sink that keeps everything."""

    def __init__(self):
        self.blocks, self.locked, self.events = [], [], []

    def add_shots(self, first_shot, block, locked):
        self.blocks.append(block)
        self.locked.extend(locked)

    def add_event(self, event):
        self.events.append(event)

    def column(self, name):
        return np.concatenate([getattr(block, name) for block in self.blocks])

    def warnings(self):
        return [event.message for event in self.events if event.kind == "warning"]

    def discards(self):
        return [event.message for event in self.events if "discarded" in event.message]


@pytest.fixture
def lab(configure):
    """Open the twins. Gives the back end, its drivers, their twins, and `track` for a tracker."""
    with ExitStack() as stack:

        def start(keys=(), seed=1):
            config = configure(keys)
            backend = open_twin(config, Options(seed, dry_run=True))
            stack.callback(backend.close)
            names = {name.split("_twin")[0]: name for name in Instrument._all_instruments}
            drivers = {key: Instrument.find_instrument(names[key]) for key in backend.servers}
            twins = {name: server.instrument for name, server in backend.servers.items()}
            shots = Shots()

            def track(other=backend, config=config):
                tracker = stack.enter_context(Tracker(config, backend=other))
                tracker.add_sink(shots)
                return tracker

            def rms_error_hz(which=slice(-150, None)):
                carrier_hz = backend.grid.to_hz(shots.column("estimate"))
                return np.sqrt(np.mean((carrier_hz - shots.column("larmor_hz"))[which] ** 2))

            parts = {"config": config, "backend": backend, "twins": twins, "shots": shots}
            return SimpleNamespace(**parts, **drivers, track=track, rms_error_hz=rms_error_hz)

        yield start
