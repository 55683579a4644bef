import json
import math

import numpy as np
import pytest

from atm_sim.tuning import Device, plan
from atm_tracker import InputError, load_config, track

FIGURES = {"frequency_hz": 18e9, "t2_star_s": 20e-6, "measured_over_s": 300.0, "t2_s": 100e-6}
FIGURES |= {"max_rabi_hz": 2e6, "readout_s": 50e-6}
FLAGS = ["--frequency=18 GHz", "--t2-star=20 us", "--measured-over=5 min", "--t2=100 us"]
FLAGS += ["--max-rabi=2 MHz", "--readout=50 us"]


@pytest.mark.parametrize("exponent", [0.7, 1.0, 1.4, 2.0])
def test_the_noise_gives_back_t2_star_and_its_echo_time(exponent):
    device = Device(**FIGURES, exponent=exponent)
    psd, echo_s = device.psd_at_1_hz(), device.echo_of_power_law_s()
    f = np.geomspace(1e-8, 1 / 20e-6, 200_000)
    about_the_mean = np.trapezoid(psd * f**-exponent * (1 - np.sinc(300 * f) ** 2), f)
    assert 1 / (math.pi * math.sqrt(2 * about_the_mean)) == pytest.approx(20e-6, rel=0.08)
    f = np.geomspace(1e-4, 1e3, 200_000) / echo_s
    weight = np.sin(np.pi * f * echo_s / 2) ** 4 / (np.pi * f / 2) ** 2
    decay = 2 * np.pi**2 * np.trapezoid(psd * f**-exponent * weight, f)
    assert decay == pytest.approx(1, rel=2e-3)


def test_a_tone_or_jump_counts_as_far_as_the_measurement_would_see_it():
    def added_hz(**noise):
        return math.sqrt(Device(**FIGURES, **noise).untracked_hz() ** 2 - plain_hz**2)

    plain_hz = Device(**FIGURES).untracked_hz()
    assert added_hz(tones=[(1e5, 50)]) == pytest.approx(1e5 / math.sqrt(2))
    assert added_hz(jumps=[(1e5, 10)]) == pytest.approx(5e4, rel=1e-3)
    assert added_hz(jumps=[(1e5, 1e-6)]) < 1e3


@pytest.mark.slow
def test_the_written_config_runs_with_the_forecast_error(cli):
    done = cli("plan", *FLAGS, "--t1=30 ms", "--tone=30 kHz at 50 Hz", "--out=q.toml", "--json")
    result, config = json.loads(done.out), load_config("q.toml")
    assert config.resolved() == load_config(result["config"]).resolved()
    assert config.controller.tones_hz == (50,)
    assert config.pulse.rabi_hz <= 2e6
    assert config.pulse.duration_s + 50e-6 <= 1 / config.loop.shot_rate_hz
    none, full, tenth, hundredth = (one["rms_hz"] for one in result["forecasts"])
    assert full < tenth < (hundredth or math.inf)
    assert none == pytest.approx(math.hypot(11.25e3, 30e3 / math.sqrt(2)), rel=1e-3)
    run = track(config, shots=100_000, seed=5)[50_000:]
    assert run.locked.all()
    assert run.summary().rms_error_hz == pytest.approx(full, rel=0.08)


@pytest.mark.slow
def test_it_says_when_tracking_will_not_help(tmp_path):
    result = plan(Device(**FIGURES | {"readout_s": 0.01, "measured_over_s": 1.0}))
    assert "Tracking will not help" in str(result)
    assert "\n# Tracking will not help" in result.to_toml()
    assert result.plot(tmp_path / "plan.png").axes[0].patches


@pytest.mark.slow
def test_it_says_when_ramsey_would_do_better_unless_jumps_would_trap_it():
    slow = FIGURES | {"exponent": 2.0, "max_duration_s": 30e-6}
    assert "Ramsey would do better" in str(plan(Device(**slow)))
    assert "Ramsey would do better" not in str(plan(Device(**slow, jumps=[(4e5, 1e-3)])))


def test_a_drive_too_weak_for_the_echo_time_gets_no_config():
    with pytest.raises(InputError, match="ATM tracking will not work on this device"):
        plan(Device(**FIGURES | {"max_rabi_hz": 5e3}))


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--t2-star=1 ms", "t2-star: 1 ms cannot exceed the echo time t2, 100 us"),
        ("--t1=10 us", "cannot exceed twice t1"),
        ("--measured-over=1 ms", "at least 100 times"),
        ("--readout=50", "--readout: '50' has no unit"),
        ("--false-up=nan", "false-up: nan must be from 0 to 0.7"),
        ("--false-up=0.68", "their sum, 0.73, must be 0.7 at most"),
        ("--jump=150 kHz", 'must look like "150 kHz at 0.01 /s"'),
        ("--tone=9 GHz at 50 Hz", "tone: 9 GHz must be from 1 Hz to 100 MHz"),
        ("--out=q.txt", "must end in .toml"),
    ],
)
def test_bad_input_is_named(cli, flag, message):
    others = [one for one in FLAGS if one.split("=")[0] != flag.split("=")[0]]
    done = cli("plan", *others, flag)
    assert (done.code, done.out) == (2, "")
    assert message in done.err
