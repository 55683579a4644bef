"""Time between the shots, which a user's program tells."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim import SimulatedQubit
from atm_tracker import Grid, InputError, Rule, load_config, replay
from atm_tracker.control.build import build_controller
from atm_tracker.control.shot import MAX_TOLD, tell

GRID, PERIOD_S = Grid(1e9, 1.0, 10**8), 1e-4
INT32 = st.integers(-(2**31), 2**31 - 1)


def mine(up):
    return (3000 if up else -3000,)


def swinging(tone_hz, amplitude_hz):
    """A controller, and a state whose tone is at its crest, about the middle of the band."""
    config = load_config({"controller": {"tones": [f"{tone_hz} Hz"]}})
    controller = build_controller(config, GRID, Rule(mine))
    start, fraction = controller.start(0), controller.tones[0].rotation[-1]
    # The shears keep x half a period behind y.
    x, y = (
        round(amplitude_hz * 2**fraction * part) for part in (np.sin(np.pi * tone_hz * PERIOD_S), 1)
    )
    return controller, controller.state(GRID.top // 2 + amplitude_hz, start.schedule, [x, y])


@pytest.mark.slow
@given(told=INT32, pending=st.integers(-1, MAX_TOLD))
def test_told_time_adds_up_and_an_impossible_one_is_never_forgotten(told, pending):
    possible = 0 <= told <= MAX_TOLD and pending >= 0
    assert tell(told, pending) == (told + pending if possible else -1,)
    assert tell(told, pending)[0] < 2**31


@pytest.mark.parametrize("tone_hz", [12, 50, 1000])
def test_in_idle_periods_the_carrier_follows_the_cosine(tone_hz):
    controller, state = swinging(tone_hz, 40_000)
    for periods in (0, 1, 7, 50, 333):
        moved_hz = controller.after_idle(state, periods).carrier - GRID.top // 2
        angle = 2 * np.pi * tone_hz * periods * PERIOD_S
        # Factors of 12 bits set the frequency to within 5e-5. The bits that they drop are 128 Hz.
        assert moved_hz == pytest.approx(40e3 * np.cos(angle), abs=256 + 40e3 * angle * 5e-5)


@pytest.mark.slow
def test_the_amplitude_outlasts_a_minute_without_a_shot():
    tones = {"controller": {"gain": "1 Hz", "tones": ["50 Hz"]}, "lock": {"check_every": 0}}
    controller = build_controller(load_config(tones), GRID)
    y = 40_000 << controller.tones[0].rotation[-1]
    state = controller.state(GRID.top // 2, controller.start(0).schedule, [0, y])
    idle = np.r_[600_000, np.zeros(200, int)]
    estimate = controller.trace(state, np.zeros(201, np.uint8), idle).estimate
    assert np.ptp(estimate) / 2 == pytest.approx(40e3, rel=0.01)


@pytest.mark.parametrize("rule", [None, Rule(mine)], ids=["compiled", "in Python"])
@pytest.mark.parametrize("carrier", [0, GRID.top // 2, GRID.top])
def test_the_replay_equals_the_shot_as_it_is_written(rule, carrier):
    config = load_config({"controller": {"tones": ["50 Hz", "800 Hz"]}})
    controller, chance = build_controller(config, GRID, rule), np.random.default_rng(0)
    outcome = chance.integers(0, 2, 400).astype(np.uint8)
    idle = chance.integers(0, 40, 400) * chance.integers(0, 2, 400)
    start = controller.start(carrier)
    start.head["time_s"] = 0
    state, rows = start, []
    for bit, periods in zip(outcome.tolist(), idle.tolist(), strict=True):
        state = controller.after_idle(state, periods)
        with closing(controller.shots(state)) as shots:
            rows.append(next(shots))
            shots.send(bit)
    trace = controller.trace(start, outcome, idle)
    assert np.array_equal(np.transpose(trace[:4]), rows)
    assert np.array_equal(trace.state.private, state.private)
    assert trace.state.head["time_s"] == pytest.approx((400 + idle.sum()) * PERIOD_S)
    plain = controller.trace(start, outcome)
    assert not np.array_equal(trace.played, plain.played)
    assert np.array_equal(controller.trace(start, outcome, 0 * idle)[:4], plain[:4])


@pytest.fixture(scope="module")
def saved():
    noise = [{"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}]
    config = load_config({"controller": {"tones": ["50 Hz"]}, "sim": {"noise": noise}})
    qubit, grid = SimulatedQubit(config, seed=1), config.grid()
    controller, idle = (
        build_controller(config, grid),
        np.random.default_rng(0).integers(0, 60, 2500),
    )
    shots = controller.shots(controller.start(grid.to_carrier(18e9)), iter(idle.tolist()))
    shot, rows = next(shots), []
    for time_s in (np.cumsum(idle + 1) - 1) * PERIOD_S:
        outcome = qubit.shoot(controller.probes[shot[1]], grid.to_hz(shot[0]), time_s)
        rows.append((outcome, grid.to_hz(shot[2]), qubit.last_larmor_hz, time_s))
        shot = shots.send(outcome)
    return config, idle, *np.array(rows).T


@pytest.mark.slow
def test_saved_idle_periods_give_back_the_carriers_and_the_times(saved):
    config, idle, outcomes, carrier_hz, larmor_hz, time_s = saved
    run = replay(config, outcomes, carrier_hz=carrier_hz, idle_periods=idle)
    assert np.array_equal(run.carrier_hz, carrier_hz)
    assert run.time_s == pytest.approx(time_s, abs=1e-6)
    assert np.std((run.carrier_hz - larmor_hz)[1500:]) < 10e3
    with pytest.raises(InputError, match="the outcomes lead to"):
        replay(config, outcomes, carrier_hz=carrier_hz)


@pytest.mark.parametrize(
    ("idle", "words"),
    [
        ([0, -1, -1], r"idle_periods\[1\]: -1 .* negative or too long"),
        ([0, 0.5, 1], r"idle_periods\[1\]: 0.5 must be a whole number"),
        ([0, 1], "it has 2 entries, and outcomes has 3"),
        ([0, 1, 1e30], "their sum"),
    ],
)
def test_impossible_idle_periods_are_refused(idle, words):
    with pytest.raises(InputError, match=words):
        replay({}, [0, 1, 0], idle_periods=idle)
