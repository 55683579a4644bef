"""The tracker inside QCoDeS."""

import json
import runpy
from contextlib import closing

import numpy as np
import pytest
from qcodes.dataset import LinSweep, dond, initialised_database_at, load_by_id, new_experiment
from qcodes.parameters import ManualParameter
from qcodes.station import Station

from atm_drivers.qcodes import TrackerInstrument, save_run
from atm_tracker import BackendError, Client, InputError, load_run, track
from atm_tracker.service.server import Service

ANY_PORT = "tcp://127.0.0.1:*"
BESIDE = ("played_hz", "check_shot", "confirmed")
QUBIT = {"sim": {"larmor": "18.0004 GHz"}, "stream": {"publish": ANY_PORT, "control": ANY_PORT}}


@pytest.fixture
def experiment(tmp_path):
    with initialised_database_at(tmp_path / "data.db"):
        made = new_experiment("test", "qubit")
        yield made
        made.conn.close()


@pytest.fixture(params=["local", "service"])
def tracker(request, tmp_path):
    if request.param == "local":
        with closing(TrackerInstrument("tracker", QUBIT, seed=1)) as instrument:
            yield instrument
    else:
        with (
            Service(QUBIT, out=tmp_path / "record", seed=1) as service,
            closing(TrackerInstrument("tracker", address=service.control_address)) as instrument,
        ):
            yield instrument


def test_a_retrack_goes_on_until_it_is_locked_and_pushes_the_frequency(tracker):
    drive = ManualParameter("drive", unit="Hz")
    tracker.push_to(drive, offset_hz=-50e6)
    assert tracker.retrack(5) == tracker.frequency() == pytest.approx(18.0004e9, abs=60e3)
    assert drive() == tracker.frequency() - 50e6
    assert (tracker.lock_state(), tracker.locked()) == ("held", True)


def test_a_snapshot_plays_no_shot_and_is_json(tracker):
    tracker.retrack()
    shots = tracker.shots()
    snapshot = json.loads(json.dumps(Station(tracker, default=False).snapshot(update=True)))
    described = snapshot["instruments"]["tracker"]
    assert tracker.shots() == described["parameters"]["shots"]["value"] == shots
    assert described["metadata"]["config"]["sim"]["larmor"] == "18.0004 GHz"


def test_the_check_shots_figures_are_nan_until_they_can_tell():
    config = {"sim": {"false_up": 0.05, "false_down": 0.15}}
    with closing(TrackerInstrument("tracker", config, seed=1)) as tracker:
        figures = (tracker.contrast, tracker.false_up, tracker.false_down, tracker.edge_width)
        assert np.isnan([figure() for figure in figures]).all()
        tracker.retrack(40_000)
        assert [figure() for figure in figures[:3]] == pytest.approx([0.8, 0.05, 0.15], abs=0.1)
        assert tracker.edge_width() == pytest.approx(73e3, rel=0.5)


def test_a_gain_that_is_set_is_the_step_from_then_on(tracker):
    tracker.retrack()
    tracker.gain(5e3)
    tracker.retrack(200)
    assert tracker.gain() == 5e3


def test_without_a_lock_nothing_is_pushed():
    drive = ManualParameter("drive", initial_value=1.0)
    with closing(TrackerInstrument("tracker", {"sim": {"larmor": "19 GHz"}}, seed=1)) as tracker:
        tracker.push_to(drive)
        with pytest.raises(BackendError, match="not locked: no resonance"):
            tracker.retrack(max_shots=3000)
        with pytest.raises(BackendError, match="not locked"):
            tracker.push()
        assert (tracker.shots(), tracker.locked(), drive()) == (3000, False, 1.0)


def test_a_station_yaml_attaches_it_to_a_service_that_outlives_it(tmp_path):
    with Service(QUBIT, out=tmp_path / "record", seed=1) as service:
        entry = {"type": "atm_drivers.qcodes.TrackerInstrument", "address": service.control_address}
        (path := tmp_path / "station.yaml").write_text(json.dumps({"instruments": {"atm": entry}}))
        station = Station(config_file=str(path), default=False)
        with closing(station.load_instrument("atm")) as tracker:
            tracker.retrack()
            tracker.resume()
        assert Client(service.control_address).wait_until_locked().state == "locked"


@pytest.mark.parametrize("arguments", [{}, {"config": {}, "address": ANY_PORT}])
def test_it_needs_a_config_or_an_address_and_not_both(arguments):
    with pytest.raises(InputError, match="either a config"):
        TrackerInstrument("tracker", **arguments)


@pytest.mark.slow
def test_a_sweep_shares_the_multimeter_with_the_tracker(lab, experiment):
    setup, gate = lab(), ManualParameter("gate")
    with closing(TrackerInstrument("tracker", setup.config, backend=setup.backend)) as tracker:
        sweep = LinSweep(gate, 0, 1, 4, post_actions=[tracker.action(50)])
        dataset, _, _ = dond(sweep, setup.dmm.volt, tracker.shots, exp=experiment, do_plot=False)
    shots = dataset.get_parameter_data()["tracker_shots"]["tracker_shots"]
    assert len(shots) == 4
    assert np.diff(shots).min() == 50


@pytest.mark.slow
def test_a_saved_run_comes_back_from_the_database_shot_for_shot(experiment, tmp_path):
    run = track({"lock": {"check_every": 20}}, shots=3000, seed=1, out=tmp_path / "run")
    assert run.check.any()
    dataset = load_by_id(save_run(tmp_path / "run", experiment).run_id, experiment.conn)
    for name in ("carrier_hz", "outcome", "probe", "locked", "larmor_hz", "shot", *BESIDE):
        stored = dataset.get_parameter_data(name)[name]
        assert np.array_equal(stored[name][0], getattr(run, name.removesuffix("_shot")))
        assert np.array_equal(stored["time_s"][0], run.time_s)
    described = json.loads(dataset.metadata["atm_tracker"])
    assert (described["format_version"], described["run"]["run_id"]) == (1, run.info.run_id)
    with pytest.raises(InputError, match="has 0 shots"):
        save_run(load_run(tmp_path / "run", 0, 0), experiment)


@pytest.mark.slow
def test_tracking_between_the_points_of_a_ramsey_measurement_lengthens_t2_star(repo, tmp_path):
    example = runpy.run_path(str(repo / "examples" / "ramsey_with_tracking.py"))
    free_us, tracked_us = example["main"](tmp_path)
    assert tracked_us > 5 * free_us
    assert (tmp_path / "ramsey.png").stat().st_size > 10_000
