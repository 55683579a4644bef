"""`TrackerInstrument` with the forecast, with measurements, and through a loss."""

import math
from contextlib import closing

import numpy as np
import pytest
from qcodes.parameters import ManualParameter

from atm_drivers.qcodes import TrackerInstrument
from atm_sim import SimulatedQubit
from atm_tracker import BackendError, InputError, Service, load_config, load_run

ANY_PORT = "tcp://127.0.0.1:*"
STREAM = {"stream": {"publish": ANY_PORT, "control": ANY_PORT}}


@pytest.fixture
def lab(repo, tmp_path):
    config = load_config(repo / "configs/tutorial.toml")
    qubit, drive = SimulatedQubit(config, 1), ManualParameter("drive", unit="Hz")
    made = TrackerInstrument("tracker", config, backend=qubit.backend(), out=tmp_path)
    with closing(made) as tracker:
        tracker.push_to(drive, offset_hz=-1e6)
        tracker.retrack(3000)
        yield tracker, qubit, drive


@pytest.mark.slow
def test_the_best_constant_is_nearer_over_whole_cycles_than_the_held_carrier(lab):
    (tracker, qubit, drive), offs_hz = lab, []
    action = tracker.action(30, duration_s=0.02)
    for _ in range(20):
        action()
        assert drive() + 1e6 == tracker.forecast().best_for(0.02)[0]
        mean_hz = qubit.larmor_hz(qubit.now_s + np.linspace(0, 0.02, 50)).mean()
        offs_hz.append((drive() + 1e6 - mean_hz, tracker.frequency() - mean_hz))
        qubit.wait(0.021)
    best_hz, held_hz = np.std(offs_hz, axis=0)
    assert best_hz < held_hz / 3
    assert tracker.push() == tracker.frequency()
    tracker.push_to(drive, duration_s=0.02)
    assert tracker.push() == drive() == tracker.forecast().best_for(0.02)[0]


def test_retrack_for_pushes_a_constant_that_is_good_enough(lab):
    tracker, qubit, drive = lab
    qubit.wait(2.0)
    frequency_hz, rms_hz = tracker.retrack_for(1e-3, 9e3).best_for(1e-3)
    assert rms_hz <= 9e3
    assert drive() + 1e6 == frequency_hz == pytest.approx(qubit.frequency_hz, abs=30e3)


@pytest.mark.slow
def test_a_measurement_is_at_the_frequencies_that_were_pushed(lab, tmp_path):
    tracker, qubit, _ = lab
    pushed_hz = [tracker.retrack(duration_s=0.02)]
    with tracker.measurement("rabi", points=2):
        qubit.wait(0.02)
        pushed_hz.append(tracker.retrack(duration_s=0.02))
        qubit.wait(0.02)
    tracker.retrack(500)
    tracker.close()
    table = load_run(tmp_path).measurements()
    assert (table["points"].tolist(), table["keep"].tolist()) == ([2], [True])
    assert table["frequency_hz"][0] == pytest.approx(np.mean(pushed_hz), abs=100)


@pytest.mark.parametrize("call", ["retrack", "retrack_for"])
def test_it_waits_out_a_loss_that_would_end_a_sweep(call):
    config = {"sim": {"larmor": "18.004 GHz"}}  # The search takes over 200 shots.
    arguments = (50,) if call == "retrack" else (1e-3, 1e5)
    with closing(TrackerInstrument("tracker", config, seed=1)) as tracker:
        with pytest.raises(BackendError, match=r"not locked|No lock"):
            getattr(tracker, call)(*arguments, max_shots=100)
        getattr(tracker, call)(*arguments, max_shots=100, wait_s=20)
        assert tracker.frequency() == pytest.approx(18.004e9, abs=60e3)


def test_the_wait_has_an_end_and_bad_times_are_refused_before_a_sweep():
    with closing(TrackerInstrument("tracker", {"sim": {"larmor": "19 GHz"}}, seed=1)) as tracker:
        with pytest.raises(BackendError, match="not locked"):
            tracker.action(max_shots=100, wait_s=0.05)()
        for key, value in (("wait_s", math.nan), ("duration_s", "1 s"), ("duration_s", -1)):
            with pytest.raises(InputError, match=f"{key}: {value!r} must be"):
                tracker.action(**{key: value})


def test_each_of_several_qubits_has_its_forecast(repo):
    with closing(TrackerInstrument("device", repo / "configs/two-qubits.toml", seed=1)) as tracker:
        pushed = tracker.retrack(max_shots=50, duration_s=0.01, wait_s=20)
        assert pushed.keys() == tracker.forecast().keys() == {"Q1", "Q2"}
        assert pushed["Q2"] == tracker.Q2.forecast().best_for(0.01)[0]
        with pytest.raises(InputError, match=r"Name one, as in device.Q1.retrack_for"):
            tracker.retrack_for(0.01, 1e5)


def test_a_service_gives_its_forecast_and_refuses_what_needs_a_tracker(tmp_path):
    with (
        Service(STREAM | {"sim": {"noise": []}}, out=tmp_path / "record", seed=1) as service,
        closing(TrackerInstrument("tracker", address=service.control_address)) as tracker,
    ):
        assert tracker.retrack(500, duration_s=0.01) == pytest.approx(18e9, abs=60e3)
        assert tracker.forecast().best_for(0)[0] == pytest.approx(18e9, abs=60e3)
        with pytest.raises(InputError, match="measurement: tracker is attached to a service"):
            tracker.measurement("rb").__enter__()
