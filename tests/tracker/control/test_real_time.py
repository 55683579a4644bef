from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

from atm_sim.backend import CompiledSimulator, SteppedSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import InputError, Options, Rule, load_config, track
from atm_tracker.control.build import build_controller
from atm_tracker.control.rules import binary_search

S = 72.97e3
NO_CHECKS = {"check_every": 0}
PERFECT = {"false_up": 0, "false_down": 0}
WALK = {"kind": "walk", "step": "2 kHz"}


def unsupervised(table, shots, kind=CompiledSimulator, seed=1):
    """The bare loop, with no lock test. Returns the carriers, the truth and the outcomes."""
    config = load_config({"lock": NO_CHECKS} | table)
    with closing(kind(config, Options(), SimulatedQubit(config, seed))) as backend:
        controller, blocks = build_controller(config, backend.grid), []
        backend.load(controller)
        state = controller.start(backend.grid.to_carrier(18e9))
        while left := shots - sum(map(len, blocks)):
            block, state = backend.run(controller, state, min(left, backend.block_shots))
            blocks.append(block)
    rows = [(backend.grid.to_hz(b.carrier * 1.0), b.larmor_hz, b.outcome) for b in blocks]
    return np.hstack(rows)


def test_binary_search_halves_on_a_reversal_and_doubles_on_a_run():
    registers, steps = (16, 0, 0), []
    for up in (1, 1, 1, 1, 1, 1, 0, 1, 0, 1, 0, 1):
        step, *registers = binary_search(up, *registers, 4, 64)
        steps.append(step)
    assert steps == [8, 8, 16, 32, 64, 64, -32, 16, -8, 4, -4, 4]


@given(st.lists(st.integers(0, 1), max_size=200), st.integers(1, 100), st.integers(100, 10**6))
def test_binary_search_steps_the_right_way_within_its_limits(ups, low, high):
    registers = (0, 0, 0)
    for up in ups:
        step, *registers = binary_search(up, *registers, low, high)
        assert low <= (step if up else -step) <= high


@pytest.mark.parametrize("kind", ["fixed", "binary-search", "auto"])
@pytest.mark.parametrize("probes", ["mirrored", "paired", "single"])
def test_the_adapter_and_the_compiled_loop_agree_shot_for_shot(kind, probes):
    tone = {"kind": "tone", "amplitude": "400 kHz", "frequency": "10 Hz"}
    table = {
        "loop": {"probes": probes, "band": ["17.9997 GHz", "18.0003 GHz"]},
        "controller": {"kind": kind},
        "lock": {"check_every": 20},
        "sim": {"noise": [tone]},
    }
    compiled, stepped = (
        unsupervised(table, 1500, k) for k in (CompiledSimulator, SteppedSimulator)
    )
    assert np.array_equal(compiled[[0, 2]], stepped[[0, 2]])
    assert (compiled[0].min(), compiled[0].max()) == (17.9997e9, 18.0003e9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ratio", "floor"), [(0.05, 2.0), (0.25, 2.25), (0.5, 2.6), (1, 4.4), (2, 16), (4, 64)]
)
def test_the_low_frequency_floor_has_its_reference_value(ratio, floor):
    table = {
        "loop": {"probes": "single"},
        "controller": {"gain": f"{ratio * S} Hz"},
        "lock": NO_CHECKS,
        "sim": PERFECT,
    }
    run = track(table, shots=2_000_000, seed=1)
    frequency_hz, psd = welch(run.carrier_hz[1000:] - 18e9, 1e4, nperseg=8192)
    # 3,500 independent values or more, so 6 % is over three standard deviations.
    low = psd[2:][frequency_hz[2:] < min(400 * ratio, 100) + 5].mean()
    assert low / (S**2 / 4e4) == pytest.approx(floor, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "best_khz", "at_best", "at_half_s"),
    [
        ([{"kind": "walk", "step": "0.5 kHz"}], 0.5, 4.5, 32.5),
        ([WALK], 1.8, 9.1, 32.6),
        ([{"kind": "walk", "step": "8 kHz"}], 7.4, 19.5, 33.7),
        ([{"kind": "pink", "asd": "10 kHz/rtHz"}], 4.0, 21.8, 36.8),
        (
            [
                {"kind": "tone", "amplitude": "500 kHz", "frequency": "12 Hz"},
                {"kind": "tone", "amplitude": "5 kHz", "frequency": "1 kHz"},
            ],
            11,
            19.5,
            33.0,
        ),
        ([WALK, {"kind": "telegraph", "amplitude": "400 kHz", "rate": "0.5 Hz"}], 7.4, 17.9, 33.1),
        ([WALK, {"kind": "telegraph", "amplitude": "400 kHz", "rate": "5 Hz"}], 20, 33.5, 37.8),
    ],
)
def test_the_scenarios_have_their_reference_errors(noise, best_khz, at_best, at_half_s):
    for gain_hz, expected_khz in ((best_khz * 1e3, at_best), (S / 2, at_half_s)):
        table = {"controller": {"gain": f"{gain_hz} Hz"}, "sim": {"noise": noise}}
        carrier_hz, larmor_hz, _ = unsupervised(table, 1_000_000)[:, 5000:]
        rms_khz = np.sqrt(np.mean((carrier_hz - larmor_hz) ** 2)) / 1e3
        assert rms_khz == pytest.approx(expected_khz, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("probes", "readout", "offset_khz"),
    [
        ("single", PERFECT, -2.3),
        ("single", {"false_up": 0.02, "false_down": 0.3}, 15),
        ("mirrored", {"false_up": 0.02, "false_down": 0.3}, 0),
    ],
)
def test_one_probe_locks_off_resonance_and_mirrored_probes_do_not(probes, readout, offset_khz):
    table = {"loop": {"probes": probes}, "controller": {"gain": "2 kHz"}, "sim": readout}
    carrier_hz, larmor_hz, _ = unsupervised(table, 2_000_000)
    error_khz = np.mean(carrier_hz - larmor_hz) / 1e3
    assert error_khz == pytest.approx(offset_khz, abs=0.15, rel=0.15)


