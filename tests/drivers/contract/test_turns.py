"""The forecast, and short turns that start from it."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow
MAINS = {"sim.noise": [{"kind": "tone", "amplitude": "100 kHz", "frequency": "47 Hz"}]}


def test_the_forecast_carries_on_a_tone_that_the_controller_does_not_know(case):
    tracker = case.start(MAINS)
    tracker.run(2400)
    forecast = tracker.forecast()
    tracker.run(300)
    run = tracker.finish()
    later_s = forecast.time_s + run.time_s[2400:] - run.time_s[2399]
    frequency_hz, sigma_hz = forecast.frequency_at(later_s)
    error_hz = frequency_hz - run.larmor_hz[2400:]
    assert forecast.tones[0].frequency_hz == pytest.approx(47, abs=0.3)
    assert np.sqrt(np.mean(error_hz**2)) < 12e3  # A constant would leave 71 kHz.
    assert np.all(np.abs(error_hz) < 3 * sigma_hz)


def test_short_turns_stay_locked_and_start_from_the_forecast(steered):
    tracker, firsts = steered.start(MAINS), []
    tracker.retrack(2400)
    shots = 5 if steered.first_shot_s < 0.2 else 20  # An OPX takes 0.3 s to start each job.
    for _ in range(6):
        steered.wait(tracker.backend, 6.1e-3)
        firsts.append(tracker.status.shots)
        assert tracker.retrack(shots).last_shot_locked
    run = tracker.finish()
    assert np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[firsts] ** 2)) < 20e3


def test_a_hold_of_minutes_needs_a_new_proof(steered):
    tracker = steered.start()
    assert tracker.retrack(600).last_shot_locked
    steered.wait(tracker.backend, 61)
    assert not tracker.retrack(20).last_shot_locked
    assert tracker.retrack_for(1e-3, 50e3).best_for(0)[0] == pytest.approx(
        tracker.config.loop.carrier_hz, abs=40e3
    )
