"""Records that earlier releases wrote. They are never regenerated: a new format adds samples."""

import pytest

from atm_tracker import load_config, load_run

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
