"""Records of turns, against the simulated qubit's true frequency between them."""

import json

import msgspec
import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_tracker import Tracker, analyze, load_config
from atm_tracker.analysis import Analysis, write_report
from atm_tracker.analysis.turns import epochs
from atm_tracker.analysis.turns.spectrum import AcrossTurns

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def campaign(turns):
    return turns.campaign(turns.device, 50, turns.uneven_s(400), first=0)


@pytest.fixture(scope="module")
def found(campaign):
    return analyze(campaign.run)


def test_400_uneven_turns_give_the_error_between_them_and_a_spectrum(turns, campaign, found):
    between = found.between_turns
    assert abs(between.rms_hz.value - campaign.rms_hz) < 3 * between.rms_hz.error < 8e3
    assert (between.pauses, between.time_share) == (400, pytest.approx(0.99, abs=0.01))
    misfits = turns.band_misfits(found, turns.device_psd)
    assert len(misfits) >= 4
    assert np.abs(misfits).max() < 3
    (tone,) = found.tones
    assert abs(tone.amplitude_hz.value - 40e3) < 3 * tone.amplitude_hz.error < 2e3
    assert abs(tone.frequency_hz.value - 50) < 4 * tone.frequency_hz.error < 0.01
    assert not found.jumps


def test_the_frequency_between_turns_has_the_tone_and_an_honest_error(turns, campaign):
    frequency_hz, sigma_hz = campaign.run.frequency_at(campaign.spot_s)
    assert np.isfinite(frequency_hz).mean() > 0.95
    assert np.nanstd(frequency_hz - campaign.spot_hz) < 13e3  # The tone alone has 28 kHz.
    assert 0.91 < turns.covered(frequency_hz - campaign.spot_hz, sigma_hz).mean() < 0.985


def test_each_figure_says_whose_shots_it_is_about(found, tmp_path):
    page, data = write_report(found, tmp_path / "report.html")
    for text in (str(found), repr(found)):
        rows = {line[:15].strip(): line for line in text.splitlines()}
        assert "at the tracker's own shots" in rows["T2* tracked"]
        assert "at your shots" in rows["between turns"]
    assert "no spectrum" not in str(found)
    assert "at your shots" in page.read_text(encoding="utf-8")
    stored = json.loads(data.read_bytes())
    assert msgspec.convert(stored, Analysis).between_turns == found.between_turns
    del stored["between_turns"]
    assert msgspec.convert(stored, Analysis).between_turns is None


@pytest.mark.parametrize(("shots", "users", "count"), [(1, 9, 3000), (1, 99, 2000), (10, 990, 300)])
def test_even_turns_give_the_error_between_them_and_no_alias(turns, shots, users, count):
    made = turns.campaign(turns.device, shots, [users * turns.period_s] * count)
    found = analyze(made.run)
    assert 0.8 < found.between_turns.rms_hz.value / made.rms_hz < 1.25
    assert [round(tone.frequency_hz.value) for tone in found.tones] == [50]
    assert np.abs(turns.band_misfits(found, turns.device_psd)).max() < 3.5


def test_a_tone_that_even_turns_cannot_place_is_not_listed_and_widens_the_error(turns):
    tone = {"kind": "tone", "amplitude": "15 kHz", "frequency": "83 Hz"}
    faint = {"kind": "pink", "asd": "1 kHz/rtHz"}
    config = turns.with_noise(turns.device, tone, faint, keep=slice(0), **{"controller.tones": []})
    made = turns.campaign(config, 1, [99 * turns.period_s] * 3000)
    later = made.run[3000:]  # The continuous shots before would place it.
    found = analyze(later)
    assert not found.tones
    assert "cannot tell its frequency from its aliases" in str(found)
    misfits = turns.band_misfits(found, lambda at_hz: 1e6 / at_hz)
    assert np.abs(misfits).max(initial=0) < 3.5
    frequency_hz, sigma_hz = later.frequency_at(made.spot_s)
    assert turns.covered(frequency_hz - made.spot_hz, sigma_hz).mean() > 0.9


def test_noise_that_the_shots_do_not_show_widens_the_error(turns):
    made = turns.campaign(load_config({"sim": {"noise": []}}), 50, [0.1] * 400)
    rms = analyze(made.run).between_turns.rms_hz
    assert abs(rms.value - made.rms_hz) < 2 * rms.error


def test_several_epochs_agree_with_one(campaign, found, monkeypatch):
    monkeypatch.setattr(epochs, "EPOCH", 7000)
    parts = analyze(campaign.run)
    assert parts.between_turns.rms_hz.value == pytest.approx(found.between_turns.rms_hz.value, 0.05)
    assert parts.between_turns.judged_share == pytest.approx(found.between_turns.judged_share, 0.02)
    psd = [np.array(one.spectra.qubit_psd, dtype=float) for one in (parts, found)]
    assert np.nanmax(np.abs(psd[0] - psd[1]) / found.spectra.qubit_error_psd) < 1


def test_a_continuous_record_has_no_turns_even_with_the_instruments_pauses(config, uneven):
    for kind in ("pausing", "jittering"):
        assert analyze(uneven(kind, config("pink"), 6000)).between_turns is None


def test_a_pause_counts_without_a_hold(turns, tmp_path):
    qubit = SimulatedQubit(turns.device, 1)
    with Tracker(turns.device, backend=qubit.backend(), out=tmp_path) as tracker:
        for _ in range(60):
            tracker.run(100)
            qubit.wait(0.0553)
    assert analyze(tmp_path).between_turns.pauses == 59


def test_the_spectrum_across_turns_finds_a_knee_that_its_guess_lacks():
    chance = np.random.default_rng(1)
    time_s = np.cumsum(chance.exponential(1.0, 3000))
    value, kept = np.zeros(3000), np.exp(-0.1 * np.diff(time_s))
    for at, share in enumerate(kept):
        value[at + 1] = share * value[at] + np.sqrt(1 - share**2) * chance.normal()
    across = AcrossTurns(time_s[0], np.ptp(time_s), 3000)
    across.add(time_s, value + 0.1 * chance.normal(size=3000), np.full(3000, 100.0), np.ones(3000))
    bands = across.bands(lambda at_hz: 0.02 / at_hz**1.5)
    low_hz, high_hz, psd, error, _ = np.array(bands).T
    power = 2 / np.pi * (np.arctan(20 * np.pi * high_hz) - np.arctan(20 * np.pi * low_hz))
    truth = power / (high_hz - low_hz)
    assert len(bands) >= 7
    assert (np.abs(psd - truth) < 3 * error).all()
    assert np.median(error / truth) < 0.35
