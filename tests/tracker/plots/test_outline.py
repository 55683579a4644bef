"""The short cuts of a long run's picture change nothing that it shows."""

import numpy as np
import pytest
from scipy.signal import welch

from atm_tracker import track
from atm_tracker.plots import outline


@pytest.fixture(scope="module")
def run():
    return track(shots=600_000, seed=1)


def outlined(run, size):
    sums = outline.RunOutline(len(run))
    for at in range(0, len(run), size):
        sums.add(run[at : at + size])
    return sums


@pytest.mark.slow
def test_the_two_ends_of_a_long_runs_spectrum_are_welchs(run):
    frequency_hz, psd = outlined(run, 70_001).spectra()["true"]
    at_hz, expected = welch(run.larmor_hz[run.confirmed], 1e4, nperseg=2**15)
    assert np.all(np.diff(frequency_hz) > 0) and frequency_hz[0] < 0.2
    for low_hz, high_hz in ((1, 8), (18, 30), (32, 100), (100, 800), (1500, 4000)):
        ours, theirs = (
            np.mean((power * hz)[(hz > low_hz) & (hz < high_hz)])  # It is 1/f noise.
            for hz, power in ((frequency_hz, psd), (at_hz, expected))
        )
        assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize("size", [7, 63, 700, 5000])
def test_the_filter_does_not_depend_on_how_the_shots_are_sliced(run, size):
    values, sums = run.larmor_hz[:5000] - 18e9, outline.RunOutline(1)
    parts = [sums._slowed("true", values[at : at + size], True) for at in range(0, 5000, size)]
    expected = np.convolve(values, outline._TAPS, "valid")[::64]
    assert np.concatenate(parts) == pytest.approx(expected, abs=1e-6)


def test_a_column_has_the_range_and_the_rms_of_its_shots(run):
    columns, shots = outlined(run, 60_000).columns(), run[6000:12_000]
    offset_hz, error_hz = shots.carrier_hz - 18e9, shots.carrier_hz - shots.larmor_hz
    assert columns["tracked"][:2, 1].tolist() == [offset_hz.min(), offset_hz.max()]
    assert columns["error"][3, 1] == pytest.approx(np.mean(error_hz**2))
    assert columns["unlocked"][2, :2].tolist() == [1, 0]
