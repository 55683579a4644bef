"""Several qubits in one job."""

import contextlib
import json

import numpy as np
import pytest

from atm_tracker import Tracker, load_config
from atm_tracker.backends.group import open_group
from atm_tracker.backends.seam import Options
from atm_tracker.base.errors import InputError

APART = """
import runpy
from qm import qua
config = runpy.run_path({shipped!r})["config"]
ports, elements = config["controllers"]["con1"]["analog_outputs"], config["elements"]
ports |= {{5: {{}}, 6: {{}}}}
elements["qubit2"]["mixInputs"] = dict(elements["qubit"]["mixInputs"], I=("con1", 5), Q=("con1", 6))
elements["sensor2"] = elements["sensor"]

def read({argument}):
    signal, sensor = qua.declare(qua.fixed), dict(Q1="sensor", Q2="sensor2")[qubit]
    qua.measure("read", sensor, qua.demod.full("cos", signal, "out1"))
    return signal > 0.006
"""


class Pair:
    def __init__(self, config, closing):
        self.group = closing(contextlib.closing(open_group(config, Options(1, dry_run=True))))
        self.twin, self.times_s, self.trackers = self.group.instrument.clock.twin, {}, {}
        for name, backend in self.group.backends.items():
            self.trackers[name] = tracker = closing(Tracker(config.qubits[name], backend=backend))
            tracker.add_sink(Times(self.times_s.setdefault(name, [])))

    def run(self, duration_s):
        end_s = self.twin.cluster.now_s + duration_s
        while self.twin.cluster.now_s < end_s:
            self.group.end_round(sum(tracker.step(10**6) for tracker in self.trackers.values()))
        return [tracker.status.state for tracker in self.trackers.values()]


class Times:
    def __init__(self, times_s):
        self.add_shots = lambda first, block, locked: times_s.extend(block.time_s)
        self.add_event = lambda event: None


@pytest.fixture
def two(repo):
    usual = {"pulse": {}, "controller.kind": "fixed", "loop.shot_rate": "1 kHz", "sim.noise": []}
    return lambda **more: load_config(repo / "configs" / "opx-two.toml", usual | more)


@pytest.fixture
def apart(repo, tmp_path):
    def overrides(argument="qubit"):
        shipped = str(repo / "configs" / "opx_lab.py")
        (file := tmp_path / "lab.py").write_text(APART.format(shipped=shipped, argument=argument))
        gates = {"opx.initialize_gates": {}, "opx.read_gates": {}}
        return {"opx.file": str(file), "qubits.Q2.opx.sensor": "sensor2", **gates, "qubit": {}}

    return overrides


@pytest.mark.slow
def test_one_qubits_search_and_hold_leave_the_other_playing_in_its_turn(two, closing):
    pair = Pair(two(**{"qubits.Q2.sim.larmor": "18.1203 GHz"}), closing)
    first, second = pair.trackers.values()
    assert pair.run(2) == ["locked", "locked"]
    assert second.status.carrier_hz == pytest.approx(18.1203e9, abs=50e3)
    later_s = (pair.times_s["Q2"][-1] - pair.times_s["Q1"][-1]) % 1e-3
    assert later_s == pytest.approx(90e-6, abs=2e-6)
    before = len(pair.times_s["Q1"])
    second.relock()
    pair.run(0.5)
    second.hold()
    assert pair.run(1) == ["locked", "held"]
    periods_s = np.diff(pair.times_s["Q1"][before:])
    assert periods_s == pytest.approx(1e-3, abs=2e-6)
    assert np.median(periods_s[-100:]) == pytest.approx(1e-3, abs=1e-8)
    first.hold()
    assert [job.active for job in pair.twin.cluster.jobs.values()] == [False]


@pytest.mark.slow
def test_qubits_apart_play_side_by_side_and_outlast_a_new_job(two, apart, closing):
    pair = Pair(two(**apart(), **{"opx.twin": "OPX1000"}), closing)
    first, second = pair.trackers.values()
    assert pair.run(2) == ["locked", "locked"]
    later_s = (pair.times_s["Q2"][-1] - pair.times_s["Q1"][-1] + 5e-4) % 1e-3 - 5e-4
    assert abs(later_s) < 1e-6
    second.configure(gain="5 kHz")
    assert pair.run(1.5) == ["locked", "locked"]
    first.hold()
    played = [len(job.cables.larmor_hz["qubit"]) for job in pair.twin.cluster.jobs.values()]
    assert len(played) == 2 and sum(played) == first.status.shots
    assert (np.diff(pair.times_s["Q1"]) > 0.9e-3).all()


@pytest.mark.slow
def test_no_qubit_restarts_a_cancelled_job(two, closing):
    pair = Pair(two(), closing)
    pair.run(0.5)
    pair.twin.cluster.cancel(*pair.twin.cluster.jobs)
    assert pair.run(0.5) == ["fault", "fault"]
    assert len(pair.twin.cluster.jobs) == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"opx.element": "qubit"}, "Q1 and Q2: opx.element: both use 'qubit'"),
        ({"qubits.Q2.qubit.line": "other"}, "Q1 and Q2: opx.element: .* use the same port"),
        ({"qubits.Q2.opx.port": 81}, "Q1 and Q2: opx.port: must be the same"),
        ({"qubits.Q2.loop.shot_rate": "2 kHz"}, "Q1 and Q2: loop.shot_rate"),
        ({"loop.shot_rate": "6 kHz"}, "6 kHz is too high.* 180 us"),
        ({"qubits.Q2.opx.amplitude": 0.6}, "Q2: opx.amplitude"),
    ],
)
def test_conflicts_are_refused_before_anything_plays(two, overrides, message):
    with pytest.raises(InputError, match=message):
        open_group(two(**overrides), Options(dry_run=True))


def test_a_step_that_cannot_tell_the_qubits_apart_is_refused(two, apart):
    with pytest.raises(InputError, match=r"read\(\) needs the argument qubit"):
        open_group(two(**apart("")), Options(dry_run=True))


@pytest.mark.slow
def test_compile_writes_one_program_for_both(cli, repo, tmp_path):
    cheap = ("--set", "controller.kind=fixed")
    result = cli("compile", repo / "configs" / "opx-two.toml", "--out", "out", *cheap, "--json")
    assert result.code == 0, result.err
    assert json.loads(result.out)["turns"] == [["Q1"], ["Q2"]]
    assert "carrier_1" in (tmp_path / "out" / "tracker_qua.py").read_text()
