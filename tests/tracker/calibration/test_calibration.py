import json
import tomllib

import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_sim.backend import SteppedSimulator
from atm_tracker import BackendError, Options, calibrate, load_config, track

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("flaw", "sensitivity_hz"),
    [({}, 73.0e3), ({"t2": "50 us"}, 107e3), ({"drive_error": "-6 dB"}, 56e3)],
)
def test_the_figures_agree_with_the_truth_within_their_error_bars(flaw, sensitivity_hz):
    sim = {"larmor": "18.0032 GHz", "false_up": 0.05, "false_down": 0.15} | flaw
    found = calibrate({"sim": sim}, seed=1)
    for estimate, truth, widest in (
        (found.resonance_hz, 18.0032e9, 3e3),
        (found.sensitivity_hz, sensitivity_hz, 0.08 * sensitivity_hz),
        (found.false_up, 0.05, 0.01),
        (found.contrast, 0.8, 0.02),
    ):
        assert abs(estimate.value - truth) < 3.5 * estimate.error < 3.5 * widest


def test_the_error_bar_of_s_matches_its_scatter_on_a_drifting_qubit():
    config = load_config({"sim": {"noise": [{"kind": "walk", "step": "0.5 kHz"}]}})
    found = np.array([calibrate(config, shots=8000, seed=n).sensitivity_hz for n in range(12)])
    assert np.sqrt(np.mean(((found[:, 0] - 73e3) / found[:, 1]) ** 2)) == pytest.approx(1, abs=0.6)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("swapped", [False, True])
def test_the_printed_lines_make_any_wiring_lock(cli, tmp_path, inverted, swapped):
    sim = {"larmor": "17.996 GHz", "inverted_readout": inverted, "swapped_sideband": swapped}
    (tmp_path / "lab.toml").write_text("[backend]\nswap_sideband = true\n")
    flags = [f"--set=sim.{key}={json.dumps(value)}" for key, value in sim.items()]
    result = cli("calibrate", "lab.toml", *flags, "--shots", 4000, "--seed", 1, "--out", "cal")
    lines = tomllib.loads(result.out[result.out.index("[loop]") :])
    assert lines["backend"] == {"invert_readout": inverted, "swap_sideband": swapped}
    assert track(lines | {"sim": sim}, shots=400, seed=1).locked[-1]
    assert (tmp_path / "cal/calibration.png").read_bytes().startswith(b"\x89PNG")


def test_a_qubit_that_moves_fast_gets_a_warning(cli):
    assert "S is an upper bound" in cli("calibrate", "--shots", 4000, "--seed", 1).out


def test_pink_noise_shows_as_wander_and_dephasing_does_not():
    assert calibrate({"sim": {"noise": [{"kind": "pink"}]}}, seed=1).wander_hz > 12e3
    assert calibrate({"sim": {"t2": "50 us"}}, seed=1).wander_hz == 0


def test_without_a_resonance_it_fails_and_says_so():
    with pytest.raises(BackendError, match="no resonance within 10 MHz"):
        calibrate({"sim": {"larmor": "18.04 GHz"}}, seed=1)


def test_a_qubit_that_leaves_meanwhile_is_noticed_and_does_not_spoil_the_figures():
    away = {"kind": "step", "amplitude": "30 MHz", "time": "1 s"}
    found = calibrate({"sim": {"false_down": 0.15, "noise": [away]}}, shots=2e4, seed=1)
    assert "out of range for 5" in found.warnings[0]
    assert abs(found.false_down.value - 0.15) < 3.5 * found.false_down.error < 0.08
    with pytest.raises(BackendError, match=r"out of range for (9|100)"):
        calibrate({"sim": {"noise": [away | {"time": "0.06 s"}]}}, shots=2e4, seed=1)


@pytest.mark.parametrize(
    ("offset", "share"), [("300 kHz", 0.5), ("600 kHz", 0.5), ("400 kHz", 0.25)]
)
def test_a_second_line_is_refused_by_name(offset, share):
    line = {"kind": "line", "offset": offset, "share": share}
    with pytest.raises(BackendError, match="a second line"):
        calibrate({"sim": {"swapped_sideband": True, "noise": [line]}}, shots=2e4, seed=1)


def test_a_response_of_another_shape_is_a_misfit_and_a_sound_one_is_not():
    assert not calibrate({"sim": {"t2": "50 us"}}, shots=2e4, seed=1).warnings
    line = {"kind": "line", "offset": "200 kHz", "share": 0.12}
    try:
        said = str(calibrate({"sim": {"noise": [line]}}, seed=1))
    except BackendError as error:
        said = str(error)
    assert "misses the shots" in said or "a second line" in said


def test_a_source_that_settles_late_is_noticed():
    class Slow(SteppedSimulator):
        asked_hz = 18e9

        def set_carrier(self, frequency_hz):
            late = abs(frequency_hz - self.asked_hz) > 2e6
            super().set_carrier(self.asked_hz if late else frequency_hz)
            self.asked_hz = frequency_hz

    config = load_config({})
    backend = Slow(config, Options(), SimulatedQubit(config, 1))
    assert "settle" in calibrate(config, shots=16_000, backend=backend, seed=1).warnings[0]


@pytest.mark.parametrize(
    "sim",
    [
        {"t2": "15 us"},
        {"drive_error": "6 dB", "noise": [{"kind": "walk", "step": "2 kHz"}]},
        {"noise": [{"kind": "tone", "amplitude": "500 kHz", "frequency": "12 Hz"}]},
    ],
)
def test_an_edge_that_is_merely_wide_is_not_taken_for_two_lines(sim):
    for seed in range(2):
        assert calibrate({"sim": sim}, shots=6000, seed=seed).sensitivity_hz.value > 85e3
