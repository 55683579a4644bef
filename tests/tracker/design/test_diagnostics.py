import numpy as np
import pytest
import qutip

from atm_tracker import AtmPulse, InputError, RamseyPulse, design, flip_probability

PULSE = AtmPulse()
HURRIED = AtmPulse(chirp_s=0.3e-6)
PAULI = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
DOWN = qutip.basis(2, 1)
TIGHT = {"atol": 1e-10, "rtol": 1e-9, "nsteps": 100_000}


def drive_frame(pulse, detuning_hz, time_s):
    """H / ħ in rad/s."""
    rabi_hz, chirp_hz = pulse.envelope_hz(np.array(time_s)).real, pulse.chirp_hz(np.array(time_s))
    return np.pi * (float(rabi_hz) * PAULI[0] + float(detuning_hz - chirp_hz) * PAULI[2])


def evolve(pulse, detuning_hz, state, start_s, stop_s):
    def hamiltonian(time_us):
        return drive_frame(pulse, detuning_hz, time_us * 1e-6) * 1e-6

    times_us = [start_s * 1e6, stop_s * 1e6]
    return qutip.sesolve(hamiltonian, state, times_us, options=TIGHT).final_state


def test_the_carrier_frame_trajectory_with_relaxation_is_qutips():
    time_us = np.linspace(0, 30, 30_001)
    drive = PULSE.envelope_hz(time_us * 1e-6) * np.exp(1j * PULSE.phase_rad(time_us * 1e-6)) / 1e6
    terms = [
        np.pi * -0.3 * PAULI[2],
        [np.pi * PAULI[0], drive.real],
        [np.pi * PAULI[1], drive.imag],
    ]
    decay = [np.sqrt(1 / 200) * qutip.sigmam(), np.sqrt((1 / 50 - 1 / 400) / 2) * PAULI[2]]
    hamiltonian, shown_us = qutip.QobjEvo(terms, tlist=time_us), time_us[::1000]
    expected = qutip.mesolve(hamiltonian, DOWN, shown_us, decay, e_ops=PAULI, options=TIGHT).expect
    ours = design.bloch_trajectory(PULSE, -0.3e6, shown_us * 1e-6, t1_s=200e-6, t2_s=50e-6)
    assert ours == pytest.approx(np.transpose(expected), abs=1e-4)


@pytest.mark.parametrize("probe", [PULSE.mirror(), RamseyPulse()])
def test_a_trajectory_runs_from_down_to_the_response_in_the_shape_asked_for(probe):
    detuning_hz = np.linspace(-1e6, 1e6, 6).reshape(2, 3)
    path = design.bloch_trajectory(probe, detuning_hz, [probe.duration_s, 0])
    assert path.shape == (2, 3, 2, 3)
    assert path[..., 1, 2] == pytest.approx(-1)
    assert (1 + path[..., 0, 2]) / 2 == pytest.approx(
        flip_probability(probe, detuning_hz), abs=1e-5
    )


@pytest.mark.parametrize("time_s", [2e-6, 8e-6, 13e-6, 29e-6])
def test_the_adiabatic_parameter_is_the_matrix_element_over_the_gap_squared(time_s):
    before, now, after = (drive_frame(PULSE, -0.2e6, time_s + dt) for dt in (-1e-11, 0, 1e-11))
    energies, (lower, upper) = now.eigenstates()
    element = abs(((after - before) / 2e-11).matrix_element(lower, upper))
    expected = element / (energies[1] - energies[0]) ** 2
    assert design.adiabatic_parameter(PULSE, -0.2e6, time_s) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("detuning_hz", "where"), [(30e3, "end"), (-88e3, "end"), (-300e3, "inside"), (900e3, "start")]
)
def test_the_closed_form_maximum_is_that_of_a_scan_over_the_fall(detuning_hz, where):
    scan = design.adiabatic_parameter(PULSE, detuning_hz, np.linspace(*PULSE.joints_s[2:], 20_001))
    assert design.fall_adiabatic_maximum(PULSE, detuning_hz) == pytest.approx(scan.max(), rel=1e-5)
    assert {0: "start", 20_000: "end"}.get(scan.argmax(), "inside") == where
    assert (abs(detuning_hz) <= design.endpoint_limit_hz(PULSE)) == (where == "end")


@pytest.mark.parametrize(("detuning_hz", "branch"), [(-1.1e6, 1), (-0.8e6, 0), (20e3, 0)])
def test_fidelity_character_and_ideal_fall_follow_from_qutips_eigenstates(detuning_hz, branch):
    start_s, end_s = HURRIED.joints_s[2:]
    selected = drive_frame(HURRIED, detuning_hz, start_s).eigenstates()[1][branch]
    spin = evolve(HURRIED, detuning_hz, DOWN, 0, start_s)
    fallen = evolve(HURRIED, detuning_hz, selected, start_s, end_s)
    assert [
        design.fall_start_fidelity(HURRIED, detuning_hz),
        design.eigenbranch_character(HURRIED, detuning_hz, start_s),
        design.ideal_fall_response(HURRIED, detuning_hz),
    ] == pytest.approx(
        [
            abs(selected.overlap(spin)) ** 2,
            qutip.expect(PAULI[2], selected),
            1 - abs(DOWN.overlap(fallen)) ** 2,
        ],
        abs=1e-5,
    )


@pytest.mark.filterwarnings("error")
def test_a_closed_gap_gives_nan_and_no_warning():
    assert np.isnan(design.fall_start_fidelity(PULSE, -PULSE.span_hz))
    assert np.isnan(design.eigenbranch_character(PULSE, 0, PULSE.duration_s))
    assert np.isnan(design.adiabatic_parameter(PULSE, 0, PULSE.duration_s))
    assert np.isnan(design.fall_adiabatic_maximum(PULSE, 0))


@pytest.mark.parametrize(
    ("detuning_hz", "time_s", "message"),
    [(0, 30, "within the pulse"), (np.nan, 0, "finite"), (np.zeros(9999), np.zeros(9999), "limit")],
)
def test_bad_points_are_refused(detuning_hz, time_s, message):
    with pytest.raises(InputError, match=message):
        design.bloch_trajectory(PULSE, detuning_hz, time_s)
