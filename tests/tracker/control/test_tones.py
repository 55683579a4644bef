import ctypes

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim.compare.scenarios import BUILT_IN
from atm_tracker import Grid, InputError, Rule, Tracker, load_config, load_run, track
from atm_tracker.control.base import Controller
from atm_tracker.control.build import build_controller
from atm_tracker.control.rules import fixed
from atm_tracker.control.tones import LIMIT, excite, resonators, rotate

GRID = Grid(1e9, 1.0, 10**8)


def rms_hz(scenario, controller, shots=300_000, rule=None, **loop):
    table = {"controller": controller, "sim": BUILT_IN[scenario], "loop": loop}
    run = track(table, shots=shots, seed=2, rule=rule)
    assert run.locked[5000:].all()
    return np.sqrt(np.mean((run.carrier_hz - run.larmor_hz)[5000:] ** 2))


def controller_with(*tones, grid=GRID, **options):
    table = {"controller": {"tones": list(tones)}, "lock": {"check_every": 20}}
    return build_controller(load_config(table), grid, **options)


@pytest.mark.parametrize(
    ("scenario", "tones", "most_hz"),
    [
        ("tones", ["12 Hz"], 5e3),
        ("tones", ["12 Hz", "1 kHz"], 3e3),
        ("mains", ["50 Hz", "150 Hz"], 10e3),
        ("mains", ["50 Hz", "150 Hz", "250 Hz"], 7.5e3),
    ],
)
def test_auto_predicts_the_listed_tones(scenario, tones, most_hz):
    assert rms_hz(scenario, {"tones": tones}) < most_hz


@pytest.mark.slow
def test_so_do_other_rules_and_on_a_coarse_grid():
    tones = {"tones": ["50 Hz", "150 Hz", "250 Hz"]}
    mine = Rule(fixed, settings={"gain": "8 kHz"})
    # A fixed gain has to follow the tones until they are learned. Alone, this one leaves 22 kHz.
    assert rms_hz("mains", tones | {"gain": "8 kHz"}) < 17e3
    assert rms_hz("mains", tones, rule=mine) < 17e3
    assert rms_hz("mains", tones, resolution="1 kHz") < 9e3


@pytest.mark.slow
def test_tones_that_are_not_there_cost_little():
    absent = {"tones": [f"{50 * order} Hz" for order in range(1, 9)]}
    assert rms_hz("walk", absent) < 1.35 * rms_hz("walk", {})


@pytest.mark.parametrize("frequency_hz", [0.1, 12, 50, 1000, 1e4 / 6])
def test_left_alone_a_resonator_moves_the_carrier_along_a_sine(frequency_hz):
    (tone,) = resonators([frequency_hz], 1e-4, 73e3)
    shots = round(1e4 / frequency_hz)
    carrier, x, y, path = 0, 0, 10**5 << tone.rotation[-1], []
    for _ in range(shots):
        carrier, x, y = rotate(carrier, x, y, *tone.rotation)
        path.append(carrier)
    half = np.pi * frequency_hz * 1e-4
    angle = 2 * half * np.arange(1, shots + 1)
    expected = 1e5 * (np.cos(angle + half) / np.cos(half) - 1)
    # Rounding down shifts the circle's centre, and the more so the slower it turns.
    assert np.abs(path - expected).max() < 300 + 200 / frequency_hz


def test_a_resonators_frequency_is_right_to_a_few_parts_in_a_hundred_thousand():
    for tone in resonators(np.geomspace(0.1, 1e4 / 6, 300), 1e-4, 73e3):
        first, second, shift, _ = tone.rotation
        angle = np.arccos(1 - first * second / 2 ** (2 * shift + 21))  # from the map's trace
        assert angle / (2 * np.pi * 1e-4) == pytest.approx(tone.frequency_hz, rel=3e-5)


class Narrow(int):
    """An integer that fails as soon as any result leaves 32 bits."""


def _checked(name):
    def operation(*operands):
        result = getattr(int, name)(*operands)
        assert result == ctypes.c_int32(result).value
        return Narrow(result)

    return operation


for _name in ("add", "radd", "sub", "rsub", "mul", "neg", "and", "lshift", "rshift"):
    setattr(Narrow, f"__{_name}__", _checked(f"__{_name}__"))

corners = st.sampled_from([-3 * LIMIT, -LIMIT, 0, LIMIT, 3 * LIMIT])


