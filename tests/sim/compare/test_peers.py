import math

import numpy as np
import pytest

from atm_sim.compare import peers
from atm_sim.config import SimSection
from atm_tracker import Grid, RamseyPulse, flip_probability

GRID, MIDDLE = Grid(1e9, 1.0, 10**8), 5 * 10**7
SIM = SimSection.model_validate({"false_up": 0.05, "false_down": 0.2, "t2": "30 us"})


def sigma_of(state):
    return state.head["sigma_hz"][0]


def flank(wait_s):
    return RamseyPulse(wait_s=wait_s, rabi_hz=1e9)  # all but instant pulses, as published


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [0, 1])
def test_berrittas_update_gives_the_mean_and_width_of_the_exact_posterior(outcome):
    probe = flank(5e-6)
    peer = peers.frequency_binary_search(GRID, [probe], SIM, 0.0)
    state = peer.start(MIDDLE)
    steps = peer.steps(state)
    next(steps)
    carrier, _ = steps.send(outcome)

    sigma_hz = 1 / (2 * math.pi * probe.effective_wait_s)
    detuning_hz = np.linspace(-7, 7, 201) * sigma_hz
    ones = 0.05 + 0.75 * flip_probability(probe, detuning_hz, t2_s=30e-6)
    weights = np.exp(-0.5 * (detuning_hz / sigma_hz) ** 2) * (ones if outcome else 1 - ones)
    mean_hz = np.average(detuning_hz, weights=weights)
    width_hz = math.sqrt(np.average((detuning_hz - mean_hz) ** 2, weights=weights))
    assert (carrier - MIDDLE, sigma_of(state)) == pytest.approx((mean_hz, width_hz), rel=2e-3)


def test_berrittas_wait_is_the_one_that_narrows_the_belief_most():
    waits_s = np.geomspace(1e-6, 60e-6, 40)
    peer = peers.frequency_binary_search(GRID, [flank(wait_s) for wait_s in waits_s], SIM, 0.0)
    state = peer.start(MIDDLE)
    steps = peer.steps(state)
    next(steps)
    for shot in range(60):
        _, probe = steps.send(shot // 2 % 2)
        move = waits_s * np.exp(-waits_s / 30e-6 - 2 * (math.pi * sigma_of(state) * waits_s) ** 2)
        assert abs(probe // 2 - move.argmax()) <= 1
    assert probe // 2 > 25


@pytest.mark.parametrize("detuning_hz", [-30e3, 12e3])
def test_two_point_ramsey_waits_for_its_shots_and_then_lands_on_the_qubit(detuning_hz):
    shots, peer = 20_000, peers.two_point(GRID, flank(4e-6), 20_000, 1.0)
    ones = [float(flip_probability(probe, detuning_hz)) for probe in peer.probes]
    steps = peer.steps(peer.start(MIDDLE))
    carrier, probe = next(steps)
    for chance in np.random.default_rng(0).random(shots).tolist():
        assert carrier == MIDDLE
        carrier, probe = steps.send(int(chance < ones[probe]))
    shot_noise_hz = 1 / (2 * math.pi * 4e-6 * math.sqrt(shots))
    assert carrier - MIDDLE == pytest.approx(detuning_hz, abs=4 * shot_noise_hz)
