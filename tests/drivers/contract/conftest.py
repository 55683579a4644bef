"""What every back end has to do, tried on the simulator, on each twin and on each follower.

To add a fact, write a test that takes `case` (all of them), `steered` (those that the tracker
controls) or `follower`. `case.start(keys)` gives a tracker, and `tracker.finish()` its record.
To add a family, subclass `Case` and list it in `CASES`.
"""

import runpy
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from atm_drivers import opx, qblox
from atm_drivers.opx import OpxBackend, OpxGroup, QuaTracker
from atm_drivers.qblox import QbloxBackend, QbloxGroup
from atm_drivers.qcodes import QcodesBackend, QcodesGroup
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.opx import OpxTwin
from atm_drivers.twins.opx.backend import TwinClock
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_drivers.twins.qcodes.stand_ins import stand_ins
from atm_drivers.twins.qcodes.wiring import TwinWiring
from atm_drivers.twins.zurich.backend import backend_on
from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich import ZurichFollower, ZurichGroup
from atm_sim import SimulatedQubit
from atm_tracker import Options, Tracker, load_config, load_run
from atm_tracker.backends.seam import open_backend
from atm_tracker.driver_api import BackendGroup

REPO = Path(__file__).parents[3]
OPTIONS = Options(seed=1, dry_run=True)
USUAL = {
    "pulse": {},  # the paper's
    "loop.shot_rate": "10 kHz",
    "controller.kind": "fixed",
    "lock.window": "2 MHz",
    "backend.retries": 0,
    "sim.noise": [],
    "sim.larmor": None,
}
_numbers = count()


class Recorded(Tracker):
    def finish(self):
        """Close, and give the record."""
        self.close()
        return self.mend(load_run(self.folder))


class Case:
    """One way to play shots, with a quiet qubit at `loop.carrier`, and 10,000 shots a second."""

    kind = ""
    """Its `backend.kind`."""
    column = ""
    """A word of its heading in the README's table."""
    shipped = shipped_group = ""
    """Its configs for one qubit and for several."""
    steerable = True
    first_shot_s = 0.0
    """Roughly when tracking begins, on the simulated qubit's clock."""

    def __init__(self, stack, folder, monkeypatch):
        self.stack, self.folder, self.monkeypatch = stack, folder, monkeypatch

    def cheaper(self):
        """Keys that make the twin faster."""
        return {}

    def config(self, keys=()):
        usual = USUAL | self.cheaper()
        return load_config(REPO / "configs" / self.shipped, usual | dict(keys))

    def two_qubits(self):
        group = load_config(REPO / "configs" / self.shipped_group)
        own = {"pulse": {}, "controller": {"kind": "fixed"}}
        return load_config({"qubits": [each | own for each in group.resolved()["qubits"][:2]]})

    def open(self, config):
        return open_backend(config, OPTIONS)

    def start(self, keys=()):
        config, folder = self.config(keys), self.folder / f"run{next(_numbers)}"
        tracker = Recorded(config, backend=self.open(config), out=folder)
        tracker.folder, tracker.mend = folder, self.with_truth
        return self.stack.enter_context(tracker)

    def track(self, shots, keys=()):
        tracker = self.start(keys)
        tracker.run(shots)
        return tracker.finish()

    def with_truth(self, run):
        """`run`, with the simulated qubit's frequencies and times."""
        return run

    def wait(self, backend, duration_s):
        """Let time pass, in which the instrument does whatever it was left to do."""
        backend.clock.sleep(duration_s)

    def lend(self, config):
        """Open an instrument as a lab would. Gives a function that makes a back end or a group."""
        raise NotImplementedError

    def promised(self, row):
        """What the README's table says of this family, in the row that begins so."""
        heading, *rows = feature_table()
        (column,) = (n for n, text in enumerate(heading) if self.column in text)
        (cell,) = (cells[column] for cells in rows if cells[0].startswith(row))
        return cell


class Simulator(Case):
    kind, column, shipped, shipped_group = "sim", "simulator", "demo.toml", "two-qubits.toml"

    def wait(self, backend, duration_s):
        backend.qubit.wait(duration_s)

    def lend(self, config):
        qubits = {name: SimulatedQubit(own, 1) for name, own in config.each().items()}
        if config.qubits:
            return lambda: BackendGroup({name: each.backend() for name, each in qubits.items()})
        return qubits[config.qubit.name].backend


