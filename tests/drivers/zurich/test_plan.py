import subprocess
import sys

import numpy as np
import pytest

from atm_drivers.twins.zurich import open_twin
from atm_drivers.zurich.config import ZurichSection
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.settings import mixer_correction
from atm_tracker import InputError, Options, load_config


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("shfsg", {"zurich__amplitude": 1.01}, "zurich.amplitude: 1.01"),
        ("shfsg", {"zurich__channel": 4}, "zurich.channel: 4 must be 0 to 3"),
        ("shfsg", {"zurich__serial": "dev1/*"}, "zurich.serial: .* must look like"),
        ("shfsg", {"zurich__readout": "qa"}, "needs an SHFQC"),
        ("shfsg", {"zurich__iq_gain": 1.1}, "zurich.iq_gain: this applies to the HDAWG only"),
        ("shfsg", {"zurich__range_dbm": 3}, "zurich.range_dbm: 3 must be a multiple of 5"),
        ("shfsg", {"zurich__sideband": "upper"}, "needs the whole band.* above zurich.lo"),
        ("shfsg", {"zurich__lo": "40 GHz"}, "reaches 500 MHz either side of 8.4 GHz"),
        ("shfsg", {"zurich__center": "4.45 GHz"}, "multiple of 100 MHz"),
        ("shfsg", {"zurich__center": "6 GHz"}, "Change zurich.center"),
        ("shfsg", {"zurich__center": "9 GHz"}, "at most 8.5 GHz"),
        ("shfsg", {"zurich__sample_rate": "2 GHz"}, "Those are 1 GHz, 500 MHz"),
        ("shfsg", {"zurich__readout_time": "80 us"}, "leaves too little time"),
        ("shfsg", {"loop__shot_rate": "0.5 Hz"}, "must be at least 0.93"),
        ("shfsg", {"zurich__lead_in": "25 us"}, "too little time for zurich.lead_in of 25"),
        ("shfsg", {"zurich__options": ["mf"]}, "must be an option as LabOne lists it"),
        ("shfqc", {"zurich__gate_marker": True, "zurich__readout": "qa"}, "has one marker"),
        ("hdawg", {"zurich__range": "1.5 V"}, "must be one of 0.2"),
        ("hdawg", {"zurich__range_dbm": 5}, "applies to the SHFQC and SHFSG only"),
        ("hdawg", {"zurich__trigger_input": 4}, "4 must be 0 to 3"),
        ("hdawg", {"zurich__lo": "17 GHz"}, "reaches 750 MHz"),
        ("hdawg", {"loop__resolution": "100 Hz"}, "a band of 3.277 MHz, or a resolution of 152.6"),
        (
            "hdawg",
            {"pulse__chirp": "2 ms", "loop__shot_rate": "100 Hz"},
            "fit its memory of 262,144 samples",
        ),
    ],
)
def test_what_the_instrument_cannot_play_is_refused(shipped, name, overrides, message):
    with pytest.raises(InputError, match=message):
        make_plan(shipped(name, **overrides))


def test_the_default_carrier_asks_for_a_mixer():
    with pytest.raises(InputError, match=r"Set zurich\.lo"):
        make_plan(load_config({"backend": {"kind": "zurich"}}))


@pytest.mark.parametrize("carrier", ["6 GHz", "6.1 GHz", "8.5 GHz", "300 MHz"])
def test_the_centre_frequency_stays_out_of_the_band(carrier):
    plan = make_plan(load_config({"loop": {"carrier": carrier}, "zurich": {}}))
    assert plan.center_hz % 200e6 == 0
    assert not plan.grid.low_hz <= plan.center_hz <= plan.grid.to_hz(plan.grid.top)


@pytest.mark.parametrize("name", ["shfqc", "shfsg"])
def test_the_shipped_sweep_index_is_small_and_a_large_one_is_warned_of(shipped, name):
    assert make_plan(shipped(name)).grid.top < 2**18
    assert make_plan(shipped(name)).warnings == []
    plan = make_plan(shipped(name, loop__resolution=None))
    assert plan.grid.step_hz == pytest.approx(1, rel=1e-5)
    assert "Use 500 Hz" in plan.warnings[0]


def test_the_lead_in_comes_out_of_the_rest(shipped):
    plain, led = (make_plan(shipped(zurich__lead_in=time)) for time in ("0 s", "4 us"))
    assert (plain.lead_in_samples, led.lead_in_samples) == (0, 8000)
    assert plain.rest_samples - led.rest_samples == 8000
    assert make_plan(shipped(zurich__gate_marker=True)).lead_in_samples == 96


def test_the_config_knows_the_back_ends_grid_without_opening_it(shipped):
    no_section = load_config({"backend": {"kind": "zurich"}, "loop": {"carrier": "6 GHz"}})
    for config in (shipped("hdawg"), shipped("shfsg"), no_section):
        assert config.grid() == open_twin(config, Options(1)).grid


def test_a_wide_band_on_the_hdawg_gets_a_coarser_resolution(shipped):
    grid = make_plan(shipped("hdawg", loop__band=["17.96 GHz", "18.04 GHz"])).grid
    assert (grid.step_hz, grid.top) == (2500, 32_000)


def test_the_mixer_correction_cancels_the_image():
    zurich = ZurichSection.model_validate({"iq_gain": 1.08, "iq_phase_deg": -6.0})
    angle = 2 * np.pi * np.arange(64) / 64
    i, q = np.array(mixer_correction(zurich)) @ [np.cos(angle), np.sin(angle)]
    spectrum = np.abs(np.fft.fft(i + 1j * 1.08 * np.exp(-1j * np.radians(6)) * q)) / 64
    assert spectrum[-1] < 1e-12 < 0.99 < spectrum[1]
    assert max(np.abs(i).max(), np.abs(q).max()) <= 1


@pytest.mark.slow
def test_without_the_vendors_packages_the_config_loads_and_commands_name_the_extra(repo, tmp_path):
    script = (
        "import sys; sys.modules['zhinst'] = None\n"
        "from atm_tracker.cli.main import main\n"
        "print(main(['compile', sys.argv[1], '--out', 'a']),"
        " main(['run', sys.argv[1], '--dry-run', '--out', 'b']))"
    )
    command = [sys.executable, "-c", script, repo / "configs" / "hdawg.toml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["2", "2"]
    assert done.stderr.count("[zurich]") == 2
