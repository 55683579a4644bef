import json
import re
import shlex
import tomllib

import numpy as np
import pytest

from atm_tracker import AtmPulse, RamseyPulse, flip_probability, load_config, measure_edge, track
from atm_tracker.design import InfeasibleError, design_pulse, rules

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sharpest():
    return design_pulse(range_hz=760e3, max_rabi_hz=1e6, max_duration_s=30e-6)


def test_it_is_twice_as_sharp_as_the_baseline_within_the_baselines_limits(sharpest):
    pulse, edge = sharpest.pulse, measure_edge(sharpest.pulse)
    assert edge.sensitivity_hz <= 36e3
    assert pulse.duration_s <= 30e-6
    assert pulse.peak_hz <= 1e6
    assert flip_probability(pulse, edge.plateau_hz[1] - np.linspace(100, 760e3, 3000)).min() >= 0.95
    dark_hz = sharpest.figures.dark_beyond_hz
    assert dark_hz <= 80e3
    assert flip_probability(pulse, np.linspace(dark_hz, 5e6, 10_000)).max() < 0.05


def test_the_sharper_pulse_tracks_with_less_error(sharpest):
    def rms_error_hz(pulse):
        sim = {"noise": [{"kind": "walk", "step": "2 kHz"}]}
        config = {"pulse": pulse, "controller": {"gain": "2 kHz"}, "sim": sim}
        run = track(config, shots=50_000, seed=2)
        assert run.locked[2000:].mean() > 0.999
        return np.std((run.carrier_hz - run.larmor_hz)[2000:])

    assert rms_error_hz(sharpest.section()) < 0.8 * rms_error_hz({})


def test_a_design_prints_its_figures_and_plots_its_response(sharpest, tmp_path):
    assert f"sensitivity S  {sharpest.figures.sensitivity_hz / 1e3:.3g} kHz" in repr(sharpest)
    detuning_mhz, flips = sharpest.plot(tmp_path / "design.png").axes[1].lines[0].get_data()
    assert flips == pytest.approx(flip_probability(sharpest.pulse, 1e6 * detuning_mhz), abs=2e-3)
    assert str(AtmPulse()) == "AtmPulse of 30 us, peak 1 MHz"


def test_the_plateau_holds_with_t1(cli, sharpest):
    result = json.loads(cli("design", "--t1", "100 us", "--json").out)
    pulse = load_config({"pulse": result["pulse"]}).pulse.probe()
    assert measure_edge(pulse, t1_s=100e-6).range_hz >= 760e3
    assert measure_edge(sharpest.pulse, t1_s=100e-6).range_hz < 380e3
    assert "cannot exceed twice t1" in cli("design", "--t1", "10 us", "--t2", "1 ms").err


def test_half_the_duration_matches_the_baseline():
    baseline = measure_edge(AtmPulse())
    pulse = design_pulse(sensitivity_hz=baseline.sensitivity_hz, range_hz=baseline.range_hz).pulse
    assert pulse.duration_s < 15e-6
    assert measure_edge(pulse).sensitivity_hz <= baseline.sensitivity_hz
    assert measure_edge(pulse).range_hz >= baseline.range_hz


def test_the_design_scales_with_the_units_and_a_slow_one_still_loads(sharpest):
    slow = design_pulse(range_hz=760, max_rabi_hz=1e3, max_duration_s=30e-3)
    assert 1e3 * slow.figures.sensitivity_hz == pytest.approx(sharpest.figures.sensitivity_hz, 0.03)
    assert load_config(tomllib.loads(slow.to_toml())).pulse.probe() == slow.pulse


def test_asking_for_less_range_costs_no_sharpness(sharpest):
    narrow = design_pulse(range_hz=100e3)
    assert narrow.figures.sensitivity_hz < 1.05 * sharpest.figures.sensitivity_hz


def test_a_lax_sensitivity_still_gives_an_edge_that_is_centred_for_the_lock_test():
    pulse = design_pulse(sensitivity_hz=1e9).pulse
    assert pulse.duration_s < 5e-6
    assert flip_probability(pulse, 0) == pytest.approx(0.5, abs=0.11)


def test_a_tight_ripple_tolerance_is_met():
    pulse = design_pulse(ripple_tolerance=0.002).pulse
    assert measure_edge(pulse, ripple_tolerance=0.002).range_hz >= 760e3


def test_a_drive_tolerance_holds_between_the_checked_errors_and_costs_sharpness(sharpest):
    design = design_pulse(drive_tolerance_db=6)
    for error_db in np.linspace(-6, 6, 20):
        assert measure_edge(design.pulse, drive_error_db=error_db).range_hz >= 760e3
    assert measure_edge(sharpest.pulse, drive_error_db=-6).range_hz < 760e3
    assert [end.drive_error_db for end in design.off_nominal] == [-6, 6]
    assert design.figures.sensitivity_hz > 1.2 * sharpest.figures.sensitivity_hz
    assert f"S = {sharpest.figures.sensitivity_hz / 1e3:.3g} kHz" in design.notes[0]


