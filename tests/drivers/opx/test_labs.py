"""The ways in which labs describe an OPX: QUAM, an MW-FEM, an Octave. And their mistakes."""

import numpy as np
import pytest
from qm import qua
from quam.components import BasicQuam, InOutSingleChannel, MWChannel, Qubit, ports, pulses
from quam.components.macro import QubitMacro
from quam.core import quam_dataclass

from atm_drivers.opx import OpxBackend, QuaTracker
from atm_drivers.opx.lab import load_lab
from atm_drivers.opx.quam_macro import TrackingShot
from atm_drivers.twins.opx import open_twin
from atm_tracker import Tracker, track
from atm_tracker.backends.seam import Options
from atm_tracker.base.errors import InputError

pytestmark = pytest.mark.slow


@quam_dataclass
class SpinQubit(Qubit):
    xy: MWChannel
    sensor: InOutSingleChannel


@quam_dataclass
class Device(BasicQuam):
    qubit: SpinQubit


@quam_dataclass
class Rest(QubitMacro):
    def apply(self):
        self.qubit.xy.wait(5000)


@quam_dataclass
class Read(QubitMacro):
    def apply(self):
        return self.qubit.sensor.measure("read")[0] > 0.006


def test_the_quam_macro_tracks_on_an_mw_fem_behind_a_mixer(configured, twin_of):
    output = ports.MWFEMAnalogOutputPort("con1", 1, 1, band=3, upconverter_frequency=8e9)
    sensor = InOutSingleChannel(
        opx_output=ports.LFFEMAnalogOutputPort("con1", 2, 1),
        opx_input=ports.LFFEMAnalogInputPort("con1", 2, 1),
        intermediate_frequency=2e8,
        operations={"read": pulses.SquareReadoutPulse(length=50_000, amplitude=0.01)},
    )
    stored = TrackingShot(initialize="rest").to_dict()
    assert stored["__class__"] == "atm_drivers.opx.quam_macro.TrackingShot"
    macros = {"rest": Rest(), "measure": Read(), "track": TrackingShot(initialize="rest")}
    xy = MWChannel(opx_output=output, intermediate_frequency=1e8)
    device = Device(qubit=SpinQubit(id="q1", xy=xy, sensor=sensor, macros=macros))
    config = configured(
        opx__element=xy.name,
        opx__sensor=sensor.name,
        opx__lo="10.1 GHz",
        opx__amplitude=0.8,
        sim__larmor="18 GHz",
    )
    tracker = QuaTracker(config, device.generate_config())
    with qua.program() as program:
        macro, count = tracker.declare(), qua.declare(int)
        with qua.for_(count, 0, count < 1500, count + 1):
            device.qubit.apply("track", macro=macro)
    twin = twin_of(config, generation="OPX1000")
    machine = twin.connect().open_qm(tracker.qua_config, close_other_machines=False)
    job = machine.execute(program)
    run = track(config, backend=tracker.follow(job))
    assert run.locked[-1]
    assert np.abs(np.mean((run.carrier_hz - twin.larmor_hz(job.id, xy.name))[500:])) < 10e3
    bare = config.replace({"opx.initialize_gates": {}, "opx.read_gates": {}})
    borrowing = OpxBackend(bare, machine=machine, read=lambda: device.qubit.apply("measure"))
    assert borrowing.grid == tracker.grid
    borrowing.load(tracker.shot.controller)  # It finds the LO and the probes in the server's copy.


def test_a_lab_file_with_an_octave_and_its_own_readout(configured, repo, tmp_path, capsys, closing):
    (tmp_path / "wiring.py").write_text((repo / "configs" / "opx_lab.py").read_text())
    (tmp_path / "lab.py").write_text(
        """
from qm.qua import *
from copy import deepcopy
import wiring
config = deepcopy(wiring.config)
print("hello")
del config["elements"]["qubit"]["mixInputs"], config["elements"]["qubit2"], config["mixers"]
config["elements"]["qubit"]["RF_inputs"] = {"port": ("oct", 1)}
config["octaves"] = {"oct": {"RF_outputs": {1: {"LO_frequency": 17.8e9}}, "connectivity": "con1"}}

def read():
    signal = declare(fixed)
    measure("read", "sensor", demod.full("cos", signal, "out1"))
    return signal > 0.006
"""
    )
    config = configured(opx__file=str(tmp_path / "lab.py"), opx__read_gates={}, readout={})
    tracker = closing(Tracker(config, backend=open_twin(config, Options(seed=1))))
    assert tracker.run(1500).state == "locked"
    assert tracker.backend.instrument.pacer.busy_s == pytest.approx(90e-6, rel=0.02)
    assert QuaTracker(config, load_lab(config).config).drive.first_hz == 150_000_000
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"opx.amplitude": 0.5}, "opx.amplitude: 0.5 would clip"),
        ({"opx.element": "qbit"}, "opx.element: .* Did you mean 'qubit'"),
        ({"opx.element": "plunger"}, "opx.element: 'plunger' must have mixInputs"),
        ({"loop.carrier": "18.4 GHz"}, "loop.band: .* is out of reach"),
        ({"loop.resolution": "0.5 Hz"}, "loop.resolution: .* whole number of Hz"),
        ({"loop.shot_rate": "20 kHz"}, "loop.shot_rate: 20 kHz is too high"),
        ({"loop.shot_rate": "0.5 Hz", "sim.noise": []}, "loop.shot_rate: .* 1 Hz or more"),
        ({"opx.sample_rate": "1 GS/s"}, "opx.sample_rate: .* fit the waveform memory"),
        ({"opx.sample_rate": "300 MS/s"}, "opx.sample_rate: .* whole number of ns"),
        ({"opx.sideband": "lower"}, "opx.sideband: .* needs the mixer's opx.lo"),
        ({"opx.cluster": "one"}, "opx.cluster: .*follow_redirects"),
        ({"opx.file": "missing.py"}, "opx.file: .* failed to load"),
        ({"opx.file": None}, "opx.file: name a Python file"),
        ({"opx.read_gates": {"plunger": "up"}}, "opx.read_gates: .* no operation 'up'"),
        ({"opx.sensor_weights": "sin"}, "opx.sensor_weights: .* Valid: cos"),
        ({"readout": {}}, "readout.kind: set it"),
        ({"readout.threshold": 9.0}, "readout.threshold: 9 must be from -8"),
        ({"readout.kind": "elzerman"}, "readout.window: .* needs it"),
        ({"readout.reset": False}, "readout.reset: "),
        ({"readout.sample_period": "3 us", "readout.window": ["0 s", "9 us"]}, "equal slices"),
        ({"readout.sample_period": "5 us", "readout.window": ["0 s", "60 us"]}, "must end within"),
        ({"controller": {"kind": "bayes"}}, "controller.kind: 'bayes' runs on the host"),
    ],
)
def test_a_mistake_is_refused_with_its_key(configured, overrides, message):
    with pytest.raises(InputError, match=message):
        Tracker(configured().replace(overrides), dry_run=True)


def test_a_real_run_needs_a_host(configured):
    with pytest.raises(InputError, match=r"opx\.host: a real run needs it"):
        Tracker(configured())


def test_a_config_that_the_sdk_refuses_is_bad_input(configured, twin_of, qua_config):
    qua_config["elements"]["sensor"]["time_of_fight"] = 28
    config = twin_of(configured()).aimed(configured())
    with pytest.raises(InputError, match=r"opx\.file: the SDK refuses.*time_of_fight"):
        Tracker(config, backend=OpxBackend(config, qua_config=qua_config))
