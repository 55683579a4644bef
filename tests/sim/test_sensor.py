import numpy as np
import pytest

from atm_sim.config import SensorSection
from atm_sim.sensor import SimulatedSensor
from atm_tracker import InputError, load_config

SHOTS = 4000
SHARE = 4 * 0.5 / np.sqrt(SHOTS)  # four standard errors of a share, at most


def traces(flipped=True, samples=20, **keys):
    """One row a shot, a second apart, with samples of 50 us."""
    sensor = SimulatedSensor(SensorSection(**keys), seed=1)
    return np.array([sensor.trace(flipped, shot, samples, 50e-6) for shot in range(SHOTS)])


@pytest.mark.slow
def test_a_blockaded_spin_relaxes_with_t1_after_the_lead():
    mean = traces(t1="400 us", lead="100 us").mean(axis=0)
    assert not mean[:2].any()
    assert mean[2:] == pytest.approx(np.exp(-(np.arange(18) + 0.5) / 8), abs=SHARE)


@pytest.mark.slow
def test_elzerman_blips_follow_the_rate_equations():
    out, back, relax = 1 / 200e-6, 1 / 300e-6, 1 / 1e-3
    mean = traces(kind="elzerman", tunnel_out="200 us", tunnel_in="300 us", t1="1 ms").mean(axis=0)
    time_s = (np.arange(20) + 0.5) * 50e-6
    empty = out / (out + relax - back) * (np.exp(-back * time_s) - np.exp(-(out + relax) * time_s))
    assert mean == pytest.approx(empty, abs=SHARE)


@pytest.mark.slow
def test_a_spin_that_did_not_flip_shows_only_noise():
    volts = traces(False, kind="elzerman", low="200 mV", noise="10 mV")
    assert (volts.mean(), volts.std()) == pytest.approx((0.2, 0.01), rel=0.01)


def test_the_drift_is_a_random_walk_of_the_given_size_in_a_second():
    assert np.diff(traces(False, 1, drift="5 mV")[:, 0]).std() == pytest.approx(5e-3, rel=0.05)


@pytest.mark.slow
def test_without_reset_each_flip_starts_from_the_last_state():
    assert traces(samples=1, reset=False)[:4, 0] == pytest.approx([1, 0, 1, 0])


def test_an_inverted_sensor_swaps_its_levels():
    sensor = SimulatedSensor(SensorSection(low="1 V", high="3 V"), seed=1, inverted=True)
    assert [sensor.trace(flipped, 0, 1, 1e-4)[0] for flipped in (False, True)] == [3, 1]


def test_elzerman_readout_cannot_go_without_reset():
    with pytest.raises(InputError, match=r"sim\.sensor\.reset"):
        load_config({"sim": {"sensor": {"kind": "elzerman", "reset": False}}})
