from itertools import pairwise

import numpy as np
import pytest
import qutip

from atm_tracker import AtmPulse, InputError, flip_probability, measure_edge
from atm_tracker.pulses.response import tabulate

PULSE = AtmPulse()
SHARP = AtmPulse(
    rise_s=2.13e-6,
    chirp_s=1.3e-6,
    fall_s=26.57e-6,
    rabi_hz=0.852e6,
    span_hz=1.097e6,
    rise_slope_hz_per_s=0.113e12,
    fall_slope_hz_per_s=0.00105e12,
)


def with_qutip(pulse, detuning_hz, drive=1.0, collapses=()):
    """In the carrier's frame, which our propagator does not use. Times are in microseconds."""
    state, joints_us = qutip.basis(2, 1), np.array(pulse.joints_s) * 1e6
    for start_us, end_us in pairwise(joints_us):
        time_us = np.linspace(start_us, end_us, 4001)
        time_s = time_us * 1e-6
        iq = drive * pulse.envelope_hz(time_s) * np.exp(1j * pulse.phase_rad(time_s)) * np.pi / 1e6
        terms = [np.pi * detuning_hz / 1e6 * qutip.sigmaz(), [qutip.sigmax(), iq.real]]
        hamiltonian = qutip.QobjEvo([*terms, [qutip.sigmay(), iq.imag]], tlist=time_us)
        options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
        ends = [start_us, end_us]
        state = qutip.mesolve(
            hamiltonian, state, ends, list(collapses), options=options
        ).final_state
    return qutip.expect(qutip.fock_dm(2, 0), state)


@pytest.mark.slow
@pytest.mark.parametrize(("pulse", "error_db"), [(PULSE, 0), (PULSE.mirror(), -6), (SHARP, 6)])
def test_the_response_is_within_a_millionth_of_qutip(pulse, error_db):
    detuning_hz = [-1.4e6, -1e6, -3e5, -2e4, 0, 4e4, 9e5]
    expected = [with_qutip(pulse, delta, 10 ** (error_db / 20)) for delta in detuning_hz]
    ours = flip_probability(pulse, detuning_hz, drive_error_db=error_db)
    assert ours == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("t1_us", "t2_us"), [(None, 50), (40, None), (100, 10)])
def test_relaxation_is_within_a_millionth_of_mesolve(t1_us, t2_us):
    rate_1 = 1 / t1_us if t1_us else 0
    pure = 1 / t2_us - rate_1 / 2 if t2_us else 0
    collapses = [rate_1**0.5 * qutip.sigmam(), (pure / 2) ** 0.5 * qutip.sigmaz()]
    detuning_hz = [-9e5, -3e5, 0, 5e4]
    expected = [with_qutip(PULSE, delta, collapses=collapses) for delta in detuning_hz]
    times = {"t1_s": t1_us and t1_us * 1e-6, "t2_s": t2_us and t2_us * 1e-6}
    assert flip_probability(PULSE, detuning_hz, **times) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_the_tolerance_holds_at_every_detuning_of_random_pulses():
    rng = np.random.default_rng(0)
    for _ in range(30):
        rise, chirp, fall = rng.uniform(0.3, 10, 3) * [1e-6, 1e-6, 4e-6]
        rabi, span = rng.uniform(0.3e6, 3e6, 2)
        up, down = rabi / np.array([rise, fall]) * 10 ** rng.uniform(-2, -0.1, 2)
        pulse = AtmPulse(
            rise_s=rise,
            chirp_s=chirp,
            fall_s=fall,
            rabi_hz=rabi,
            span_hz=span,
            rise_slope_hz_per_s=up,
            fall_slope_hz_per_s=down,
        )
        detuning_hz = np.linspace(-1.5, 0.5, 501) * span
        exact = flip_probability(pulse, detuning_hz, tolerance=1e-9)
        assert np.abs(flip_probability(pulse, detuning_hz) - exact).max() < 1e-6


