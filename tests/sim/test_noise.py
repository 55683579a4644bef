import numpy as np
import pytest
from scipy.signal import welch

from atm_sim.noise import CHUNK
from atm_sim.qubit import SimulatedQubit
from atm_tracker import load_config


def qubit(*noise, seed=0):
    return SimulatedQubit(load_config({"sim": {"noise": list(noise)}}), seed)


def offsets(*noise, size, seed=0):
    stream = qubit(*noise, seed=seed).larmor
    return np.concatenate([stream.take(at, CHUNK) for at in range(0, size, CHUNK)])[:size] - 18e9


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [0.6, 1.0, 2.0])
def test_pink_noise_has_the_requested_psd_over_five_decades(exponent):
    """Each decade from 0.05 Hz to Nyquist. The lowest has 1,500 independent values: 3 % scatter."""
    trace = offsets({"kind": "pink", "asd": "10 kHz/rtHz", "exponent": exponent}, size=2**25)
    frequency_hz, psd = welch(trace, 1e4, nperseg=2**21)
    for low_hz in (0.05, 0.5, 5, 50, 500):
        band = (frequency_hz >= low_hz) & (frequency_hz < 10 * low_hz)
        ratio = np.mean(psd[band] * frequency_hz[band] ** exponent) / 1e8
        assert ratio == pytest.approx(1, abs=0.1)
    assert np.mean(psd[-9000:] * frequency_hz[-9000:] ** exponent) / 1e8 == pytest.approx(
        1, abs=0.1
    )


def test_white_noise_and_the_walk_have_their_closed_form_sizes():
    white = offsets({"kind": "white", "asd": "100 Hz/rtHz"}, size=200_000)
    assert white.var() == pytest.approx(100**2 * 5e3, rel=0.01)
    steps = np.diff(offsets({"kind": "walk", "step": "2 kHz"}, size=200_000))
    assert steps.std() == pytest.approx(2e3, rel=0.005)
    assert np.abs(steps).max() < 6 * 2e3  # no seam


def test_tones_and_a_step_add_up_to_their_formula_across_chunks():
    tone = {"kind": "tone", "amplitude": "5 kHz", "frequency": "12.3 Hz", "phase_deg": 90}
    trace = offsets(tone, {"kind": "step", "amplitude": "-2 MHz", "time": "4 s"}, size=100_000)
    shot = np.arange(100_000)
    expected = 5e3 * np.cos(2 * np.pi * 12.3 * shot / 1e4) - 2e6 * (shot >= 40_000)
    assert np.abs(trace - expected).max() < 1e-3


def test_the_telegraph_jumps_at_its_rate():
    trace = offsets({"kind": "telegraph", "amplitude": "400 kHz", "rate": "20 Hz"}, size=10**6)
    assert set(trace) == {0, 400e3}
    assert np.count_nonzero(np.diff(trace)) == pytest.approx(2000, abs=4 * 2000**0.5)


def test_pink_noise_has_no_seam_and_no_repeat():
    steps = np.diff(offsets({"kind": "pink", "exponent": 2.0}, size=40 * CHUNK), prepend=0)
    chunks = steps.reshape(40, CHUNK)
    assert chunks[1:, 0].std() < 1.5 * steps.std()
    assert np.abs(np.corrcoef(chunks) - np.eye(40)).max() < 0.05


def test_the_noise_depends_on_the_seed_and_not_on_the_block_size_or_the_length():
    noise = ({"kind": "pink"}, {"kind": "walk"})
    whole, stream = offsets(*noise, size=100_000), qubit(*noise).larmor
    parts = np.concatenate([stream.take(at, 777) for at in range(0, 77_700, 777)]) - 18e9
    assert np.array_equal(parts, whole[:77_700])
    assert not np.array_equal(whole, offsets(*noise, size=100_000, seed=1))


def test_a_stream_keeps_only_what_is_ahead():
    stream = qubit({"kind": "walk"}).larmor
    assert stream.take(100 * CHUNK, 10).base.size <= 2 * CHUNK
    with pytest.raises(ValueError, match="past"):
        stream.take(0, 1)


def test_a_seed_gives_the_noise_of_the_first_release():
    kinds = ("pink", "white", "tone", "walk", "telegraph", "step")
    spin = qubit(*({"kind": kind} for kind in kinds), seed=3)
    assert spin.larmor.take(70_000, 2) == pytest.approx([18001331553.745, 18001328625.1], abs=0.01)
    assert spin.chance.take(5, 2) == pytest.approx([0.38100279, 0.29764433])
