"""`Run.frequency_at`, against the simulated qubit's true frequency."""

import numpy as np
import pytest

from atm_tracker import InputError, Tracker, load_run, track
from atm_tracker.analysis.hindsight import frequency as hindsight
from atm_tracker.analysis.kalman.filter import Inputs, Process, backward, forward, smooth


def judged(run):
    """The error as a share of the loop's, and the share within 1.96 standard errors."""
    frequency_hz, sigma_hz = run.frequency_at(run.time_s)
    assert (np.isfinite(frequency_hz) == run.confirmed).all()
    error_hz, loop_hz = (
        (hz - run.larmor_hz)[run.confirmed] for hz in (frequency_hz, run.carrier_hz)
    )
    covered = np.abs(error_hz) < 1.96 * sigma_hz[run.confirmed]
    return np.linalg.norm(error_hz) / np.linalg.norm(loop_hz), covered.mean()


def test_the_smoother_is_gaussian_conditioning():
    random = np.random.default_rng(0)
    time_s = np.cumsum(random.uniform(0.1, 1, 40))
    seen = np.where(random.random(40) < 0.8, random.normal(size=40), np.nan)
    zeros = np.zeros(40)
    inputs = Inputs(time_s, zeros, zeros, seen, zeros + 0.7, zeros, zeros)
    columns = np.array([[0, 0.3, 2.0], [1.5, 2 * 1.5 * 0.8, 0.8], [0, 0.1, 1.0], [0, 0.1, 1.0]])
    process = Process(*columns.T.copy(), np.array([0.2]), 1.0, 1.0)
    filtered = forward(process, inputs, np.zeros(4), np.diag(process.first_hz2), True)
    found = backward(filtered)

    lag_s, since_s = time_s[:, None] - time_s, np.minimum.outer(time_s, time_s) - time_s[0]
    prior = 2 + 0.3 * since_s + 0.8 * np.exp(-1.5 * np.abs(lag_s))
    prior += (1 + 0.1 * since_s) * np.cos(2 * np.pi * 0.2 * lag_s)
    shot = ~np.isnan(seen)
    gain = prior[:, shot] @ np.linalg.inv(prior[shot][:, shot] + np.eye(shot.sum()) / 0.7**2)
    assert found[0] == pytest.approx(gain @ seen[shot] / 0.7)
    assert found[1] == pytest.approx(np.diag(prior - gain @ prior[shot]))

    group = np.repeat([-1, 0, -1, 0, 1, -1, 2, -1], 5)
    member, posterior = group == np.arange(3)[:, None], prior - gain @ prior[shot]
    sums_hz2 = np.diag(member @ posterior @ member.T)
    assert smooth(filtered, group, 3).group_hz2 == pytest.approx(sums_hz2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "gain"),
    [("0.5 kHz", "auto"), ("2 kHz", "auto"), ("8 kHz", "7.4 kHz"), ("2 kHz", "bayes")],
)
def test_on_a_walk_hindsight_beats_the_loop_and_knows_its_error(config, step, gain):
    ratio, covered = judged(
        track(config({"kind": "walk", "step": step}, gain=gain), shots=200_000, seed=1)
    )
    assert ratio < 0.75
    assert 0.92 < covered < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("noises", [("pink", "swing", "tone"), ("faint", "fluctuator"), ("knee",)])
def test_on_other_noise_the_error_is_honest_too(simulate, noises):
    ratio, covered = judged(simulate(*noises, gain="auto", shots=150_000))
    assert ratio < 0.85
    assert 0.9 < covered < 0.99


def test_a_jump_stays_sharp(config):
    jump = {"kind": "step", "amplitude": "400 kHz", "time": "3 s"}
    run = track(config("walk", jump, gain="auto"), shots=60_000, seed=1)
    near = run[29_900:30_100]
    frequency_hz, sigma_hz = run.frequency_at(near.time_s)
    error_hz = np.abs(frequency_hz - near.larmor_hz)
    assert (error_hz > 40e3).sum() <= 4
    assert (error_hz < 4 * sigma_hz).all()


@pytest.mark.slow
def test_nothing_is_known_outside_the_run_or_around_a_loss(config):
    run = track(config({"kind": "step", "amplitude": "3 MHz", "time": "2 s"}), shots=40_000, seed=1)
    lost_s = next(event.time_s for event in run.events if event.data.get("state") == "lost")
    times_s = np.array([[3.0, -1.0, 2.0001], [lost_s + 1e-3, np.nan, 1.00005], [9.0, np.inf, 3.0]])
    frequency_hz, sigma_hz = run.frequency_at(times_s)
    known = np.isin(times_s, [3.0, 1.00005])
    assert (np.isfinite(frequency_hz) == known).all()
    assert (np.isfinite(sigma_hz) == known).all()
    assert frequency_hz[known] - 18e9 == pytest.approx([3e6, 0, 3e6], abs=3e3)
    assert run.frequency_at(3)[0].shape == ()
    assert np.isnan(run[:0].frequency_at(3)[0])
    with pytest.raises(InputError, match="time_s: '3 s' must be numbers"):
        run.frequency_at("3 s")


@pytest.mark.slow
def test_in_a_hold_the_error_is_a_brownian_bridges(config, tmp_path):
    with Tracker(config("walk", gain="auto"), out=tmp_path, seed=1) as tracker:
        for _ in range(2):
            tracker.retrack(50_000)
            tracker.backend.clock.periods += 4000
    run = load_run(tmp_path)
    good_s = run.time_s[run.confirmed]
    before_s, after_s = good_s[np.diff(good_s).argmax() + np.arange(2)]
    _, sigma_hz = run.frequency_at((before_s + after_s) / 2)
    assert sigma_hz == pytest.approx(2e3 * np.sqrt((after_s - before_s) * 1e4 / 4), rel=0.25)


@pytest.mark.slow
def test_a_slice_and_a_run_of_several_epochs_agree_with_the_whole(simulate, monkeypatch):
    run = simulate("walk", gain="auto")
    times_s = run.time_s[101_000:119_000] + 3e-5
    whole_hz, sigma_hz = run.frequency_at(times_s)
    monkeypatch.setattr(hindsight, "EPOCH", 55_000)
    for other in (run[100_000:120_000], run[:220_000]):
        part_hz, part_sigma_hz = other.frequency_at(times_s)
        assert np.std(part_hz - whole_hz) < 0.3 * sigma_hz.mean()
        assert part_sigma_hz == pytest.approx(sigma_hz, rel=0.2)