@pytest.mark.slow
@given(
    frequency_hz=st.floats(0.1, 1e4 / 6) | st.sampled_from([0.1, 1e4 / 6]),
    sensitivity=st.sampled_from([0.01, 1, 300, 73e3, 1e9]),
    start=st.tuples(corners, corners),
    steps=st.lists(st.sampled_from([-(2**30), -1, 1, 2**30]), min_size=1, max_size=40),
)
def test_no_steps_can_overflow_32_bits(frequency_hz, sensitivity, start, steps):
    (tone,) = resonators([frequency_hz], 1e-4, sensitivity)
    x, y = start
    for step in steps:
        move, x, y = excite(
            Narrow(0), Narrow(step), Narrow(x), Narrow(y), *map(Narrow, tone.excitation)
        )
        move, x, y = rotate(move, x, y, *map(Narrow, tone.rotation))
        assert max(abs(x), abs(y)) <= 3 * LIMIT
        assert 8 * abs(move) <= 2**29


def test_the_kernel_equals_the_reference_with_checks_scouting_and_the_bands_ends():
    controller = controller_with("50 Hz", "1 kHz", grid=Grid(1e9, 1.0, 10**6))
    bias = np.repeat([0.5, 0.95, 0.5, 0.05, 0.5], 400)
    ups = (np.random.default_rng(0).random(len(bias)) < bias).tolist()
    states = [controller.start(500_000) for _ in "ab"]
    python, compiled = controller.shots(states[0]), Controller.shots(controller, states[1])
    shots = [next(python)]
    assert shots[0] == next(compiled)
    for up in ups:
        outcome = shots[-1][1] ^ 1 ^ up
        shots.append(python.send(outcome))
        assert shots[-1] == compiled.send(outcome)
    python.close()
    played, _, estimate, check = np.array(shots).T
    assert (estimate.min(), estimate.max()) == (0, 10**6)
    assert check.any()
    assert (played != estimate)[check == 0].any()
    assert controller.persistent(states[0]) == controller.persistent(states[1])


@pytest.mark.parametrize("shots", [1, 37, 1234])
def test_a_pause_turns_the_tones_as_that_many_shots_would(shots):
    controller = controller_with("50 Hz", "1 kHz")
    start = controller.start(5 * 10**7)
    xy = [(50_000 << tone.rotation[-1], -30_000 << tone.rotation[-1]) for tone in controller.tones]
    state = controller.state(start.carrier, start.schedule, [*controller.registers, *xy[0], *xy[1]])
    state = controller.catch_up(state, 2.0)
    assert state.carrier == start.carrier
    assert controller.catch_up(state, 2.0) is state
    carrier = state.carrier
    for tone, (x, y) in zip(controller.tones, xy, strict=True):
        for _ in range(shots):
            carrier, x, y = rotate(carrier, x, y, *tone.rotation)
    assert controller.catch_up(state, 2.0 + shots * 1e-4).carrier == pytest.approx(carrier, abs=500)


@pytest.mark.slow
def test_a_tracker_comes_back_from_a_hold_in_phase(tmp_path):
    tone = {"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}
    config = {"controller": {"tones": ["50 Hz"]}, "sim": {"noise": [tone]}}
    with Tracker(config, seed=1, out=tmp_path) as tracker:
        tracker.retrack(30_000)
        tracker.backend.clock.idle(1.0075)
        tracker.run(500)
    run = load_run(tmp_path)[30_000:]
    assert np.abs(run.carrier_hz - run.larmor_hz).max() < 10e3


@pytest.mark.parametrize(
    ("tones", "message"),
    [
        (["2 kHz"], "2 kHz must be from .* to 1.66.* kHz"),
        (["0.01 Hz"], "must be from"),
        (["50 Hz", "50 Hz"], "listed twice"),
        ([f"{n} Hz" for n in range(1, 10)], "9 tones are too many"),
        ([50], "controller.tones"),
        ("50 Hz", "controller.tones"),
    ],
)
def test_bad_tones_are_refused(tones, message):
    with pytest.raises(InputError, match=message):
        load_config({"controller": {"tones": tones}})


def test_a_back_end_with_uneven_shots_is_refused():
    with pytest.raises(InputError, match=r"controller\.tones: .* evenly"):
        controller_with("50 Hz", evenly_spaced=False)
