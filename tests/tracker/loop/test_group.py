import re

import numpy as np
import pytest

from atm_tracker import (
    BackendError,
    InputError,
    Tracker,
    TrackerGroup,
    load_config,
    load_run,
    track,
)
from atm_tracker.lock.neighbours import alone


def several(*entries, **common):
    """Each entry is a carrier in MHz above 18 GHz, and dotted keys."""
    names = [f"Q{n}" for n in range(1, len(entries) + 1)]
    keys = {}
    for name, (above_mhz, own) in zip(names, entries, strict=True):
        own = {"loop.carrier": f"{18_000 + above_mhz} MHz"} | own
        keys |= {f"qubits.{name}.{key}": value for key, value in own.items()}
    return load_config(common | {"qubits": [{"name": name} for name in names]}, keys)


def jump(size, time="0.2 s"):
    return {"sim.noise": [{"kind": "step", "amplitude": size, "time": time}]}


def said(run, kind):
    return [event.message for event in run.events if event.kind == kind]


def test_each_qubit_plays_as_it_would_alone_even_while_another_searches(tmp_path):
    config = several((0, {"controller.kind": "auto"}), (120, jump("5 MHz")))
    runs = track(config, shots=40_000, seed=1, out=tmp_path / "run")
    for name, run in runs.items():
        assert run.info.qubit == name == load_run(tmp_path / "run" / name).info.qubit
        assert np.allclose(run.time_s, np.arange(40_000) * 1e-4, rtol=0, atol=1e-9)
        assert run.locked[-1]
        assert abs(run.carrier_hz[-1] - run.larmor_hz[-1]) < 100e3
    by_itself = track(config.qubits["Q1"], shots=40_000, seed=1)
    assert np.array_equal(runs["Q1"].outcome, by_itself.outcome)


def test_qubits_with_different_rates_end_at_the_same_time():
    runs = track(several((0, {}), (0, {"loop.shot_rate": "3 kHz"})), duration_s=4, seed=1)
    assert [len(run) for run in runs.values()] == [40_000, 12_000]
    assert np.allclose(np.diff(runs["Q2"].time_s), 1 / 3e3)


def test_qubits_on_one_sensor_take_turns_and_must_fit_into_the_period():
    sharing = {"qubit.sensor": "S"}
    config = several((0, sharing), (0, sharing), (0, {}))
    first, second, own = track(config, shots=500, seed=1).values()
    assert np.allclose(second.time_s - first.time_s, 50e-6)
    assert np.array_equal(own.time_s, first.time_s)
    with pytest.raises(InputError, match=r"Q1 and Q2: loop.shot_rate: .* at most"):
        TrackerGroup(config.replace({"loop.shot_rate": "25 kHz"}))


def test_a_held_qubit_stays_held_and_comes_back_on_the_common_clock():
    with TrackerGroup(several((0, {}), (120, {})), seed=1) as group:
        group.run(1000)
        group["Q1"].hold()
        status = group.run(2000)
        assert [(each.state, each.shots) for each in status.values()] == [
            ("held", 1000),
            ("locked", 3000),
        ]
        assert group["Q1"].retrack(500).time_s == pytest.approx(0.3499)
        assert group["Q2"].run(1).time_s == pytest.approx(0.35)
        assert all(each.last_shot_locked for each in group.retrack(500).values())


def test_the_others_finish_when_one_runs_out_of_retries(tmp_path):
    config = several((0, {}), (120, {}), backend={"retries": 1, "retry_wait": "10 ms"})
    with TrackerGroup(config, seed=1, out=tmp_path / "run") as group:
        group["Q1"].backend.run = lambda *_: 1 / 0
        with pytest.raises(BackendError, match=r"^Q1: .*gave up after 1"):
            group.run(5000)
    first, second = (load_run(tmp_path / "run" / name) for name in group)
    assert (first.info.status, second.info.status, len(second)) == ("failed", "finished", 5000)


def test_a_refused_qubit_is_named_and_leaves_no_record(tmp_path):
    config = several((0, {}), (120, {"lock.lines": ["1 GHz"]}))
    with pytest.raises(InputError, match=r"^Q2: lock.lines"):
        TrackerGroup(config, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.raises(InputError, match="TrackerGroup"):
        Tracker(config)


@pytest.mark.slow
@pytest.mark.parametrize("guarded", [True, False])
def test_a_search_does_not_lock_onto_the_neighbour_that_it_would_find(guarded):
    lost = jump("-30 MHz") | {"lock.lines": ["8 MHz"]}
    with TrackerGroup(several((0, lost), (8, {}), qubit={"line": "A"}), seed=1) as group:
        if not guarded:
            group["Q1"]._engine.supervisor.keep_within(lambda: (None, None))
        first, second = group.run(12_000).values()
    assert second.state == "locked"
    if guarded:
        assert first.state == "searching"
        assert re.search(r"above 18\.00[34]\d* GHz is left to Q2;", first.reason)
    else:
        assert first.state == "locked"
        assert abs(first.carrier_hz - second.carrier_hz) < 200e3


def test_a_search_still_finds_a_jump_towards_the_neighbour():
    config = several((0, jump("5 MHz")), (16, {}), qubit={"line": "A"})
    run = track(config, shots=8000, seed=1)["Q1"]
    assert run.locked[-1] and abs(run.carrier_hz[-1] - 18.005e9) < 100e3
    assert not said(run, "warning")


@pytest.mark.slow
@pytest.mark.parametrize("size", ["-6 MHz", "6 MHz"])
def test_after_a_common_jump_neither_takes_the_nearer_resonance_of_the_other(size):
    config = several((0, jump(size)), (8, jump(size)), qubit={"line": "A"})
    for run in track(config, shots=15_000, seed=1).values():
        later = run[3000:]
        assert later.locked[-1]
        assert abs(later.carrier_hz - later.larmor_hz)[later.locked].max() < 500e3


def test_two_that_drift_together_are_warned_of_once():
    drift = {"sim.noise": [{"kind": "tone", "amplitude": "4 MHz", "frequency": "0.025 Hz"}]}
    runs = track(several((0, drift), (6, {}), qubit={"line": "A"}), duration_s=8, seed=1)
    for run in runs.values():
        (warning,) = said(run, "warning")
        assert re.search(r"share a drive line and are 3\.9\d* MHz apart.* 4 MHz or more", warning)


def test_a_qubit_that_is_measured_alone_keeps_to_its_half_of_the_way():
    config = several((0, {}), (20, {}), (30, {}), qubit={"line": "A"})
    assert alone(config, "Q2").loop.band_hz == (18.010e9, 18.025e9)
    with pytest.raises(InputError, match="Q2 and Q3 share a drive line and are 1 MHz apart"):
        alone(config.replace({"qubits.Q3.loop.carrier": "18.021 GHz"}), "Q2")
