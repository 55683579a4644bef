"""`Tracker.forecast` and `retrack_for`, against the simulated truth and against closed forms."""

import math

import msgspec
import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_tracker import BackendError, Forecast, InputError, Tracker, load_run
from atm_tracker.noise.forecast import NoiseState

PERIOD_S = 1 / 7140
slow = pytest.mark.slow


@pytest.fixture
def lab(device):
    qubit = SimulatedQubit(device, seed=1)
    with Tracker(device, backend=qubit.backend()) as tracker:
        yield tracker, qubit


@slow
@pytest.mark.parametrize(
    ("shots", "users", "turns"),
    [(1, 9, 1500), (5, 45, 600), (50, 450, 200), (1, 99, 1200), (10, 990, 300), (50, 4950, 150)],
)
def test_the_error_is_near_that_of_a_filter_which_is_told_the_noise(
    study, device, shots, users, turns
):
    errors = study.take_turns(device, shots, [users * PERIOD_S] * turns)
    constant_hz, forecast_hz = study.SCHEDULES[shots, users]
    assert errors.forecast_hz < 1.3 * forecast_hz
    assert errors.constant_hz < 1.3 * constant_hz
    assert errors.said_constant_hz == pytest.approx(errors.constant_hz, rel=0.15)
    assert 0.90 < errors.covered < 0.98
    assert errors.locked > 0.95


@slow
@pytest.mark.parametrize("kind", ["fixed", "binary-search", "bayes"])
def test_it_finds_a_tone_unasked_beside_every_controller(study, device, kind):
    gains = {
        "fixed": {"gain": "3 kHz"},
        "binary-search": {"min_gain": "1 kHz", "max_gain": "8 kHz"},
    }
    config = device.replace({"controller": {"kind": kind, **gains.get(kind, {})}})
    errors = study.take_turns(config, 20, [180 * PERIOD_S] * 300, first=5000)
    assert errors.forecast_hz < 9e3 < 30e3 < errors.held_hz
    assert 0.90 < errors.covered < 0.98


@slow
@pytest.mark.parametrize("noise", ["own", "wandering", "foreign"])
def test_the_interval_holds_with_gaps_from_3_ms_to_8_s(study, device, noise, tmp_path):
    if noise == "wandering":
        device = study.wandering(device, "0.1 Hz", "5 s")
    elif noise == "foreign":
        device = study.foreign(device, tmp_path, 140)
    assert 0.90 < study.take_turns(device, 50, study.random_gaps_s(120)).covered < 0.98


@pytest.mark.slow
def test_the_tone_is_the_simulated_one_with_its_phase(lab):
    tracker, _ = lab
    tracker.run(5000)
    ((frequency_hz, amplitude_hz, phase_deg),) = map(
        msgspec.structs.astuple, (forecast := tracker.forecast()).tones
    )
    assert (frequency_hz, amplitude_hz) == pytest.approx((50, 40e3), rel=0.04)
    assert abs((phase_deg - 360 * 50 * forecast.time_s + 180) % 360 - 180) < 5
    assert forecast.time_s == tracker.status.time_s


def test_a_quiet_qubit_has_no_tone():
    with Tracker({"sim": {"noise": [{"kind": "walk", "step": "1 kHz"}]}}, seed=1) as tracker:
        tracker.run(40_000)
        forecast = tracker.forecast()
    assert forecast.tones == ()
    # A walk's variance grows by its step squared in each shot.
    sigma_hz = forecast.frequency_at(forecast.time_s + 0.1)[1]
    assert sigma_hz == pytest.approx(1e3 * math.sqrt(1000), rel=0.3)


@pytest.mark.slow
def test_the_error_is_wide_while_little_is_known(lab):
    tracker, _ = lab
    assert math.isnan(tracker.forecast().best_for(1)[0])
    assert tracker.forecast().valid_for(1e6) == 0
    tracker.run(600)
    early_hz = (early := tracker.forecast()).frequency_at(early.time_s + 10)[1]
    tracker.run(60_000)
    assert early_hz > 1.3 * (late := tracker.forecast()).frequency_at(late.time_s + 10)[1]


