from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from atm_tracker import track
from atm_tracker.base.spectrum import LogSpectrum
from atm_tracker.record.stretches import LockedStretches


def spectrum_of(*parts, rate_hz=1e4):
    spectrum = LogSpectrum(rate_hz)
    for part in parts:
        spectrum.add(part)
    return spectrum


def test_the_fastest_level_is_scipys_welch():
    samples = np.random.default_rng(0).normal(size=20_000).cumsum()
    _, expected = signal.welch(samples, 1e4, nperseg=1024)
    assert spectrum_of(samples).levels()[-1].psd[1:-1] == pytest.approx(expected[1:-1])


def test_white_noise_is_flat_at_its_one_sided_level_in_every_band():
    result = spectrum_of(np.random.default_rng(1).normal(0, 3, 2**20)).result()
    assert result.frequency_hz[0] < 0.2
    sigmas = (result.psd / (2 * 9 / 1e4) - 1) * np.sqrt(result.averages) / 1.45
    assert np.abs(sigmas).max() < 4
    assert 0.7 < sigmas.std() < 1.3


@pytest.mark.parametrize("frequency_hz", [3.3, 100.0, 4000.0])
def test_a_tone_keeps_its_power_and_does_not_alias(frequency_hz):
    result = spectrum_of(2 * np.sin(2 * np.pi * frequency_hz * np.arange(2**18) / 1e4)).result()
    power = result.psd * result.width_hz
    near = np.abs(np.log(result.frequency_hz / frequency_hz)) < 0.5
    assert power[near].sum() == pytest.approx(2, rel=1e-3)
    assert power[~near].sum() < 1e-5


def test_the_result_does_not_depend_on_how_the_samples_are_cut():
    samples = np.random.default_rng(2).normal(size=30_000)
    cut = spectrum_of(*np.split(samples, [1, 50, 1023, 1024, 9000])).result()
    assert cut.psd == pytest.approx(spectrum_of(samples).result().psd)


def test_no_segment_spans_a_gap():
    spectrum = spectrum_of(np.zeros(9000))
    spectrum.gap()
    spectrum.add(np.full(9000, 1e6))
    assert spectrum.result().psd.max() < 1e-12


def test_the_spectrum_is_empty_until_one_segment_is_full():
    assert len(spectrum_of(np.ones(1023)).result().psd) == 0


def test_stretches_end_at_a_loss_and_at_a_pause_but_not_at_a_chunks_end():
    run = track({}, shots=10, seed=0)
    time_s = np.array([0, 1, 2, 3, 4, 5, 500, 501, 502, 503.0])
    run = replace(run, time_s=time_s, locked=np.arange(10) != 3)
    stretches = LockedStretches(run)
    assert stretches.period_s == 1
    assert [(part.start, part.stop) for part, _ in stretches.split(run)] == [
        (0, 3),
        (4, 6),
        (6, 10),
    ]
    assert [goes_on for _, goes_on in stretches.split(replace(run, time_s=time_s + 504))] == [
        True,
        False,
        False,
    ]
