"""Jumps, losses, holds, gaps and uneven time stamps."""

from dataclasses import replace

import allantools
import numpy as np
import pytest

from atm_tracker import Tracker, load_run, track
from atm_tracker.analysis import analyze
from atm_tracker.analysis.shots.allan import AllanStream

pytestmark = pytest.mark.slow


def step(amplitude, time):
    return {"kind": "step", "amplitude": amplitude, "time": time}


def shows_nothing(found):
    return set(found.spectra.qubit_psd) == {None} and not found.tones and not found.power_law


@pytest.mark.parametrize("gain", ["9.1 kHz", "36 kHz", "auto"])
def test_each_jump_is_found_once_with_its_time_and_size(config, gain):
    # The second falls where two chunks meet. The third is out of range and needs a search.
    truth = [(400e3, 5.0), (-300e3, 26.2144), (3e6, 40.0)]
    steps = [step(f"{size} Hz", f"{time} s") for size, time in truth]
    found = analyze(track(config("walk", *steps, gain=gain), shots=500_000, seed=1))
    assert len(found.jumps) == 3
    for jump, (size_hz, time_s) in zip(found.jumps, truth, strict=True):
        assert jump.time_s == pytest.approx(time_s, abs=0.02)
        assert abs(jump.size_hz.value - size_hz) < 4 * jump.size_hz.error < abs(size_hz)


def test_a_telegraphs_jumps_are_counted_and_kept_out_of_the_spectrum(simulate):
    run = simulate("walk", "telegraph", gain="auto", shots=600_000)
    found = analyze(run)
    true_jumps = (np.abs(np.diff(run.larmor_hz)) > 2e5).sum()
    assert 0.85 * true_jumps <= len(found.jumps) <= true_jumps
    assert found.power_law.exponent.value == pytest.approx(2, abs=0.2)
    assert found.without_tracking.rms_hz.value == pytest.approx(run.larmor_hz.std(), rel=0.02)


def test_a_loss_and_its_search_invent_no_power(config):
    run = track(config(step("3 MHz", "10 s")), shots=200_000, seed=1)
    found = analyze(run)
    assert shows_nothing(found)
    covered = sum((run.time_s >= a) & (run.time_s <= b) for a, b in found.lock_intervals_s)
    assert (covered == run.locked).all()
    assert "lost" in [event.data.get("state") for event in found.events]


def test_drift_during_a_hold_is_no_jump_and_no_power(config, tmp_path):
    with Tracker(config("walk"), out=tmp_path, seed=1) as tracker:
        for _ in range(10):
            tracker.retrack(30_000)
            tracker.backend.clock.periods += 20_000
    found = analyze(tmp_path)
    assert len(found.lock_intervals_s) >= 10
    assert not found.jumps
    assert not found.tones
    assert abs(found.power_law.exponent.value - 2) < 3 * found.power_law.exponent.error < 0.4
    assert max(found.allan.tau_s) < 2


def test_a_gap_in_the_record_is_a_break(simulate):
    run = simulate()
    step_hz = 60e3 * (run.shot > 100_000)
    moved = replace(run, carrier_hz=run.carrier_hz + step_hz, played_hz=run.played_hz + step_hz)
    found = analyze(moved[(run.shot < 100_000) | (run.shot > 100_010)])
    assert shows_nothing(found)
    assert len(found.lock_intervals_s) == 2


def test_the_spectrum_rests_on_one_controller_setting(config, tmp_path):
    with Tracker(config(gain="40 kHz"), out=tmp_path, seed=1) as tracker:
        tracker.run(50_000)
        tracker.configure(gain="4 kHz")
        tracker.run(100_000)
    found = analyze(tmp_path)
    assert found.loop.mean_step_hz == pytest.approx(4e3)
    assert any("controller was changed" in note for note in found.notes)
    assert analyze(tmp_path, stop=50_000).loop.mean_step_hz == pytest.approx(40e3)


def test_a_sequencers_pauses_neither_shift_a_tone_nor_add_any(config, uneven):
    found = analyze(uneven("pausing", config("pink", "tone"), 200_000))
    (tone,) = found.tones
    assert tone.frequency_hz.value == pytest.approx(1e3, abs=3)
    assert abs(tone.amplitude_hz.value - 5e3) < 3 * tone.amplitude_hz.error
    assert found.power_law.asd_hz_per_rthz.value == pytest.approx(10e3, rel=0.15)
    assert found.power_law.exponent.value == pytest.approx(1, abs=0.1)


def test_a_strong_tone_is_not_smeared_by_pauses(config, uneven):
    strong = {"kind": "tone", "amplitude": "100 kHz", "frequency": "12 Hz"}
    found = analyze(uneven("pausing", config(strong), 150_000))
    (tone,) = found.tones
    assert tone.amplitude_hz.value == pytest.approx(100e3, rel=0.01)
    assert sum(psd is not None for psd in found.spectra.qubit_psd) == 1


def test_jittering_stamps_keep_a_tone_sharp_and_the_floor_flat(config, uneven):
    slow = {"kind": "tone", "amplitude": "8 kHz", "frequency": "10 Hz"}
    found = analyze(uneven("jittering", config(slow, loop={"shot_rate": "1 kHz"}), 40_000))
    (tone,) = found.tones
    assert found.loop.shot_rate_hz == pytest.approx(95 * 0.95, rel=0.03)
    assert tone.frequency_hz.value == pytest.approx(10, abs=0.02)
    assert tone.amplitude_hz.value == pytest.approx(8e3, rel=0.2)
    assert sum(psd is not None for psd in found.spectra.qubit_psd) == 1


@pytest.mark.parametrize("shots", [1, 2, 300, 2000, 4000])
def test_a_short_run_claims_nothing(config, shots):
    found = analyze(track(config(gain="auto"), shots=shots, seed=1))
    assert (found.tones, found.jumps, found.power_law) == ([], [], None)
    assert (found.spectra is None) == (shots <= 2000)


def test_the_allan_deviation_is_that_of_allantools(config, tmp_path):
    track(config("pink"), shots=600_001, seed=1, out=tmp_path)
    allan = analyze(tmp_path, start=2000).allan
    run = load_run(tmp_path, 2000)
    assert run.locked.all()
    run = run[run.confirmed]
    tau_s, deviation_hz, _, pairs = allantools.adev(
        run.carrier_hz - 18e9, rate=1e4, data_type="freq", taus=np.array(allan.tau_s) * (1 + 1e-9)
    )
    assert len(tau_s) == 18
    assert allan.tau_s == pytest.approx(tau_s)
    assert allan.deviation_hz == pytest.approx(deviation_hz, rel=1e-7)
    assert allan.pairs == pairs.tolist()


def test_the_allan_deviation_of_a_ramp_is_unmoved_by_holes():
    slot = np.arange(2**16)
    slot = slot[(slot % 5000 > 700) & (slot % 997 != 0)]
    stream = AllanStream()
    for part in np.array_split(slot, 7):
        stream.add(part, part.astype(float))
    allan = stream.result(1.0)
    assert allan.tau_s[-1] >= 1024
    assert allan.deviation_hz == pytest.approx(np.array(allan.tau_s) / np.sqrt(2), rel=0.02)
