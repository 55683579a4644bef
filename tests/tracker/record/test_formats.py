"""Records that earlier releases wrote. They are never regenerated: a new format adds samples."""

import numpy as np
import pytest
import xarray

from atm_tracker import iter_run, load_config, load_run
from atm_tracker.analysis import export_run

# The last shot's time, carrier, truth and sigma; the sums of outcome, probe and locked; the events.
SAMPLES = {
    "v1-simulated": ([0.0299, 18000009000.0, 17999998506.3492, None], [160, 150, 174, 3]),
    "v1-uneven": ([3.1965, 17999998498.0, None, 3565.7751], [169, 1966, 45, 7]),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_stored_record_opens_whole(repo, name):
    run, (last, sums) = load_run(repo / "tests/records" / name), SAMPLES[name]
    arrays = (run.time_s, run.carrier_hz, run.larmor_hz, run.sigma_hz)
    assert (len(run), run.info.status, run.info.seed) == (300, "finished", 1)
    assert [a if a is None else a[-1] for a in arrays] == pytest.approx(last, abs=1e-4)
    assert [run.outcome.sum(), run.probe.sum(), run.locked.sum(), len(run.events)] == sums
    assert load_config(run.info.config).qubit.name == run.info.qubit


def test_a_record_of_format_1_has_no_checks_and_was_played_on_its_carriers(repo):
    run = load_run(repo / "tests/records/v1-simulated")
    assert not run.check.any()
    assert np.array_equal(run.played_hz, run.carrier_hz)
    assert np.array_equal(run.confirmed, run.locked)


def test_a_record_of_format_2_opens_whole_and_in_slices(repo):
    run = load_run(folder := repo / "tests/records/v2-jump")
    masks = (run.outcome, run.probe, run.locked, run.check, run.confirmed)
    assert [mask.sum() for mask in masks] == [715, 748, 1143, 121, 532]
    assert (run.carrier_hz[-1], (run.played_hz - run.carrier_hz).sum()) == (18001973187, -324368)
    assert run.unix_time_s[0] == pytest.approx(1797824556.869, abs=1e-3)
    for name in ("played_hz", "check", "confirmed", "unix_time_s"):
        joined = np.concatenate([getattr(chunk, name) for chunk in iter_run(folder, 97)])
        assert np.array_equal(joined, getattr(run, name))
        assert np.array_equal(
            getattr(run[200:900], name), getattr(load_run(folder, 200, 900), name)
        )


def test_a_record_of_format_3_opens_whole_with_its_turns(repo):
    run = load_run(repo / "tests/records/v3-turns")
    masks = (run.outcome, run.probe, run.locked, run.check, run.confirmed)
    assert [mask.sum() for mask in masks] == [681, 650, 1185, 118, 672]
    assert sum(event.data.get("command") == "hold" for event in run.events) == 20
    assert run.time_s[1205] - run.time_s[1204] == pytest.approx(0.0101)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "record"),
    [("export-v1.h5", "v1-simulated"), ("export-v2.h5", "v2-jump"), ("export-v2.csv", "v2-jump")],
)
def test_todays_export_holds_all_that_a_released_one_did(repo, tmp_path, sample, record):
    paths = repo / "tests/records" / sample, tmp_path / sample
    export_run(repo / "tests/records" / record, paths[1], start=200, stop=280)
    if sample.endswith(".csv"):
        old, new = (np.genfromtxt(path, delimiter=",", names=True) for path in paths)
        names = old.dtype.names
        assert new.dtype.names[: len(names)] == names
    else:
        old, new = (xarray.load_dataset(path, engine="h5netcdf") for path in paths)
        names = list(old.variables)
        assert old.format_version == int(sample[8])
        assert all(old[name].units == new[name].units for name in names)
        for key in old.attrs.keys() - {"format_version", "events"}:
            assert old.attrs[key] == new.attrs[key]
    assert len(names) >= 7
    for name in names:
        assert old[name].dtype == new[name].dtype
        if not name.startswith("frequency"):  # An estimate in hindsight may get better.
            np.testing.assert_array_equal(old[name], new[name])
