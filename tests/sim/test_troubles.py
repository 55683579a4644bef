import numpy as np
import pytest
from scipy.signal import hilbert

from atm_sim.backend import CompiledSimulator, SteppedSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import AtmPulse, InputError, Options, load_config
from atm_tracker.control.build import build_dwell

PULSE = AtmPulse()
HISTORY = [
    {"kind": "dead", "time": "1 s", "fade": "2 s", "ones": 0.4},
    {"kind": "recovered", "time": "4 s"},
    {"kind": "degraded", "time": "5 s", "false_up": 0.3, "false_down": 0.4},
]


def qubit(seed=0, **sim):
    return SimulatedQubit(load_config({"sim": sim}), seed)


def test_the_readout_fades_dies_and_recovers_at_its_times():
    spin = qubit(false_up=0.1, false_down=0.2, readout=HISTORY)
    expected = {0: (0.1, 0.8), 1: (0.1, 0.8), 2: (0.25, 0.6), 3.9999: (0.4, 0.4), 4: (0.1, 0.8)}
    expected |= {5: (0.3, 0.6), 1e6: (0.3, 0.6)}
    for time_s, levels in expected.items():
        assert (spin.reads_one(0, time_s), spin.reads_one(1, time_s)) == pytest.approx(levels)
    at_once = spin.readout.levels(np.array(list(expected)))
    assert np.allclose(np.transpose(at_once), list(expected.values()))


def test_a_shot_meets_the_readout_of_its_time():
    dead = [{"kind": "dead", "time": "1 s", "ones": 0}]
    spin = qubit(false_down=0, readout=dead)
    assert [spin.shoot(PULSE, 18.0005e9, time_s) for time_s in (0.9999, 1.0)] == [1, 0]


def test_the_seed_draws_a_dead_readouts_share_of_ones():
    dead = [{"kind": "dead", "time": "0 s"}]
    shares = {qubit(seed, readout=dead).reads_one(flip) for seed in range(8) for flip in (0, 1)}
    assert len(shares) == 8
    assert 0.4 < min(shares) < max(shares) < 0.6


def test_overlapping_changes_are_refused():
    with pytest.raises(InputError, match=r"sim.readout\[1\].time: 2 s must be at least 3 s"):
        qubit(readout=[HISTORY[0], {"kind": "recovered", "time": "2 s"}])


def test_a_spin_that_starts_up_gives_the_other_answer():
    spin = qubit(false_up=0.02, false_down=0.3, init_error=0.1)
    assert spin.reads_one(0) == pytest.approx(0.9 * 0.02 + 0.1 * 0.7)
    assert spin.reads_one(1) == pytest.approx(0.9 * 0.7 + 0.1 * 0.02)


@pytest.mark.parametrize("mode", ["fast", "exact"])
def test_a_second_line_is_drawn_for_each_shot_and_holds_through_it(mode):
    spin = qubit(mode=mode, noise=[{"kind": "line", "offset": "300 kHz", "share": 0.25}])
    time_s = (np.arange(10_000)[:, None] + [0, 0.3, 0.95]) * 1e-4
    offset_hz = spin.larmor_hz(time_s.ravel()).reshape(-1, 3) - 18e9
    assert set(offset_hz.ravel()) == {0, 300e3}
    assert not np.ptp(offset_hz, axis=1).any()
    there = offset_hz[:, 0] > 0
    assert there.mean() == pytest.approx(0.25, abs=0.018)  # four sigma
    assert abs(np.corrcoef(there[1:], there[:-1])[0, 1]) < 0.04


@pytest.mark.slow
def test_a_tone_wanders_as_asked_and_its_harmonic_follows():
    tone = {"kind": "tone", "frequency": "500 Hz", "wander": "2 Hz", "wander_time": "0.1 s"}
    third = {"order": 3, "amplitude": "2 kHz", "phase_deg": 90}
    alone, both = (
        qubit(noise=[tone | {"harmonics": harmonics}]).larmor.take(0, 2**19) - 18e9
        for harmonics in ([], [third])
    )
    phase = np.unwrap(np.angle(1j * hilbert(alone)))[5000:-5000]
    assert np.abs((both - alone)[5000:-5000] - 2e3 * np.cos(3 * phase)).max() < 30
    off_hz = np.diff(phase[::50]) / (2 * np.pi * 5e-3) - 500
    assert off_hz.std() == pytest.approx(2, rel=0.13)  # 520 correlation times: four sigma
    assert np.corrcoef(off_hz[20:], off_hz[:-20])[0, 1] == pytest.approx(np.exp(-1), abs=0.14)


def test_the_compiled_loop_meets_the_troubles_as_single_shots_do():
    readout = [
        {"kind": "dead", "time": "20 ms", "fade": "30 ms"},
        {"kind": "recovered", "time": "80 ms"},
    ]
    sim = {"readout": readout, "init_error": 0.1, "noise": [{"kind": "line", "offset": "50 kHz"}]}
    config = load_config({"sim": sim | {"inverted_readout": True}})
    outcomes = []
    for kind in (CompiledSimulator, SteppedSimulator):
        backend = kind(config, Options(), SimulatedQubit(config, 3))
        backend.load(dwell := build_dwell(config, backend.grid))
        state = dwell.start(backend.grid.to_carrier(18.0003e9))
        outcomes.append([backend.run(dwell, state, 300)[0].outcome for _ in range(4)])
    assert np.array_equal(*outcomes)
    dead, recovered = np.split(np.ravel(outcomes[0])[500:], [300])
    assert abs(dead[::2].mean() - dead[1::2].mean()) < 0.23  # four sigma
    assert recovered[1::2].mean() - recovered[::2].mean() > 0.6
