import pytest

from atm_sim import SimulatedQubit
from atm_tracker import Tracker, load_run

CALM = {"controller": {"kind": "bayes"}, "sim": {"noise": [{"kind": "walk", "step": "0.2 kHz"}]}}


def single_shots(config, folder, pauses_s, first=10_000):
    qubit = SimulatedQubit(config, 1)
    with Tracker(config, backend=qubit.backend(), out=folder) as tracker:
        tracker.retrack(first)
        for pause_s in pauses_s:
            qubit.wait(pause_s)
            tracker.retrack(1)
    return load_run(folder)[first:]


@pytest.mark.slow
def test_it_plays_ramsey_probes_in_short_turns_but_not_after_one_long_pause(tmp_path):
    run = single_shots(CALM, tmp_path, [0.01] * 500 + [20] + [0.01] * 3)
    assert (run.probe[100:500] >= 2).mean() > 0.5
    assert run.locked[:500].all()
    assert (run.probe[500:] < 2).all()


@pytest.mark.slow
def test_a_jump_by_whole_fringes_between_short_turns_is_followed(tmp_path):
    jump = {"kind": "step", "amplitude": "400 kHz", "time": "4 s"}
    config = CALM | {"sim": {"noise": [*CALM["sim"]["noise"], jump]}}
    run = single_shots(config, tmp_path, [0.01] * 450)
    assert abs(run.carrier_hz - run.larmor_hz)[-50:].max() < 73e3


@pytest.mark.slow
def test_with_a_tone_it_trusts_no_fringe_across_pauses(tmp_path):
    line = {"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}
    config = CALM | {"sim": {"noise": [*CALM["sim"]["noise"], line]}}
    run = single_shots(config, tmp_path, [0.0108] * 200, first=30_000)
    assert (run.probe >= 2).mean() < 0.15
