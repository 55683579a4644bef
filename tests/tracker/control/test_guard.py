"""A rule that passes the rehearsal, and goes wrong at its 700th call."""

import sys

import numpy as np
import pytest

from atm_drivers.sequencer.check import trials
from atm_drivers.sequencer.shot import lower_shot
from atm_sim.backend import CompiledSimulator, SteppedSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import Grid, InputError, Options, Rule, load_config, track
from atm_tracker.base.errors import RuleError
from atm_tracker.control import guard
from atm_tracker.control.build import build_controller

CONFIG = load_config({"lock": {"check_every": 0}})


def divides(up, count):
    return (3000 if up else -3000) // (1 if count < 699 else 0), count + 1


def shifts(up, count):
    return (3000 if up else -3000) >> min(698 - count, 0), count + 1


def spin(size):
    while size != -1:
        size = (size + 2) & 1023
    return size


def hangs(up, count):
    return (3000 if up else -3000) if count < 699 else spin(count), count + 1


def sums(up, count):
    step = 0
    for part in range(4):
        step += 200 << part
    return step if up else -step, count


def forgets(up, count):
    if count < 699:
        return 3000 if up else -3000, count + 1


def loaded(kind, function):
    backend = kind(CONFIG, Options(), SimulatedQubit(CONFIG, 1))
    controller = build_controller(CONFIG, backend.grid, Rule(function, registers={"count": 0}))
    backend.load(controller)
    return backend, controller, controller.start(backend.grid.to_carrier(18e9))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CompiledSimulator, SteppedSimulator])
@pytest.mark.parametrize(
    ("function", "cause"),
    [(divides, ZeroDivisionError), (shifts, ValueError), (hangs, TimeoutError)],
)
def test_the_good_shots_are_kept_and_then_the_rule_is_blamed(kind, function, cause, capfd):
    backend, controller, state = loaded(kind, function)
    block, state = backend.run(controller, state, 1000)
    assert len(block) == 699
    text = rf"rule: {function.__name__}\([01], 699\) raised {cause.__name__}"
    with pytest.raises(RuleError, match=text) as raised:
        backend.run(controller, state, 1000)
    assert type(raised.value.__cause__) is cause
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_a_run_ends_with_the_rules_error():
    with pytest.raises(RuleError, match="ZeroDivisionError"):
        track({}, shots=5000, seed=1, rule=Rule(divides, registers={"count": 0}))


def test_the_replay_blames_a_rule_that_returns_nothing():
    _, controller, state = loaded(SteppedSimulator, forgets)
    with pytest.raises(RuleError, match=r"forgets\([01], 699\) returned None"):
        controller.trace(state, np.zeros(1000, np.uint8))


@pytest.mark.slow
def test_a_loop_that_ends_gives_the_same_shots_compiled_and_leaves_a_debugger_in_place():
    debugger, carriers = sys.gettrace(), []
    for kind in (CompiledSimulator, SteppedSimulator):
        backend, controller, state = loaded(kind, sums)
        carriers.append(backend.run(controller, state, 200)[0].carrier)
    assert np.array_equal(*carriers)
    assert set(np.diff(carriers[0])) == {-3000, 3000}
    assert sys.gettrace() is debugger


@pytest.mark.slow
def test_a_rule_that_hangs_at_once_is_refused():
    with pytest.raises(InputError, match=f"not returned after {guard.MAX_LINES:,} lines"):
        track({}, shots=10, rule=Rule(hangs, registers={"count": 699}))


def test_the_check_before_an_upload_blames_the_rule_and_not_the_compiler():
    rule = Rule(shifts, registers={"count": 100})
    shot = lower_shot(build_controller(CONFIG, Grid(1e9, 1.0, 10**6), rule))
    with pytest.raises(InputError, match=r"shifts\(.*ValueError.* not uploaded") as raised:
        for trial in trials(shot):
            for _ in range(trial.shots):
                trial.answer(*trial.expected)
    assert type(raised.value.__cause__) is ValueError