def test_the_whole_curve_matches_an_independent_computation(request):
    """The table was computed in two other frames, which agree to 2e-8."""
    table = np.loadtxt(request.path.with_name("baseline_response.csv"), delimiter=",", skiprows=1)
    assert flip_probability(PULSE, table[:, 0]) == pytest.approx(table[:, 1], abs=1e-6)


def test_the_baseline_has_its_reference_figures():
    flips = flip_probability(PULSE, [-1e6, -5e5, -5e4, 0, 5e4])
    assert flips == pytest.approx([0.45957, 0.99987, 0.96282, 0.53218, 0.03973], abs=6e-6)
    edge = measure_edge(PULSE)
    assert edge.sensitivity_hz == pytest.approx(73.0e3, abs=50)
    assert edge.lock_offset_hz == pytest.approx(2.36e3, abs=10)
    assert edge.far_edge_hz == pytest.approx(-988.8e3, abs=50)
    assert edge.plateau_hz == pytest.approx((-806e3, -46e3), abs=1e3)
    assert measure_edge(PULSE, ripple_tolerance=0.01).range_hz < edge.range_hz


@pytest.mark.parametrize(("error_db", "khz"), [(-10, 47), (-6, 56), (6, 108), (10, 137)])
def test_the_edge_widens_with_the_drive_and_stays_near_zero(error_db, khz):
    edge = measure_edge(PULSE, drive_error_db=error_db)
    assert edge.sensitivity_hz == pytest.approx(khz * 1e3, abs=500)
    assert abs(edge.lock_offset_hz) < 6e3


@pytest.mark.parametrize(("t2_us", "khz"), [(200, 80), (50, 107), (20, 188.6), (10, 469.8)])
def test_dephasing_widens_the_edge(t2_us, khz):
    # The two widest are from QuTiP's mesolve at the steepest points, +7 and +14 kHz.
    low, high = flip_probability(PULSE, [-500, 500], t2_s=t2_us * 1e-6)
    sensitivity_hz = measure_edge(PULSE, t2_s=t2_us * 1e-6).sensitivity_hz
    assert sensitivity_hz == pytest.approx(khz * 1e3, abs=500)
    assert sensitivity_hz <= 1000 / (low - high)


def test_dephasing_lowers_the_contrast_to_its_reference_values():
    flips = flip_probability(PULSE, [-3e5, 3e5], t2_s=50e-6)
    assert flips == pytest.approx([0.9078, 0.0721], abs=5e-5)


@pytest.mark.parametrize(
    ("fall_us", "best"), [(5, 0.76), (10, 0.80), (18, 0.83), (40, 0.85), (80, 0.86)]
)
def test_the_sharpest_edge_goes_as_one_over_the_fall(fall_us, best):
    fall_s, products = fall_us * 1e-6, np.linspace(0.35, 0.6, 11)
    pulses = [AtmPulse(fall_s=fall_s, fall_slope_hz_per_s=p / fall_s**2) for p in products]
    widths = [measure_edge(pulse).sensitivity_hz * fall_s for pulse in pulses]
    assert min(widths) == pytest.approx(best, abs=0.01)
    assert 0.42 <= products[np.argmin(widths)] <= 0.51


def test_the_table_interpolates_the_true_response():
    table, detuning_hz = tabulate(PULSE), np.random.default_rng(0).uniform(-8e6, 8e6, 500)
    looked_up = [table.at(delta) for delta in detuning_hz]
    assert looked_up == pytest.approx(flip_probability(PULSE, detuning_hz), abs=3e-4)


@pytest.mark.parametrize(
    "arguments",
    [{"detuning_hz": np.nan}, {"detuning_hz": 1e12}, {"detuning_hz": 0, "t1_s": 1, "t2_s": 3}],
)
def test_impossible_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        flip_probability(PULSE, **arguments)