def test_there_is_no_forecast_after_a_loss_until_the_next_lock():
    jump = [{"kind": "step", "amplitude": "3 MHz", "time": "0.3 s"}]
    with Tracker({"sim": {"noise": jump}}, seed=1) as tracker:
        assert tracker.run(3000).state == "locked"
        while tracker.run(10).state == "locked":
            pass
        assert np.isnan(tracker.forecast().frequency_at([0.4, 1.0])).all()
        assert tracker.run(3000).state == "locked"
        frequency_hz, sigma_hz = tracker.forecast().best_for(0)
    assert abs(frequency_hz - 18.003e9) < 3 * sigma_hz < 30e3


@pytest.mark.parametrize("shots", [1, 10])
@pytest.mark.parametrize("size", ["40 kHz", "-300 kHz"])
def test_a_jump_within_the_range_is_followed_within_200_shots(device, shots, size):
    noise = [
        *device.resolved()["sim"]["noise"],
        {"kind": "step", "amplitude": size, "time": "0.8 s"},
    ]
    config = device.replace({"sim.noise": noise})
    qubit = SimulatedQubit(config, seed=1)
    with Tracker(config, backend=qubit.backend()) as tracker:
        tracker.run(5712)
        for _ in range(200 // shots):
            qubit.wait(9 * shots * PERIOD_S)
            tracker.retrack(shots)
        frequency_hz, sigma_hz = tracker.forecast().best_for(0)
    assert abs(frequency_hz - qubit.frequency_hz) < 3.5 * sigma_hz < 30e3


def test_each_turn_starts_from_the_forecast(device, tmp_path):
    qubit, said_hz = SimulatedQubit(device, seed=1), []
    with Tracker(device, backend=qubit.backend(), out=tmp_path) as tracker:
        tracker.run(5000)
        for gap_s in np.geomspace(1e-3, 0.1, 20):
            qubit.wait(gap_s)
            said_hz.append(tracker.forecast().frequency_at(qubit.now_s)[0])
            tracker.retrack(5)
    # The forecast is computed in closed form, and the turn's start by the filter's own steps.
    assert np.median(np.abs(load_run(tmp_path).carrier_hz[5000::5] - said_hz)) < 1


@pytest.mark.slow
def test_turns_that_keep_time_with_a_tone_are_warned_of(device, tmp_path):
    for name, gap_s, warnings in (("in step", 0.02 - 5 * PERIOD_S, 1), ("not", 0.0163, 0)):
        qubit = SimulatedQubit(device, seed=1)
        with Tracker(device, backend=qubit.backend(), out=tmp_path / name) as tracker:
            tracker.run(5000)
            for _ in range(100):
                tracker.retrack(5), qubit.wait(gap_s)
        said = [event.message for event in load_run(tmp_path / name).events]
        assert sum("keep time with the tone at" in message for message in said) == warnings


def by_hand(mean, variances, diffusion=0.0, wander=0.0):
    """One term that hardly relaxes, and any tones."""
    covariance = tuple(np.diag(variances).ravel())
    return Forecast(
        2.0, 2.0, (), NoiseState(1e9, (1e-9,), (diffusion,), wander, 0, mean, covariance)
    )


def test_the_figures_of_a_walk_are_the_closed_forms():
    forecast = by_hand((500.0,), [3e3**2], diffusion=1e8)
    assert forecast.frequency_at(2.16) == pytest.approx((1e9 + 500, 5e3))
    assert forecast.best_for(0.32) == pytest.approx((1e9 + 500, 5e3))
    assert forecast.valid_for(5e3) == pytest.approx(0.16, rel=1e-4)
    assert forecast.valid_for(2.9e3) == 0
    assert np.isnan(forecast.frequency_at([1.9, np.nan, np.inf])).all()
    assert forecast.frequency_at(np.full((2, 3), 2.5))[1].shape == (2, 3)


def test_a_tone_of_uncertain_phase_has_the_moments_of_a_sample():
    mean, sigmas, wander = (0.0, 30e3, -20e3, 314.0), np.array([0, 4e3, 2e3, 0.8]), 3e-5
    forecast, chance = by_hand(mean, sigmas**2, wander=wander), np.random.default_rng(0)
    _, cosine, sine, angular = chance.normal(mean, sigmas, (200_000, 4)).T
    for ahead_s in (0.013, 0.4, 1.1, 30):
        angle = chance.normal(angular * ahead_s, 314 * math.sqrt(wander * ahead_s**3 / 3))
        values = cosine * np.cos(angle) - sine * np.sin(angle)
        frequency_hz, sigma_hz = forecast.frequency_at(2 + ahead_s)
        assert frequency_hz - 1e9 == pytest.approx(values.mean(), abs=250)  # 4 standard errors
        assert sigma_hz == pytest.approx(values.std(), rel=0.01)


@pytest.mark.parametrize("wrong", ["1 s", None, -1, math.nan, 1j])
def test_a_bad_argument_is_named(lab, wrong):
    tracker, _ = lab
    for key, call in (
        ("duration_s", tracker.forecast().best_for),
        ("max_error_hz", tracker.forecast().valid_for),
        ("duration_s", lambda value: tracker.retrack_for(value, 1e4)),
        ("max_error_hz", lambda value: tracker.retrack_for(0.1, value)),
    ):
        with pytest.raises(InputError, match=key):
            call(wrong)
    with pytest.raises(InputError, match="time_s"):
        tracker.forecast().frequency_at(["soon"])
    assert tracker.status.shots == 0


@slow
def test_retrack_for_keeps_the_error_with_few_shots(lab):
    tracker, qubit = lab
    first, squares = tracker.run(20_000).shots, []
    for _ in range(150):
        forecast = tracker.retrack_for(0.023, 9e3)
        assert (tracker.status.state, forecast.valid_for(9e3) >= 0.023) == ("held", True)
        qubit.wait(0.023)
        squares.append((forecast.frequency_at(qubit.now_s)[0] - qubit.frequency_hz) ** 2)
    assert 7e3 < math.sqrt(np.mean(squares)) < 10e3
    assert tracker.status.shots - first < 150 * 10
    shots = tracker.status.shots
    tracker.retrack_for(0.023, 30e3)
    assert tracker.status.shots == shots


def test_retrack_for_finds_the_qubit_first_and_can_serve_a_constant(lab):
    tracker, _ = lab
    assert tracker.retrack_for(1e-3, 7e3, constant=True).best_for(1e-3)[1] <= 7e3
    assert tracker.status.last_shot_locked


def test_retrack_for_says_when_no_number_of_shots_would_do(lab):
    tracker, _ = lab
    shots = tracker.run(20_000).shots
    with pytest.raises(InputError, match=r"no number of shots .* about [6-9](\.\d+)? kHz at best"):
        tracker.retrack_for(0.03, 4e3)
    with pytest.raises(InputError, match=r"about 2\d\.\d kHz at best"):  # 40 kHz / √2
        tracker.retrack_for(0.04, 15e3, constant=True)
    assert (tracker.status.shots, tracker.status.state) == (shots, "held")


def test_retrack_for_gives_up_without_a_lock():
    with (
        Tracker({"sim": {"larmor": "18.04 GHz"}}, seed=1) as tracker,
        pytest.raises(BackendError, match="No lock after 2,000 shots: no resonance"),
    ):
        tracker.retrack_for(0.01, 1e5, max_shots=2000)


@pytest.mark.slow
def test_a_forecast_that_skips_most_shots_is_still_right(lab):
    (tracker, qubit), misses = lab, []
    forecaster = tracker._engine.supervisor.forecaster
    forecaster.shots_per_s = 700
    for _ in range(100):
        tracker.run(1750)
        frequency_hz, sigma_hz = tracker.forecast().best_for(0)
        misses.append((frequency_hz - qubit.frequency_hz) / sigma_hz)
    assert forecaster._learner.shots < 18_000
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=0.25)
    assert sigma_hz < 4e3


@pytest.mark.slow
def test_the_shots_before_a_loss_teach_it_nothing(device):
    jump = {"kind": "step", "amplitude": "2 MHz", "time": "3 s"}
    config = device.replace({"sim.noise": [*device.resolved()["sim"]["noise"], jump]})
    qubit = SimulatedQubit(config, seed=1)
    with Tracker(config, backend=qubit.backend()) as tracker:
        tracker.run(21_000)
        before = tracker.forecast()
        while tracker.retrack(50).last_shot_locked:
            qubit.wait(0.06)
        after = tracker.retrack_for(0.06, 50e3)
    assert after.noise.diffusions == pytest.approx(before.noise.diffusions, rel=0.5)
    assert after.frequency_at(after.now_s + 0.06)[1] < 15e3
