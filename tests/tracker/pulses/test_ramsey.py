import json
import math

import numpy as np
import pytest

from atm_tracker import InputError, RamseyPulse, flip_probability, measure_edge, track

SHARP = RamseyPulse(wait_s=0.5e-6, rabi_hz=200e6)


def test_short_pulses_give_a_sine_that_falls_through_zero():
    detuning_hz = np.linspace(-2e6, 2e6, 101)
    fringe = (1 - np.sin(2 * np.pi * detuning_hz * SHARP.effective_wait_s)) / 2
    assert flip_probability(SHARP, detuning_hz) == pytest.approx(fringe, abs=1e-3)
    assert measure_edge(SHARP).sensitivity_hz == pytest.approx(637e3, rel=0.005)


def test_slow_pulses_lengthen_the_wait(cli):
    result = json.loads(cli("response", "--set", "pulse.kind=ramsey", "--json").out)
    expected_hz = 1 / (np.pi * RamseyPulse().effective_wait_s)
    assert result["sensitivity_hz"] == pytest.approx(expected_hz, rel=1e-3)


def test_the_samples_are_two_quarter_turns_about_axes_at_right_angles(cli):
    assert cli("waveform", "--set", "pulse.kind=ramsey", "--out", "r.npy").code == 0
    assert np.load("r.npy") == pytest.approx(np.repeat([1, 0, -1j], [250, 500, 250]))


def test_the_estimate_is_unbiased_and_as_uncertain_as_the_cramer_rao_bound():
    ones = np.random.default_rng(0).binomial(100, flip_probability(SHARP, 80e3), 4000)
    mean_hz, sigma_hz = SHARP.estimate(ones, 100)
    bound_hz = 1 / (2 * np.pi * SHARP.effective_wait_s * math.sqrt(100))
    assert mean_hz.mean() == pytest.approx(80e3, abs=4 * bound_hz / math.sqrt(4000))
    assert [mean_hz.std(), sigma_hz.mean()] == pytest.approx([bound_hz] * 2, rel=0.05)


def test_the_decision_of_one_shot_is_the_shot():
    detuning_hz = np.linspace(-1e6, 1e6, 21)
    expected = flip_probability(SHARP, detuning_hz)
    assert SHARP.decision_probability(detuning_hz, 1) == pytest.approx(expected)


def test_a_hundred_shots_sharpen_the_edge_as_a_majority_vote_does():
    below, at, above = SHARP.decision_probability([-500, 0, 500], 100)
    vote = 100 * math.comb(99, 49) / 2**99
    assert at == pytest.approx(0.5, abs=1e-5)
    assert 1e3 / (below - above) == pytest.approx(measure_edge(SHARP).sensitivity_hz / vote, 1e-3)


@pytest.mark.parametrize(("ones", "shots"), [(5, 4), (-1, 4), (1.5, 4), (0, 0), (1, 10**6)])
def test_impossible_counts_are_refused(ones, shots):
    with pytest.raises(InputError, match=r"(ones|shots): "):
        SHARP.estimate(ones, shots)


def test_it_locks_and_tracks():
    pulse = {"kind": "ramsey", "wait": "2 us", "rabi": "5 MHz"}
    sim = {"larmor": "18.0001 GHz", "noise": [{"kind": "walk", "step": "1 kHz"}]}
    run = track({"pulse": pulse, "sim": sim}, shots=20_000, seed=1)
    assert run.locked[2000:].all()
    assert np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[2000:] ** 2)) < 25e3


@pytest.mark.parametrize(
    ("sim", "error_hz"), [({"larmor": "18.0005 GHz"}, 500e3), ({"inverted_readout": True}, 250e3)]
)
def test_it_cannot_tell_the_next_fringe_or_a_wrong_sign_from_the_qubit(sim, error_hz):
    pulse = {"kind": "ramsey", "wait": "2 us", "rabi": "50 MHz"}
    run = track({"pulse": pulse, "sim": sim}, shots=5000, seed=1)
    assert run.locked[-1]
    assert np.abs(run.larmor_hz - run.carrier_hz)[2000:].mean() == pytest.approx(error_hz, rel=0.03)
