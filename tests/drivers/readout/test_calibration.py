import base64
import json

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.stats import norm

from atm_drivers.readout import compare_prepared, fit_histogram, fit_values
from atm_sim.config import SensorSection
from atm_sim.sensor import SimulatedSensor
from atm_tracker import InputError


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize(("share", "scale"), [(0.5, 1.0), (0.05, 1e-12), (0.9, -1e3)])
def test_two_equal_gaussians_are_cut_midway_whatever_their_weights_and_units(rng, share, scale):
    values = scale * (7 + rng.normal(size=100_000) + 4.5 * (rng.random(100_000) < share))
    found = fit_values(values, invert_readout=scale < 0)
    assert found.threshold / scale == pytest.approx(9.25, abs=0.08)
    assert (found.false_up, found.false_down) == pytest.approx([norm.sf(2.25)] * 2, rel=0.2)
    assert found.misfit < 1.4


def test_a_digitisers_levels_and_a_glitch_do_not_disturb_the_fit(rng):
    values = np.round(25 * rng.normal(size=100_000) + 150 * (rng.random(100_000) < 0.5))
    found = fit_values([*values, 1e9])
    assert (found.threshold, found.misfit) == (pytest.approx(75, abs=1), pytest.approx(1, abs=0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "shots"), [("normal", 200), ("normal", 10**5), ("gumbel", 10**5), ("random", 3000)]
)
def test_one_peak_of_any_shape_is_refused(rng, shape, shots):
    with pytest.raises(InputError, match="one peak"):
        fit_values(getattr(rng, shape)(size=shots))


@pytest.mark.slow
def test_the_decay_term_finds_the_errors_that_two_gaussians_miss():
    sensor = SimulatedSensor(SensorSection(noise="120 mV", t1="500 us"), seed=1)
    down, up = ([sensor.trace(up, 0, 1, 100e-6)[0] for _ in range(10_000)] for up in (False, True))
    plain, found = (fit_values(down + up, decay=decay) for decay in (False, True))
    assert found.false_down == pytest.approx(np.mean(np.less(up, found.threshold)), abs=0.01)
    assert found.misfit < 1.4 < 2 < plain.misfit


def test_the_qtt_histogram_gives_the_peaks_that_qtt_finds(outside_data):
    arrays = json.loads((outside_data / "qtt_double_gaussian.json").read_text("utf-8"))["arrays"]
    packed = [arrays[name]["ndarray"]["__content__"] for name in ("signal", "counts")]
    found = fit_histogram(
        *(np.frombuffer(base64.b64decode(p["__ndarray__"]), p["__data_type__"]) for p in packed)
    )
    assert (found.unflipped_level, found.flipped_level) == pytest.approx((-1.23, -0.77), abs=0.01)
    assert -1.12 < found.threshold < -1.0


def test_the_diraq_preparations_give_their_known_error_rates(outside_data):
    even, odd = (
        loadmat(outside_data / f"diraq_psb_{name}_init.mat")["measured_states"][:, 0]
        for name in ("even", "odd")
    )
    found = compare_prepared(even, odd)
    assert (found.false_up, found.false_down) == pytest.approx((0.008, 0.069))
    assert found.invert_readout


@pytest.mark.parametrize("invert", [False, True])
def test_prepared_bits_give_the_counted_rates_and_the_polarity(invert):
    found = compare_prepared((np.arange(1000) < 20) ^ invert, (np.arange(500) >= 50) ^ invert)
    assert (found.threshold, found.invert_readout) == (0.5, invert)
    assert (found.false_up, found.false_down) == pytest.approx((0.02, 0.1))
    assert found.false_down_error == pytest.approx(np.sqrt(0.1 * 0.9 / 500), rel=0.02)


def test_prepared_states_that_read_alike_are_refused(rng):
    with pytest.raises(InputError, match="read alike"):
        compare_prepared(rng.normal(size=5000), rng.normal(size=5000))


@pytest.mark.parametrize(
    ("centres", "counts", "message"),
    [
        (range(20), [0.05] * 20, "not a density"),
        (range(21), [50] * 20, "equally many"),
        ([*range(19), 30], [50] * 20, "evenly spaced"),
        (range(20), [50] * 19 + [np.nan], "number 20 is nan"),
        (range(20), [0] * 10 + [500] + [0] * 9, "one peak"),
    ],
)
def test_a_table_that_is_no_histogram_is_refused(centres, counts, message):
    with pytest.raises(InputError, match=message):
        fit_histogram(centres, counts)
