"""The qubit's own noise, against what the simulator was told to make."""

import json
import math
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from atm_tracker import track
from atm_tracker.analysis import analyze

pytestmark = pytest.mark.slow


def holds(estimate, truth, sigmas=3):
    return abs(estimate.value - truth) < sigmas * estimate.error


def true_sensitivity_hz(run):
    """2 / the regression of the signs on the true error."""
    run = run[run.locked & (run.played_hz == run.carrier_hz)]
    return (
        2 / np.polyfit(run.larmor_hz - run.carrier_hz, 2.0 * (run.outcome == run.probe) - 1, 1)[0]
    )


def test_the_papers_tone_is_recovered_where_the_carrier_shows_a_third_of_it(simulate):
    slow, fast = analyze(simulate("swing", "tone")).tones
    assert fast.amplitude_hz.value == pytest.approx(5e3, rel=0.15)
    assert fast.carrier_amplitude_hz == pytest.approx(1.7e3, rel=0.15)
    assert holds(fast.frequency_hz, 1e3)
    assert holds(slow.frequency_hz, 12)
    assert holds(slow.amplitude_hz, 500e3)


@pytest.mark.parametrize(
    ("gain", "probes"),
    [
        ("9.1 kHz", "mirrored"),
        ("9.1 kHz", "paired"),
        ("9.1 kHz", "single"),
        ("auto", "mirrored"),
        ("binary-search", "mirrored"),
    ],
)
def test_pink_noise_and_tones_are_recovered_together(config, gain, probes):
    settings = config("pink", "swing", "tone", gain=gain, loop={"probes": probes})
    found = analyze(track(settings, shots=500_000, seed=2))
    assert found.power_law.asd_hz_per_rthz.value == pytest.approx(10e3, rel=0.15)
    assert found.power_law.exponent.value == pytest.approx(1, abs=0.1)
    assert [round(tone.frequency_hz.value, -1) for tone in found.tones] == [10, 1000]
    assert holds(found.tones[1].amplitude_hz, 5e3)
    assert not found.jumps


def test_a_walk_has_the_exponent_two(simulate):
    law = analyze(simulate("walk")).power_law
    assert holds(law.exponent, 2)
    assert holds(law.asd_hz_per_rthz, 2e3 * math.sqrt(2e4) / (2 * math.pi))


def test_a_lorentzian_is_recovered_and_gets_no_power_law(simulate):
    found = analyze(simulate("knee"))
    assert found.power_law is None
    assert any("No single power law" in note for note in found.notes)
    (one,) = found.fluctuators
    assert one.source == "spectrum"
    assert holds(one.amplitude_hz, 30e3)
    assert holds(one.rate_hz, 50)
    assert any("only a Lorentzian" in note for note in found.notes)
    spectra = found.spectra
    expected = 30e3**2 * 100 / (100**2 + (2 * np.pi * np.array(spectra.frequency_hz)) ** 2)
    ratio = np.array(spectra.qubit_psd, dtype=float) / expected
    assert np.isfinite(ratio).sum() > 15
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    "flaws", [{}, {"false_down": 0.3}, {"t2": "50 us"}, {"drive_error": "6 dB"}]
)
@pytest.mark.parametrize("checks", [0, 20])
def test_the_edges_slope_comes_from_the_data(simulate, flaws, checks):
    run = simulate("pink", checks=checks, **flaws)
    loop = analyze(run).loop
    assert loop.sensitivity_source == "data"
    assert holds(loop.sensitivity_hz, true_sensitivity_hz(run))
    assert loop.sensitivity_hz.error < (0.1 if checks else 0.2) * loop.sensitivity_hz.value


def test_no_estimate_uses_the_truth_or_the_sim_section(simulate):
    run = simulate("pink", t2="50 us")
    config = run.info.config | {"sim": {"noise": [{"kind": "trace", "file": "gone.csv"}]}}
    real = replace(run, larmor_hz=None, info=msgspec.structs.replace(run.info, config=config))
    known, blind = analyze(run), analyze(real)
    for name in ("loop", "tones", "power_law", "jumps", "with_tracking", "without_tracking"):
        assert getattr(blind, name) == getattr(known, name)
    assert blind.spectra == msgspec.structs.replace(known.spectra, true_psd=None)
    assert not blind.simulated


def test_a_calibration_settles_the_slope_where_the_run_cannot(simulate, tmp_path):
    run = simulate("walk", "tone", gain="bayes", shots=150_000, checks=0)
    numbers = {"sensitivity_hz": (73e3, 2e3), "contrast": (0.93, 0.01)}
    table = {key: {"value": value, "error": error} for key, (value, error) in numbers.items()}
    (tmp_path / "calibration.json").write_text(json.dumps(table | {"format_version": 1}))
    assumed, calibrated = analyze(run), analyze(run, calibration=tmp_path)
    assert assumed.loop.sensitivity_source == "pulse"
    assert any("--calibration" in note for note in assumed.notes)
    assert calibrated.loop.sensitivity_source == "calibration"
    assert calibrated.loop.sensitivity_hz.error < assumed.loop.sensitivity_hz.error / 3
    assert holds(calibrated.loop.sensitivity_hz, 73e3 / 0.93)
    assert holds(calibrated.tones[0].amplitude_hz, 5e3)


