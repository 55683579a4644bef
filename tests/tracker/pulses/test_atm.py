import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

from atm_tracker import AtmPulse, InputError, flip_probability
from atm_tracker.pulses.sampled import SampledPulse

PULSE = AtmPulse()


def test_the_betas_and_the_endpoint_condition_have_their_reference_values():
    assert PULSE.beta_rise_per_s == pytest.approx(0.2331122e6, abs=0.1)
    assert PULSE.beta_fall_per_s == pytest.approx(0.0832703e6, abs=0.1)
    assert 1.5**0.5 * 6e9 / PULSE.beta_fall_per_s == pytest.approx(88.25e3, abs=5)


@given(st.floats(1e-3, 0.999), st.floats(1e-7, 1e-4), st.floats(1e4, 1e8))
def test_the_fall_starts_at_the_rabi_frequency_and_ends_with_its_slope(share, fall_s, rabi_hz):
    slope = share * rabi_hz / fall_s
    pulse = AtmPulse(
        fall_s=fall_s, rabi_hz=rabi_hz, fall_slope_hz_per_s=slope, rise_slope_hz_per_s=rabi_hz * 1e5
    )
    beta, instant = pulse.beta_fall_per_s, 1e-4 * fall_s
    assert slope / beta * np.tan(beta * fall_s) == pytest.approx(rabi_hz, rel=1e-9)
    last = pulse.envelope_hz(np.array([pulse.duration_s - instant]))[0]
    assert last.real == pytest.approx(slope * instant, rel=1e-5)


@pytest.mark.slow
def test_the_closed_form_phase_is_the_integral_of_the_chirp():
    time_s = np.linspace(0, 30e-6, 30_001)
    integral = 2 * np.pi * cumulative_trapezoid(PULSE.chirp_hz(time_s), time_s, initial=0)
    assert PULSE.phase_rad(time_s) == pytest.approx(integral, abs=1e-9)


@pytest.mark.parametrize("intermediate_hz", [0, 50e6])
def test_the_samples_sweep_from_minus_span_to_the_carrier(intermediate_hz):
    samples = PULSE.sample(1e9, intermediate_hz=intermediate_hz)
    frequency_hz = np.angle(samples[1:] / samples[:-1]) * 1e9 / (2 * np.pi) - intermediate_hz
    assert len(samples) == 30_000
    assert 1 - 1e-12 < np.abs(samples).max() <= 1
    assert frequency_hz[[1000, 8499, 20_000]] == pytest.approx([-1e6, -0.5e6, 0], abs=1)
    assert abs(samples[0]) == pytest.approx(1e11 * 0.5e-9 / 1e6)  # taken at the midpoint


def test_the_mirror_is_the_conjugate_and_flips_above_the_carrier():
    assert PULSE.mirror().sample(1e8) == pytest.approx(PULSE.sample(1e8).conj())
    assert flip_probability(PULSE.mirror(), [-5e5, 5e5]) == pytest.approx([0, 1], abs=3e-3)


def test_padding_adds_only_zeros_up_to_the_granularity():
    plain, padded = PULSE.sample(1.1e8), PULSE.sample(1.1e8, granularity=16)
    assert (len(plain), len(padded)) == (3300, 3312)
    assert np.array_equal(padded, np.append(plain, np.zeros(12)))


@pytest.mark.parametrize("intermediate_hz", [0, -20e6])
def test_played_samples_give_the_response_of_the_pulse(intermediate_hz):
    played = SampledPulse(PULSE.sample(2e8, intermediate_hz=intermediate_hz), 2e8, 1e6)
    detuning_hz = np.linspace(-1.2e6, 3e5, 31)
    expected = flip_probability(PULSE, detuning_hz)
    assert flip_probability(played, detuning_hz + intermediate_hz) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize(("rate_hz", "text"), [(1e6, "alias"), (1e14, "limit"), (np.nan, "alias")])
def test_an_unusable_sample_rate_is_refused(rate_hz, text):
    with pytest.raises(InputError, match=text):
        PULSE.sample(rate_hz)
