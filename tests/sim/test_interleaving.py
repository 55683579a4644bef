import subprocess
import sys

import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_tracker import AtmPulse, InputError, RamseyPulse, Tracker, load_run

TONE = {"kind": "tone", "amplitude": "200 kHz", "frequency": "0.5 Hz"}
CONFIG = {"sim": {"noise": [TONE], "false_up": 0, "false_down": 0}}


def test_the_tracker_and_the_users_pulses_share_one_clock(tmp_path):
    qubit = SimulatedQubit(CONFIG, seed=1)
    with Tracker(CONFIG, backend=qubit.backend(), out=tmp_path) as tracker:
        tracker.run(1000)
        tracker.hold()
        assert qubit.play(AtmPulse(), qubit.frequency_hz + 500e3) == 1
        assert [qubit.measure(0), qubit.measure(1)] == [0, 1]
        qubit.wait(0.3997)
        assert qubit.now_s == pytest.approx(0.5)
        assert qubit.frequency_hz == pytest.approx(18e9 + 200e3, abs=1)
        tracker.resume()
        status = tracker.run(2000)
        assert status.state == "locked"
        assert status.carrier_hz == pytest.approx(qubit.frequency_hz, abs=40e3)
    run = load_run(tmp_path)
    assert run.time_s[999:1001] == pytest.approx([0.0999, 0.5])
    assert np.abs(run.larmor_hz - 18e9 - 200e3 * np.sin(np.pi * run.time_s)).max() < 1


def test_short_waits_add_up_and_a_long_pulse_takes_whole_periods():
    qubit = SimulatedQubit(CONFIG)
    for _ in range(100):
        qubit.wait(3e-6)
    assert qubit.now_s == pytest.approx(300e-6)
    qubit.play(RamseyPulse(wait_s=150e-6, rabi_hz=50e3), 18e9)
    assert qubit.now_s == pytest.approx(500e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda qubit: qubit.wait(-1), "duration_s: -1 must be a number from 0"),
        (lambda qubit: qubit.wait("1 s"), "duration_s: '1 s'"),
        (lambda qubit: qubit.measure(1.5), "flip_probability: 1.5"),
        (lambda qubit: qubit.play(AtmPulse(), np.nan), "carrier_hz: nan"),
    ],
)
def test_a_bad_argument_is_named_and_takes_no_time(call, message):
    qubit = SimulatedQubit(CONFIG)
    with pytest.raises(InputError, match=message):
        call(qubit)
    assert qubit.now_s == 0


@pytest.mark.slow
def test_the_sim_section_still_loads_without_numba():
    code = "import sys, atm_sim.config; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=100).returncode == 0