class Zurich(Case):
    kind, column, shipped, shipped_group = "zurich", "Zurich", "shfsg.toml", "shfqc-qubits.toml"

    def cheaper(self):
        return {"zurich.twin_round_trip": "0.1 ms"}

    def lend(self, config):
        clock, each = VirtualClock(), config.each()
        servers = {name: DataServer(own, OPTIONS, clock) for name, own in each.items()}

        def borrow():
            backends = {name: backend_on(each[name], server) for name, server in servers.items()}
            return ZurichGroup(backends) if config.qubits else backends[config.qubit.name]

        return borrow


class ZurichFollowed(Zurich):
    steerable = False

    def open(self, config):
        backend = self.stack.enter_context(closing(super().open(config)))
        return ZurichFollower(backend, "playZero(ATM_REST); repeat (1000000) { atm_shot(); }")


class Opx(Case):
    kind, column, shipped, shipped_group = "opx", "OPX", "opx.toml", "opx-two.toml"
    first_shot_s = 0.35

    def lab(self, config):
        """The twin, its QUA config, and an open machine that has each qubit's probes."""
        twin = self.stack.enter_context(OpxTwin(config, seed=1))
        qua_config = runpy.run_path(str(REPO / "configs" / "opx_lab.py"))["config"]
        for own in config.each().values():
            qua_config = (tracker := QuaTracker(own, qua_config)).qua_config
        return twin, tracker, twin.connect().open_qm(qua_config, close_other_machines=False)

    def lend(self, config):
        twin, _, machine = self.lab(config)
        self.monkeypatch.setattr("atm_drivers.opx.instrument.Clock", lambda: TwinClock(twin))
        if config.qubits:
            return lambda: OpxGroup(config.qubits, machine=machine)
        return lambda: OpxBackend(config, machine=machine)


class OpxFollowed(Opx):
    steerable, first_shot_s = False, 0.2

    def open(self, config):
        # A job cannot be written with a controller that the OPX refuses.
        written = config.replace({"controller": {}}) if self.refuses(config) else config
        self.twin, tracker, machine = self.lab(written)
        rest = 5000
        if written.controller.tones_hz:  # They need the very rate, so a first job measures it.
            job = machine.execute(self.program(tracker, rest, 20))
            with Tracker(written, backend=tracker.follow(job), out=self.folder / "rate") as first:
                first.run(20)
            period_s = np.median(np.diff(load_run(self.folder / "rate").time_s))
            rest += round((1 / config.loop.shot_rate_hz - period_s) / 4e-9)
        self.job = machine.execute(self.program(tracker, rest, 10**6))
        return tracker.follow(self.job)

    @staticmethod
    def refuses(config):
        return config.controller.kind == "bayes"

    @staticmethod
    def program(tracker, rest, shots):
        from qm import qua  # after atm_drivers.opx, which quietens it

        with qua.program() as program:
            tracking, shot, signal = tracker.declare(), qua.declare(int), qua.declare(qua.fixed)
            with qua.for_(shot, 0, shot < shots, shot + 1):
                tracking.probe()
                qua.align()
                qua.measure("read", "sensor", qua.demod.full("cos", signal, "out1"))
                tracking.update(signal > 0.006)
                qua.align()
                qua.wait(rest, "qubit")
        return program

    def with_truth(self, run):
        larmor_hz = self.twin.larmor_hz(self.job.id, "qubit", slice(len(run)))
        start_s = self.twin.cluster.job(self.job.id).cables.start_s
        return replace(run, larmor_hz=larmor_hz, time_s=run.time_s + start_s)

    def wait(self, backend, duration_s):
        self.twin.wait(duration_s)


