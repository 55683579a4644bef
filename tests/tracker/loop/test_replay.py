import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_tracker import InputError, load_config, load_run, replay
from atm_tracker.control.build import build_controller

WALK = {"kind": "walk", "step": "1 kHz"}


def own_program(sim, shots=3000):
    """Track as a user's sequencer would: from the first state on, with no host in the loop."""
    config = load_config({"sim": sim})
    qubit, grid = SimulatedQubit(config, seed=1), config.grid()
    controller = build_controller(config, grid)
    steps, rows = controller.shots(controller.start(grid.to_carrier(18e9))), []
    played, probe, carrier, _ = next(steps)
    for _ in range(shots):
        outcome = qubit.play(controller.probes[probe], grid.to_hz(played))
        rows.append((outcome, grid.to_hz(carrier), grid.to_hz(played), qubit.frequency_hz))
        played, probe, carrier, _ = steps.send(outcome)
    return config, *np.array(rows).T


@pytest.fixture(scope="module")
def saved():
    return own_program({"noise": [WALK]})


@pytest.mark.slow
def test_saved_bits_become_an_ordinary_run(saved, tmp_path):
    config, outcomes, carrier_hz, played_hz, larmor_hz = saved
    time_s = np.cumsum(np.random.default_rng(0).uniform(4e-4, 6e-4, len(outcomes)))
    run = replay(config, outcomes.astype(bool), time_s, carrier_hz=carrier_hz, out=tmp_path / "out")
    assert np.array_equal(run.carrier_hz, carrier_hz)
    assert np.array_equal(run.played_hz, played_hz)
    assert run.time_s == pytest.approx(time_s, abs=1e-6)
    assert run.locked[300:].all()
    assert np.std(run.carrier_hz - larmor_hz) < 12e3
    assert np.array_equal(load_run(tmp_path / "out").confirmed, run.confirmed)
    assert replay(config, outcomes.tolist(), carrier_hz=played_hz).time_s[-1] == pytest.approx(
        0.2999
    )


@pytest.mark.parametrize("at", [10, 1500, 2998])
@pytest.mark.parametrize("doubled", [False, True])
def test_a_dropped_or_doubled_bit_is_caught_by_the_carriers(saved, at, doubled):
    config, outcomes, carrier_hz, *_ = saved
    spoiled = np.insert(outcomes, at, outcomes[at]) if doubled else np.delete(outcomes, at)
    with pytest.raises(InputError, match="dropped"):
        replay(config, spoiled, carrier_hz=carrier_hz)
    if at < 2900:
        with pytest.raises(InputError, match=rf"carrier_hz\[{at // 10}\d\]"):
            replay(config, spoiled[:2990], carrier_hz=carrier_hz[:2990])


@pytest.mark.slow
@pytest.mark.parametrize(
    "sim",
    [
        {"noise": [{"kind": "step", "amplitude": "3 MHz", "time": "0.1 s"}]},
        {"readout": [{"kind": "dead", "time": "0.1 s"}]},
    ],
)
def test_a_loss_in_a_users_program_is_announced_and_its_last_shots_are_not_confirmed(sim):
    config, outcomes, *_ = own_program(sim)
    run = replay(config, outcomes)
    assert run.locked[999]
    assert not run.locked[2000:].any()
    assert not run.confirmed[1000:].any()
    assert run.summary().losses == 1


@pytest.mark.slow
def test_a_wrong_sign_in_a_users_program_never_locks():
    config, outcomes, *_ = own_program({"swapped_sideband": True})
    assert not replay(config, outcomes).locked.any()


@pytest.mark.parametrize(
    ("outcomes", "time_s", "message"),
    [
        ([0, 1, 2], None, r"outcomes\[2\]: 2 must be 0 or 1"),
        ([0, np.nan], None, r"outcomes\[1\]: nan"),
        ([], None, "0 entries"),
        (["0", "1"], None, "real numbers"),
        ([[0, 1], [1]], None, "real numbers"),
        ([[0, 1], [1, 0]], None, r"shape is \(2, 2\)"),
        ([0, 1], [0], "time_s: it has 1 entries"),
        ([0, 1, 0], [0, 2, 1], r"time_s\[2\]: 1 must be after 2"),
    ],
)
def test_bad_input_is_named(outcomes, time_s, message):
    with pytest.raises(InputError, match=message):
        replay({}, outcomes, time_s)
