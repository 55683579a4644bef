import numpy as np
import pytest

from atm_sim import SimulatedQubit, shared
from atm_sim.noise import CHUNK
from atm_tracker import InputError, load_config

WHITE = {"kind": "white", "asd": "100 Hz/rtHz"}
WALK = {"kind": "walk"}


def member(name, seed=1, rate="10 kHz", several=True, **sim):
    qubit = {"name": name, "one_of_several": several}
    return SimulatedQubit({"qubit": qubit, "loop": {"shot_rate": rate}, "sim": sim}, seed)


def offsets(qubit, first=0, size=40_000):
    return qubit.larmor.take(first, size) - 18e9


def test_own_noise_and_readout_chance_are_independent_and_the_weights_set_the_correlation():
    one, two, apart = (
        member(name, noise=[WHITE], shared={"noise": [WHITE], "weight": weight})
        for name, weight in (("Q1", 1), ("Q2", -3), ("Q3", 0))
    )
    found = np.corrcoef([offsets(one), offsets(two), offsets(apart)])
    assert found[0, 1:] == pytest.approx([-3 / np.sqrt(2 * 10), 0], abs=0.02)  # four sigma
    assert abs(np.corrcoef(one.chance.take(0, 40_000), two.chance.take(0, 40_000))[0, 1]) < 0.02


def test_a_lone_qubits_name_and_a_shared_entry_leave_its_own_noise_as_it_was():
    lone = member("donor", several=False, noise=[WALK], shared={"noise": [WALK], "weight": 0})
    assert np.array_equal(offsets(lone), offsets(SimulatedQubit({"sim": {"noise": [WALK]}}, 1)))


def test_each_entry_has_its_weight_and_the_seed_matters():
    first, second, both, other = (
        offsets(member("Q1", seed, shared={"noise": [WALK, WALK], "weight": weight}))
        for seed, weight in ((1, [1, 0]), (1, [0, 1]), (1, [2, -1]), (2, [1, 0]))
    )
    assert np.allclose(both, 2 * first - second, atol=1e-3)
    assert not np.allclose(first, second)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(("rate", "every", "other"), [("2 kHz", 1, 5), ("20 kHz", 2, 1)])
def test_qubits_at_different_rates_see_the_same_noise(rate, every, other):
    usual, unusual = (
        member(n, rate=r, shared={"noise": [WALK]}) for n, r in [("A", "10 kHz"), ("B", rate)]
    )
    expected = offsets(usual, size=40_000 * other)[::other]
    assert np.allclose(offsets(unusual, size=40_000 * every)[::every], expected, atol=1e-3)


def test_it_is_made_once_and_a_qubit_left_far_behind_still_gets_the_same(monkeypatch):
    made, source = [], shared.source
    monkeypatch.setattr(shared, "source", lambda *given: made.append(1) or source(*given))
    *abreast, behind = (member(f"Q{n}", 77, shared={"noise": [WALK]}) for n in range(5))
    seen = [[offsets(qubit, at * CHUNK, 3) for qubit in abreast] for at in range(40)]
    assert not np.ptp(seen, axis=1).any()
    assert len(made) == 1
    assert np.array_equal(offsets(behind, 2 * CHUNK, 3), seen[2][0])
    assert np.array_equal(offsets(behind, 39 * CHUNK, 3), seen[39][0])
    assert len(shared._makers) == 1  # it has rejoined the others


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"weight": [1, 2]},
            r"sim.shared.weight: \[1.0, 2.0\] must be one number, or one for each",
        ),
        ({"weight": "much"}, "sim.shared.weight: 'much' must be a plain number"),
        ({"rate": "1 MHz"}, "sim.shared.rate: 1 MHz must be at most 10 × shot_rate = 100 kHz"),
        ({"noise": [{"kind": "trace", "file": "a"}]}, r"sim.shared.noise\[0\]: a trace needs"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        load_config({"sim": {"shared": {"noise": [WALK]} | keys}})