def test_what_calibrate_writes_is_used_without_counting_its_widening_twice(cli, simulate, tmp_path):
    (tmp_path / "pink.toml").write_text('[[sim.noise]]\nkind = "pink"\nasd = "10 kHz/rtHz"')
    assert cli("calibrate", "pink.toml", "--seed", 1, "--out", "measured").code == 0
    run = simulate("pink")
    found = analyze(run, calibration="measured")
    assert holds(found.loop.sensitivity_hz, true_sensitivity_hz(run), sigmas=2)


def test_a_calibration_that_the_data_contradict_is_called_out(simulate, tmp_path):
    table = {"sensitivity_hz": {"value": 4e4, "error": 1e3}, "contrast": {"value": 0.9, "error": 0}}
    (tmp_path / "old.json").write_text(json.dumps(table | {"format_version": 1}))
    found = analyze(simulate(), calibration=tmp_path / "old.json")
    assert any("Calibrate anew" in note for note in found.notes)


@pytest.mark.parametrize("probes", ["mirrored", "paired", "single"])
@pytest.mark.parametrize("gain", ["2 kHz", "36 kHz", "73 kHz", "200 kHz", "auto", "binary-search"])
def test_a_quiet_qubit_with_a_lopsided_readout_shows_nothing(config, gain, probes):
    checks = 0 if gain == "200 kHz" else 20  # With such steps, the check shots can end the lock.
    settings = config(gain=gain, loop={"probes": probes}, checks=checks, false_down=0.15)
    found = analyze(track(settings, shots=150_000, seed=3))
    assert (found.tones, found.jumps, found.power_law) == ([], [], None)
    # At 3.5 standard errors, one of the 750 bands of these runs may show by chance.
    assert sum(psd is not None for psd in found.spectra.qubit_psd) <= 1


def test_the_carriers_floor_and_bandwidth_are_predicted(simulate):
    found = analyze(simulate())
    at_hz, psd = np.array(found.spectra.frequency_hz), np.array(found.spectra.carrier_psd)
    assert (psd / found.spectra.carrier_floor_psd)[at_hz > 50] == pytest.approx(1, abs=0.2)
    half = np.interp(found.loop.bandwidth_hz, at_hz, psd) / psd[(at_hz > 5) & (at_hz < 80)].mean()
    assert half == pytest.approx(0.5, abs=0.06)
    assert found.loop.ideal_floor_psd == pytest.approx(73e3**2 / 2e4 / 0.95, rel=0.01)


@pytest.mark.parametrize(
    "noise", [{"kind": "pink", "asd": "1 kHz/rtHz"}, {"kind": "white", "asd": "400 Hz/rtHz"}]
)
def test_noise_under_the_floor_gets_a_bound_that_holds(config, noise):
    found = analyze(track(config(noise), shots=300_000, seed=4))
    spectra = found.spectra
    hidden = np.isnan(np.array(spectra.qubit_psd, dtype=float))
    upper = np.array(spectra.qubit_upper_psd)
    assert hidden.sum() > 20
    assert np.mean((upper > spectra.true_psd)[hidden]) >= 0.9
    assert upper[-10:].max() < found.loop.floor_psd.value


def test_t2_star_follows_from_the_true_spreads(simulate):
    run = simulate("pink")
    found = analyze(run)
    larmor_hz, carrier_hz = run.larmor_hz[run.locked], run.carrier_hz[run.locked]
    for dephasing, spread_hz in (
        (found.without_tracking, larmor_hz.std()),
        (found.with_tracking, (larmor_hz - carrier_hz).std()),
    ):
        assert holds(dephasing.rms_hz, spread_hz)
        # The mean of cos(2π δ t) over a Gaussian δ has fallen to 1/e at T2*.
        coherence = math.exp(-((2 * math.pi * spread_hz * dephasing.t2_star_s.value) ** 2) / 2)
        assert coherence == pytest.approx(1 / math.e, rel=0.15)


def test_a_quiet_qubit_gets_only_a_lower_bound_on_t2_star(simulate):
    free = analyze(simulate()).without_tracking
    assert free.t2_star_s is None
    assert 5e-6 < free.t2_star_at_least_s < math.inf


def test_the_errors_are_as_wide_as_the_scatter_over_seeds(config):
    pulls = []
    for seed in range(12):
        found = analyze(track(config("pink", "tone"), shots=150_000, seed=seed))
        law, (tone,) = found.power_law, found.tones
        pairs = (law.exponent, 1), (law.asd_hz_per_rthz, 1e4), (tone.amplitude_hz, 5e3)
        pulls.append([(estimate.value - truth) / estimate.error for estimate, truth in pairs])
    rms = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert ((rms > 0.35) & (rms < 1.5)).all()  # 12 draws give 1 ± 0.2, less our allowances


def test_harmonics_that_the_edge_makes_are_not_listed(simulate):
    found = analyze(simulate("swing", t2="50 us", shots=1_000_000, checks=0))
    assert [round(tone.frequency_hz.value) for tone in found.tones] == [12]
    assert any("not listed" in note for note in found.notes)


def test_true_harmonics_of_the_mains_are_listed(config):
    mains = [
        {"kind": "tone", "frequency": f"{hz} Hz", "amplitude": f"{khz} kHz"}
        for hz, khz in ((50, 20), (100, 2), (150, 5))
    ]
    found = analyze(track(config(*mains), shots=300_000, seed=1))
    assert [round(tone.frequency_hz.value) for tone in found.tones] == [50, 100, 150]
