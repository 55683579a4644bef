import numpy as np
import pytest

from atm_tracker import AtmPulse, InputError, Probe
from atm_tracker.design import drive_robustness


class PiPulse(Probe):
    joints_s = (0.0, 0.5e-6)

    def envelope_hz(self, time_s):
        return np.full(time_s.shape, 1e6 + 0j)


@pytest.mark.slow
def test_a_pi_pulse_spreads_as_rabis_formula_says():
    spread = drive_robustness(PiPulse(), [0.0], 6, draws=400)
    flipped = np.sin(np.pi / 2 * 10 ** (np.linspace(-6, 6, 10_001) / 20)) ** 2
    assert spread.nominal == pytest.approx(1, abs=1e-3)
    assert spread.endpoint_mean == pytest.approx(flipped[[0, -1]].mean(), abs=1e-3)
    assert spread.mean == pytest.approx(flipped.mean(), abs=4 * flipped.std() / 20)
    assert spread.std == pytest.approx(flipped.std(), rel=0.15)


def test_the_atm_plateau_survives_ten_decibels():
    spread = drive_robustness(AtmPulse(span_hz=0.6e6), np.linspace(-5e5, -1e5, 41), 10, draws=64)
    assert spread.responses.mean(axis=1).min() >= 0.89


def test_the_seed_fixes_the_draws():
    first, same, other = (drive_robustness(PiPulse(), 0, 3, draws=4, seed=s) for s in (1, 1, 2))
    assert first.mean == same.mean != other.mean


@pytest.mark.parametrize(("window_db", "draws"), [(-1, 8), (np.nan, 8), (3, 0), (3, 10**7)])
def test_a_bad_window_or_count_is_refused(window_db, draws):
    with pytest.raises(InputError, match=r"(window_db|draws): "):
        drive_robustness(PiPulse(), [0.0], window_db, draws=draws)