def test_with_t2_it_beats_the_baseline_and_keeps_the_range_that_a_coherent_design_loses(sharpest):
    edge = measure_edge(design_pulse(t2_s=50e-6).pulse, t2_s=50e-6)
    assert edge.range_hz >= 760e3 > measure_edge(sharpest.pulse, t2_s=50e-6).range_hz
    assert edge.sensitivity_hz < 0.6 * measure_edge(AtmPulse(), t2_s=50e-6).sensitivity_hz


def test_a_noisy_device_is_told_that_atm_will_not_help():
    assert "too noisy for ATM" in design_pulse(t2_s=2e-6, ripple_tolerance=0.3).notes[0]
    with pytest.raises(InfeasibleError, match="too noisy for ATM") as caught:
        design_pulse(t2_s=0.5e-6)
    assert caught.value.limit == "t2_s"


def test_the_ramsey_figure_is_that_of_a_ramsey_probe_with_the_range():
    edge = measure_edge(RamseyPulse(wait_s=1e-6, rabi_hz=200e6), t2_s=3e-6)
    range_hz = abs(edge.far_edge_hz - edge.lock_offset_hz)
    assert rules.ramsey_sensitivity_hz(range_hz, 3e-6) == pytest.approx(edge.sensitivity_hz, 0.01)


def test_too_sharp_a_request_blames_the_duration_and_its_suggestions_work(cli):
    result = cli("design", "--sensitivity", "15 kHz")
    assert (result.code, result.out) == (2, "")
    assert "The limit that binds is --max-duration, 30 us" in result.err
    suggestions = [shlex.split(line) for line in result.err.splitlines() if line.startswith("  --")]
    assert [flag for flag, _ in suggestions] == ["--sensitivity", "--max-duration"]
    blunter, longer = (float(value.split()[0]) for _, value in suggestions)
    assert 30 < blunter < 36
    assert longer == pytest.approx(0.85 / 15e3 * 1e6, rel=0.15)
    assert cli("design", *suggestions[0]).code == 0
    assert cli("design", "--sensitivity", "15 kHz", *suggestions[1]).code == 0


def test_too_weak_a_drive_is_blamed_and_a_narrower_range_offered():
    with pytest.raises(InfeasibleError) as caught:
        design_pulse(max_rabi_hz=100e3)
    assert caught.value.limit == "max_rabi_hz"
    narrower = caught.value.nearest[0]
    assert (
        200e3 < narrower["range_hz"] <= design_pulse(max_rabi_hz=100e3, **narrower).figures.range_hz
    )


def test_the_written_text_achieves_its_figures_in_response(cli):
    options = ("--t2", "200 us", "--ripple", "0.04")
    printed = cli("design", "--sensitivity", "60 kHz", "--out", "p.toml", *options).out
    designed = json.loads(cli("design", "--sensitivity", "60 kHz", "--json", *options).out)
    measured = json.loads(cli("response", "p.toml", "--json", *options).out)
    for key in ("sensitivity_hz", "range_hz", "plateau_hz", "ripple", "lock_offset_hz"):
        assert designed["figures"][key] == measured[key]
    assert measured["sensitivity_hz"] <= 60e3
    assert load_config("p.toml").pulse == load_config(tomllib.loads(printed)).pulse
    assert tomllib.loads(printed)["pulse"] == designed["pulse"]
    for row in cli("response", "p.toml", *options).out.splitlines()[:4]:
        assert f"# {row}" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--range", "760"), "--range: '760' has no unit"),
        (("--sensitivity", ""), "--sensitivity: '' is not"),
        (("--ripple", "5"), "ripple: 5 must be from 0.001 to 0.4"),
        (("--ripple", "nan"), "ripple: nan must be"),
        (("--drive-tolerance=-3 dB",), "drive-tolerance: -3 dB must be from 0 dB to 10 dB"),
        (("--max-duration", "30 ms"), "max-duration: 30 ms must be at most 1.316 ms"),
        (("--out", "pulse.txt"), "must end in .toml"),
    ],
)
def test_bad_input_is_refused_by_name(cli, options, message):
    result = cli("design", *options)
    assert result.code == 2
    assert re.search(message, result.err)


def test_an_existing_config_is_left_alone(cli, tmp_path):
    (tmp_path / "lab.toml").write_text("# mine", encoding="utf-8")
    assert cli("design", "--out", "lab.toml").code == 2
    assert (tmp_path / "lab.toml").read_text(encoding="utf-8") == "# mine"
