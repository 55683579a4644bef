import numpy as np
import pytest
import qutip

from atm_sim.backend import CompiledSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import AtmPulse, flip_probability, load_config, track

pytestmark = pytest.mark.slow

PULSE = AtmPulse()


def qubit(**sim):
    return SimulatedQubit(load_config({"sim": sim}), 0)


@pytest.mark.parametrize("detuning_hz", [-3e5, 0, 3e5])
def test_outcomes_follow_the_true_response_through_both_readout_errors(detuning_hz):
    spin = qubit(false_up=0.1, false_down=0.25, t2="50 us", drive_error="-6 dB")
    flip = flip_probability(PULSE, detuning_hz, t2_s=50e-6, drive_error_db=-6)
    rate = np.mean([spin.shoot(PULSE, 18e9 - detuning_hz, n * 1e-4) for n in range(10_000)])
    assert rate == pytest.approx(0.1 * (1 - flip) + 0.75 * flip, abs=0.02)  # four sigma


def test_the_exact_mode_matches_qutip_while_the_larmor_frequency_moves():
    tone = {"kind": "tone", "amplitude": "100 kHz", "frequency": "20 kHz"}
    time_us = np.linspace(0, 30, 6001)
    iq = PULSE.envelope_hz(time_us * 1e-6) * np.exp(1j * PULSE.phase_rad(time_us * 1e-6)) / 1e6
    detuning = 0.1 * np.sin(2 * np.pi * 0.02 * time_us)
    terms = zip(
        (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()), (iq.real, iq.imag, detuning), strict=True
    )
    hamiltonian = qutip.QobjEvo([[np.pi * op, values] for op, values in terms], tlist=time_us)
    final = qutip.sesolve(hamiltonian, qutip.basis(2, 1), [0, 30], options={"nsteps": 10**5})
    expected = abs(final.final_state.full()[0, 0]) ** 2
    exact, fast = (
        qubit(mode=m, noise=[tone]).flip_probability(PULSE, 18e9, 0) for m in ("exact", "fast")
    )
    assert exact == pytest.approx(expected, abs=2e-3)
    assert abs(fast - expected) > 0.1


def test_the_two_modes_agree_where_the_noise_is_slow():
    sim = {"t2": "100 us", "noise": [{"kind": "tone", "amplitude": "300 kHz", "frequency": "1 Hz"}]}
    exact, fast = qubit(mode="exact", **sim), qubit(**sim)
    for time_s in np.linspace(0, 0.6, 50):
        flips = [spin.flip_probability(PULSE, 18e9, time_s) for spin in (exact, fast)]
        assert flips[0] == pytest.approx(flips[1], abs=2e-3)
    errors = [
        track({"sim": sim | {"mode": mode}, "controller": {"gain": "9 kHz"}}, shots=5000, seed=1)
        .summary()
        .rms_error_hz
        for mode in ("exact", "fast")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_a_seed_fixes_the_run_whatever_the_block_size(monkeypatch):
    jump = {"kind": "step", "amplitude": "3 MHz", "time": "0.3 s"}
    config = {"sim": {"noise": [{"kind": "pink"}, jump]}}
    first = track(config, shots=8000, seed=5)
    monkeypatch.setattr(CompiledSimulator, "block_shots", 7)
    second = track(config, shots=8000, seed=5)
    assert first.summary().losses == 1
    for name in ("carrier_hz", "outcome", "locked", "larmor_hz", "time_s"):
        assert np.array_equal(getattr(first, name), getattr(second, name))
