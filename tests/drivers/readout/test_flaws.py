"""Clipping, dropped reads, a third level, and I and Q."""

import numpy as np
import pytest
from scipy.stats import norm

from atm_drivers.readout import Discriminator, compare_prepared, fit_histogram, fit_values
from atm_tracker import InputError


def peaks(*levels, shots=3000):
    """Shots that take the levels in turn, with a noise of 0.02."""
    return np.random.default_rng(1).normal(np.resize(levels, shots), 0.02)


def as_histogram(values):
    counts, edges = np.histogram(values, 60)
    return fit_histogram((edges[1:] + edges[:-1]) / 2, counts)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [fit_values, as_histogram])
@pytest.mark.parametrize("rails", [(0, 0.23), (0.17, 1), (0.17, 0.23)])
def test_one_clipped_peak_is_refused(fit, rails):
    with pytest.raises(InputError, match=r"one peak, and it is clipped, with \d\.\d% of the shots"):
        fit(peaks(0.2).clip(*rails))


@pytest.mark.parametrize("fit", [fit_values, as_histogram])
@pytest.mark.parametrize("rails", [(0, 0.32), (0.19, 1), (0, 0.295)])
def test_two_clipped_peaks_give_the_true_levels_and_a_warning(fit, rails):
    found = fit(peaks(0.2, 0.3, shots=20_000).clip(*rails))
    assert (found.unflipped_level, found.flipped_level) == pytest.approx((0.2, 0.3), abs=0.002)
    assert (found.false_up, found.false_down) == pytest.approx([norm.sf(2.5)] * 2, rel=0.25)
    assert "The signal clips" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [(0.2, 0.3) * 4 + (0.5,), (0.2, 0.3, 0.5)])
def test_three_peaks_are_refused_with_their_levels(levels):
    listed = r"3 peaks, at 0\.(19|2)\d* .*, 0\.(29|3)\d* .*, 0\.(49|5)"
    with pytest.raises(InputError, match=listed):
        fit_values(peaks(*levels))


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, -0.25])
def test_dropped_reads_are_named_and_left_out(offset):
    clean = peaks(0.2, 0.3) + offset
    found = fit_values(np.append(clean, np.zeros(120)))
    assert (found.threshold, found.shots) == (fit_values(clean).threshold, 3000)
    counted = compare_prepared(np.append(clean[::2], np.zeros(120)), clean[1::2])
    assert found.warnings == counted.warnings
    assert "120 of 3,120 values are exactly 0" in found.warnings[0]


def test_zero_photons_are_neither_dropped_reads_nor_clipping():
    rng = np.random.default_rng(1)
    found = compare_prepared(rng.poisson(0.2, 2000), rng.poisson(9, 2000))
    assert (found.shots, found.warnings) == (4000, ())


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.05])
def test_the_projection_reaches_the_least_error_that_the_noise_allows(share):
    """The noise is widest, and ten times the step, at 45 degrees to the line between the states."""
    rng, turn = np.random.default_rng(1), np.exp(2j)
    up = rng.random(20_000) < share
    z = 1e-6 * turn * (rng.normal(size=(20_000, 2)) @ [60, 1j] + 4.5 * (1 + 1j) * up + 500)
    for found in (fit_values(z), compare_prepared(z[~up], z[up])):
        assert found.angle_deg == pytest.approx(np.degrees(2) - 90, abs=0.2)
        assert found.false_up + found.false_down == pytest.approx(2 * norm.sf(2.25), rel=0.3)
    keys = {"kind": "blockade", "threshold": found.threshold, "angle_deg": found.angle_deg}
    reader = Discriminator({"readout": keys, "backend": {"invert_readout": found.invert_readout}})
    assert np.mean([reader.outcome(shot) for shot in z[:500]] == up[:500]) > 0.96


@pytest.mark.slow
def test_one_cloud_is_refused_and_a_constant_quadrature_does_no_harm():
    cloud = np.random.default_rng(1).normal(size=(3000, 2))
    for values in (cloud, cloud.clip(max=1.4)):
        with pytest.raises(InputError, match="one peak"):
            fit_values(values)
    assert fit_values(peaks(0.2, 0.3) + 0j).angle_deg == 0