class Qblox(Case):
    kind, column, shipped, shipped_group = "qblox", "Qblox", "qblox.toml", "qblox-qubits.toml"
    first_shot_s = 0.03

    def cheaper(self):
        return {"qblox.step": "48 ns", "qblox.block": "50 ms", "qblox.twin_round_trip": "0.1 ms"}

    def two_qubits(self):
        return super().two_qubits().replace(self.cheaper())

    def wait(self, backend, duration_s):
        super().wait(backend, duration_s)
        backend.blocks.connection.cluster.get_system_status()  # The twin plays when it is asked.

    def lend(self, config):
        twin = self.stack.enter_context(closing(ClusterTwin([*config.each().values()], OPTIONS)))
        if config.qubits:
            return lambda: QbloxGroup(config.qubits, cluster=twin.cluster, clock=twin.clock)
        return lambda: QbloxBackend(config, cluster=twin.cluster, clock=twin.clock)


class Qcodes(Case):
    """A shot over VISA costs milliseconds. So only the shipped config's test has the sockets, and
    the others have the ideal parts that stand in for a factory's."""

    kind, column, shipped = "qcodes", "QCoDeS", "qcodes.toml"

    def cheaper(self):
        (factory := self.folder / "lab.py").write_text("def parts(config, instrument): ...")
        return {
            "qcodes": {"factory": f"{factory}:parts", "settle": "0 s"},
            "qcodes.twin.round_trip": "10 us",
            "readout": {"kind": "blockade", "threshold": 0.25},
            "sim.sensor": {"low": "200 mV", "high": "300 mV", "noise": "5 mV"},
        }

    def two_qubits(self):
        second = {"loop": {"carrier": "18.12 GHz", "band": ["18.11 GHz", "18.13 GHz"]}}
        return self.config({"qubits": [{"name": "Q1"}, {"name": "Q2", **second}]})

    def lend(self, config):
        clock, each = VirtualClock(), config.each()
        self.monkeypatch.setattr("atm_drivers.qcodes.group.Clock", lambda: clock)
        parts = {n: stand_ins(own, TwinWiring(own, OPTIONS, clock)) for n, own in each.items()}

        def borrow():
            backends = {name: QcodesBackend(each[name], **own) for name, own in parts.items()}
            return QcodesGroup(backends) if config.qubits else backends[config.qubit.name]

        return borrow


CASES = [Simulator, Zurich, Opx, Qblox, Qcodes, ZurichFollowed, OpxFollowed]


def feature_table():
    """The README's, as rows of cells. The first has the headings."""
    text = (REPO / "README.md").read_text(encoding="utf-8")
    heading, _, *rows = text[text.index("| | [simulator]") :].split("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (heading, *rows)]


_checked = {}


def check_once(monkeypatch, module, name, text_of):
    """The check before an upload is slow, and most tests here upload the same few programs."""
    check = getattr(module, name)

    def once(*arguments, **options):
        if (key := (text_of(*arguments), repr(options))) not in _checked:
            _checked[key] = check(*arguments, **options)
        return _checked[key]

    monkeypatch.setattr(module, name, once)


@pytest.fixture
def make_case(tmp_path, monkeypatch):
    # QM's SDK reads the whole stack for each QUA operator, which is slow under pytest.
    monkeypatch.setattr(sys, "tracebacklimit", 12, raising=False)
    monkeypatch.setattr("zhinst.core.ziDAQServer", lambda *_, **__: pytest.fail("a real server"))
    check_once(
        monkeypatch, qblox.backend, "check_programs", lambda each: (*(p.text for p in each.all),)
    )
    check_once(
        monkeypatch,
        opx.tracker,
        "check_macro",
        lambda drive, shot: repr((drive.grid, shot.aim, shot.update)),
    )
    with ExitStack() as stack:
        kinds = {kind.__name__: kind for kind in CASES}
        yield lambda name: kinds[name](stack, tmp_path, monkeypatch)


def _each_of(kinds):
    @pytest.fixture(params=[kind.__name__ for kind in kinds])
    def fixture(request, make_case):
        return make_case(request.param)

    return fixture


case = _each_of(CASES)
steered = _each_of([kind for kind in CASES if kind.steerable])
follower = _each_of([kind for kind in CASES if not kind.steerable])
instrument = _each_of([kind for kind in CASES if kind is not Simulator])


@pytest.fixture
def cases():
    return CASES


@pytest.fixture
def features():
    return feature_table()
