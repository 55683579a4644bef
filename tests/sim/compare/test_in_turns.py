import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim import SimulatedQubit
from atm_sim.compare import Schedule, compare_controllers
from atm_sim.compare.schedule import Turns, parse_schedule
from atm_sim.compare.turns import track_in_turns
from atm_tracker import InputError, Tracker, load_config, load_run, track

WALK = {"sim": {"noise": [{"kind": "walk", "step": "2 kHz"}]}}
CONFIG = load_config(WALK)


@pytest.mark.slow
@given(st.floats(-4.9, 0.5), st.floats(0, 2), st.floats(1e-3, 0.9))
def test_turns_keep_to_the_share_and_use_it_unless_they_are_long_enough(power, decades, share):
    block_s = (10 ** (power - decades), 10**power)
    turns = Schedule(block_s=block_s, share=share).turns(CONFIG)
    assert turns.share <= share * (1 + 1e-6)
    assert turns.share > share / 2 or turns.shots == 256
    assert parse_schedule(" to ".join(f"{end} s" for end in block_s), str(share)) == Schedule(
        block_s=block_s, share=share
    )


def test_the_gaps_of_a_range_have_its_mean():
    turns = Turns(5, 3, (1e-2, 1.0), 1e-4)
    assert turns.gap_s == pytest.approx(3 * 0.99 / math.log(100))
    gaps = turns.gaps(500, np.random.default_rng(0))
    assert gaps.mean() * 1e-4 == pytest.approx(turns.gap_s, rel=0.01)


@pytest.mark.slow
def test_the_turns_avoid_the_period_that_the_tracker_warns_of(repo, tmp_path):
    config = load_config(repo / "configs/tutorial.toml")

    def warned(shots, gap_s):
        qubit, out = SimulatedQubit(config, 1), tmp_path / f"{shots} {gap_s}"
        with Tracker(config, backend=qubit.backend(), out=out) as tracker:
            tracker.run(8000)
            for _ in range(100):
                tracker.retrack(shots)
                qubit.wait(gap_s)
        return any("keep time" in event.message for event in load_run(out).events)

    # The share allows for 7 shots, which would make a turn every 10 ms.
    turns = Schedule(block_s=9e-3, share=0.1).turns(config)
    assert warned(7, 9e-3)
    assert not warned(turns.shots, turns.gap_s)
    assert (turns.blocks, turns.shots) == (1, 7)
    assert "lengthen yours" in str(turns)


@pytest.mark.slow
def test_a_held_carrier_on_a_fast_walk_has_half_a_gaps_variance():
    config = load_config({"sim": {"noise": [{"kind": "walk", "step": "1 kHz"}]}})
    gaps = track_in_turns(config, Turns(60, 1, (1.0, 1.0), 1e-4), seed=1, count=300)
    assert np.sqrt(gaps.squares()) == pytest.approx([1e3 * math.sqrt(5000)] * 3, rel=0.12)


@pytest.mark.slow
def test_ramsey_with_our_forecast_sits_on_its_own_limit_and_beats_a_blunt_edge(cli):
    flags = ["--scenarios=slow-walk", "--share=1 %", "--block=9.9 ms", "--shots=1500", "--seeds=1"]
    done = cli("compare", *flags, "--controllers=auto,ramsey-adaptive", "--jobs=1", "--json")
    found = json.loads(done.out)["scenarios"]["slow-walk at 1 %"]["controllers"]
    auto_hz, ramsey_hz = (draws[0]["figures"]["rms_hz"] for draws in found.values())
    # At its best wait a shot takes contrast² / e of the variance, and a gap adds 25 kHz².
    limit_hz = 5e3 * math.sqrt(math.e / 0.93**2 - 0.5)
    assert limit_hz < ramsey_hz < 1.3 * limit_hz < auto_hz


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--share=ten"], "'ten' must look like \"10 %\""),
        (["--share=10"], "share: 10.0 must be from 0.0001 to 0.9"),
        (["--share=nan"], "share: nan must be"),
        (["--share=0.1,10 %"], "two schedules have the same"),
        (["--block=1 s to 1 ms"], "with the shorter first"),
        (["--block=5"], "--block: '5' has no unit"),
        (["--block=10 min"], "too long to simulate"),
        (["--block=1 ms", "--controllers=berritta"], "'berritta' is unknown"),
    ],
)
def test_a_bad_schedule_is_named(cli, flags, message):
    done = cli("compare", "--scenarios=walk", "--jobs=1", *flags)
    assert done.code == 2
    assert message in done.err


def test_a_recording_is_too_short_for_turns(tmp_path):
    track(WALK, shots=2000, seed=1, out=tmp_path)
    with pytest.raises(InputError, match="turns need far more noise"):
        compare_controllers(tmp_path, schedules=[Schedule()])
