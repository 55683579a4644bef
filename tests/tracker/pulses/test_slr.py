import json
import sys

import numpy as np
import pytest
from sigpy.mri import rf

from atm_tracker import InputError, flip_probability, load_config, measure_edge, track
from atm_tracker.pulses.slr import SlrPulse


def test_the_response_is_sigpys_own_simulation_shifted_to_put_the_edge_at_zero():
    pulse, detuning_hz = SlrPulse(), np.linspace(-0.9e6, 0.3e6, 241)
    cycles = (detuning_hz - pulse.chirp_hz(np.zeros(1))) * pulse.length_s
    _, beta = rf.sim.abrm(rf.dzrf(1024, 18, "inv", "ls"), cycles)
    assert flip_probability(pulse, detuning_hz) == pytest.approx(np.abs(beta) ** 2, abs=0.02)


@pytest.mark.parametrize(("length_s", "bandwidth_hz"), [(30e-6, 0.6e6), (2e-6, 2e6), (1e-4, 1e6)])
def test_the_edge_is_at_zero_with_the_plateau_below_it(length_s, bandwidth_hz):
    edge = measure_edge(SlrPulse(length_s=length_s, bandwidth_hz=bandwidth_hz))
    assert abs(edge.lock_offset_hz) < 0.01 * edge.sensitivity_hz
    assert edge.far_edge_hz == pytest.approx(-bandwidth_hz, rel=0.1)


@pytest.mark.parametrize(
    ("error_db", "plateau"), [(0, 0.99), (-3, 0.77), (3, 0.71), (-6, 0.48), (6, 0.02)]
)
def test_a_drive_error_spoils_the_plateau(error_db, plateau):
    flipped = flip_probability(SlrPulse(), np.linspace(-5e5, -1e5, 81), drive_error_db=error_db)
    assert flipped.mean() == pytest.approx(plateau, abs=0.01)


def test_the_samples_are_centred_half_a_bandwidth_below_the_carrier(cli):
    options = ("--set", "pulse.kind=slr", "--sample-rate", "100 MHz", "--json")
    result = json.loads(cli("waveform", "--out", "slr.npy", *options).out)
    power = np.abs(np.fft.fft(np.load("slr.npy"))) ** 2
    assert result["samples"] == 3000
    centre_hz = np.average(np.fft.fftfreq(3000, 1e-8), weights=power)
    assert centre_hz == pytest.approx(-0.3e6, rel=0.03)


def test_it_finds_a_distant_qubit_and_tracks_it():
    sim = {"larmor": "18.003 GHz", "noise": [{"kind": "walk", "step": "1 kHz"}]}
    run = track({"pulse": {"kind": "slr"}, "sim": sim}, shots=20_000, seed=1)
    assert run.locked[5000:].all()
    assert np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[run.locked] ** 2)) < 20e3


def test_a_bandwidth_that_does_not_suit_the_length_is_refused_with_the_limits():
    with pytest.raises(InputError, match=r"pulse\.bandwidth: 10 kHz must be from 133\.3 kHz to"):
        load_config({"pulse": {"kind": "slr", "bandwidth": "10 kHz"}})
    with pytest.raises(InputError, match="bandwidth_hz: 9 MHz"):
        SlrPulse(bandwidth_hz=9e6)


def test_without_sigpy_the_message_names_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sigpy.mri.rf", None)
    result = cli("response", "--set", "pulse.kind=slr", "--set", "pulse.length=31 us")
    assert result.code == 2
    assert "[slr] extra" in result.err