def test_one_probe_runs_away_beyond_the_span_and_mirrored_probes_stay():
    ends = {}
    for probes in ("single", "mirrored"):
        table = {"loop": {"probes": probes}, "controller": {"gain": "9 kHz"}}
        ends[probes] = unsupervised(table | {"sim": {"larmor": "17.997 GHz"}}, 2000)[0, -1] - 18e9
    assert ends["single"] > 15e6
    assert abs(ends["mirrored"]) < 0.5e6


def lopsided(up, count, gain):
    step = gain if up else -gain - gain
    return step, count + 1


@pytest.mark.slow
def test_a_users_rule_runs_and_is_recorded():
    rule = Rule(lopsided, registers={"count": 0}, settings={"gain": "3 kHz"})
    run = track({}, shots=3000, seed=1, rule=rule)
    assert set(np.diff(run.carrier_hz[1000:])) == {3000, 0, -6000}  # 0 after a check shot
    assert "-gain - gain" in run.info.rule["source"]


@pytest.mark.slow
def test_a_users_rule_can_come_from_a_file_with_settings_in_the_config(tmp_path):
    source = "def mine(up, gain):\n    return (gain if up else -gain,)\n"
    source += "from atm_tracker import Rule\nRULE = Rule(mine, settings={'gain': '1 kHz'})\n"
    (tmp_path / "mine.py").write_text(source)
    table = {"kind": "custom", "file": str(tmp_path / "mine.py"), "settings": {"gain": "7 kHz"}}
    run = track({"controller": table}, shots=2000, seed=1)
    assert set(np.abs(np.diff(run.carrier_hz[1000:]))) == {0, 7000}


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda up, gain: gain, "must return the tuple"),
        (lambda up, gain: (gain / 2,), "32-bit integers"),
        (lambda up, gain: (gain // 0,), "ZeroDivisionError"),
        (lambda up, size: (size,), r"must take .*\(up, gain\)"),
    ],
)
def test_a_faulty_rule_is_refused_before_the_first_shot(function, text):
    with pytest.raises(InputError, match=text):
        track({}, shots=10, rule=Rule(function, settings={"gain": 5}))


def test_a_gain_that_the_resolution_cannot_give_is_refused():
    with pytest.raises(InputError, match=r"controller.gain: 300 Hz .* resolution, 1 kHz"):
        track({"loop": {"resolution": "1 kHz"}, "controller": {"gain": "300 Hz"}}, shots=10)
