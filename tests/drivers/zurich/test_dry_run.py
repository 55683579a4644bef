"""The whole chain: toolkit, uploaded ELF, uploaded samples, simulated qubit, and back."""

import numpy as np
import pytest

from atm_drivers.twins.zurich import open_twin
from atm_drivers.zurich import program
from atm_tracker import AtmPulse, Options, flip_probability, track
from atm_tracker.control.build import build_dwell

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["shfqc", "hdawg"])
def test_the_other_shipped_configs_hold_the_lock(repo, name):
    run = track(repo / "configs" / f"{name}.toml", shots=2000, seed=1, dry_run=True)
    assert run.locked[500:].all()
    assert np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[500:] ** 2)) < 30e3


def measured_response(config, detunings_hz):
    """The pulse's flip rate on the twin, on a quiet qubit with a perfect readout."""
    quiet = {"sim.noise": [], "sim.false_up": 0.0, "sim.false_down": 0.0, "sim.larmor": None}
    config = config.replace(quiet)
    backend = open_twin(config, Options(1))
    dwell = build_dwell(config, backend.grid)
    backend.load(dwell)
    carriers = [backend.grid.to_carrier(config.loop.carrier_hz - d) for d in detunings_hz]
    return [backend.run(dwell, dwell.start(k), 376)[0].outcome[::2].mean() for k in carriers]


DETUNINGS_HZ = [-1300e3, -700e3, -21e3, 21e3, 300e3]
TOLERANCE = 4 * 0.5 / np.sqrt(188)
DIRECT = {"zurich__lo": None}


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("shfqc", {"zurich__channel": 5, "zurich__readout": "qa"}),
        ("shfqc", DIRECT | {"loop__carrier": "6.1 GHz", "zurich__center": "6 GHz"}),
        ("shfqc", DIRECT | {"loop__carrier": "300 MHz", "zurich__sample_rate": "62.5 MHz"}),
        ("shfsg", {"zurich__channel": 3, "zurich__trigger_input": 1, "zurich__amplitude": 1.0}),
        ("hdawg", {"zurich__iq_gain": 1.05, "zurich__iq_phase_deg": 4.0, "zurich__channel": 3}),
        ("hdawg", {"zurich__lo": "18.2 GHz", "zurich__sideband": "lower"}),
        ("hdawg", {"zurich__sample_clock": "2 GHz", "zurich__range": "0.4 V"}),
        ("hdawg", {"sim__swapped_sideband": True, "backend__swap_sideband": True}),
        ("shfsg", {"sim__swapped_sideband": True, "backend__swap_sideband": True}),
        ("shfsg", {"sim__inverted_readout": True, "backend__invert_readout": True}),
    ],
)
def test_the_uploaded_pulse_has_the_designed_response(shipped, name, overrides):
    found = measured_response(shipped(name, **overrides), DETUNINGS_HZ)
    assert found == pytest.approx(flip_probability(AtmPulse(), DETUNINGS_HZ), abs=TOLERANCE)


def test_samples_made_for_a_wrong_rate_show_in_the_response(shipped, monkeypatch):
    def for_twice_the_rate(plan, probes, **_):
        rate_hz = 2 * plan.sample_rate_hz
        return np.array([0.5 * probe.sample(rate_hz)[-plan.wave_samples :] for probe in probes])

    monkeypatch.setattr(program, "sample_waves", for_twice_the_rate)
    found = measured_response(shipped(), DETUNINGS_HZ)
    assert np.abs(found - flip_probability(AtmPulse(), DETUNINGS_HZ)).max() > 2 * TOLERANCE


def test_a_conjugated_waveform_on_the_hdawg_never_locks(shipped, on_twin, monkeypatch):
    """Its modulator has the other sign."""
    sample = program.sample_waves
    monkeypatch.setattr(program, "sample_waves", lambda *a, **k: sample(*a, **k).conj())
    tracker = on_twin(shipped("hdawg", loop__carrier="18.0015 GHz"))
    assert tracker.run(2000).locked_shots == 0
    assert "backend.swap_sideband" in tracker.trouble


def test_a_seed_fixes_a_dry_run(shipped):
    first, again, other = (track(shipped(), shots=800, seed=n, dry_run=True) for n in (3, 3, 4))
    assert np.array_equal(first.carrier_hz, again.carrier_hz)
    assert np.array_equal(first.time_s, again.time_s)
    assert not np.array_equal(first.carrier_hz, other.carrier_hz)


def test_the_search_finds_a_far_qubit_with_no_second_upload(shipped, on_twin):
    tracker = on_twin(shipped(sim__larmor="18.004 GHz", sim__noise=[]))
    status = tracker.run(2500)
    assert status.state == "locked"
    assert status.carrier_hz == pytest.approx(18.004e9, abs=60e3)
    assert sum(path.endswith("/elf/data") for path in tracker.written) == 1


def test_time_stamps_are_when_the_twin_played_each_pulse(shipped, on_twin):
    tone = {"kind": "tone", "amplitude": "100 kHz", "frequency": "10 Hz"}
    tracker = on_twin(shipped(sim__noise=[tone], zurich__twin_round_trip="2 ms"))
    tracker.run(1500)
    time_s, larmor_hz = (
        np.concatenate([getattr(block, name) for block in tracker.seen.blocks])
        for name in ("time_s", "larmor_hz")
    )
    half_a_tick_hz = 100e3 * 20 * np.pi * 50e-6
    tone_hz = 100e3 * np.sin(20 * np.pi * time_s)
    np.testing.assert_allclose(larmor_hz - 18.0002e9, tone_hz, atol=half_a_tick_hz)
    assert np.isclose(np.diff(time_s[-1000:]), 100e-6).all()


def test_in_blocks_too_a_predicted_tone_keeps_its_phase_across_a_hold(shipped, on_twin):
    tone = {"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}
    overrides = {"controller__tones": ["50 Hz"], "controller__gain": "4 kHz"}
    tracker = on_twin(shipped(sim__noise=[tone], zurich__stream=False, **overrides))
    tracker.retrack(5000)
    for pause_s in (0.010, 0.015, 0.505):
        tracker.server.sleep_until(tracker.server.now_s() + pause_s)
        tracker.seen.blocks.clear()
        tracker.retrack(100)
        (block,) = tracker.seen.blocks
        error_hz = tracker.backend.grid.to_hz(block.estimate) - block.larmor_hz
        assert np.sqrt(np.mean(error_hz**2)) < 25e3  # Half a turn off, it would be 140 kHz.
