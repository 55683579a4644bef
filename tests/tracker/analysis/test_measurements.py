"""`Tracker.measurement` and `Run.measurements`."""

import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_tracker import InputError, Tracker, TrackerGroup, load_run


@pytest.fixture
def lab(turns, tmp_path):
    """A tracker in lock on the tutorial's device, its qubit, and a way to end with the table."""
    qubit = SimulatedQubit(turns.device, 1)
    with Tracker(turns.device, backend=qubit.backend(), out=tmp_path) as tracker:
        tracker.retrack(3000)

        def table():
            tracker.retrack(500)
            tracker.close()
            return load_run(tmp_path).measurements()

        yield tracker, qubit, table


def play(qubit, duration_s):
    """The times of the user's shots, and the Larmor frequency in them."""
    time_s = qubit.now_s + qubit.tick_s * np.arange(round(duration_s / qubit.tick_s))
    truth_hz = qubit.larmor_hz(time_s)
    qubit.wait(len(time_s) * qubit.tick_s)
    return time_s, truth_hz


@pytest.mark.slow
@pytest.mark.parametrize(("size", "least_kept"), [("300 kHz", 0.95), ("2 MHz", 0.9)])
def test_those_with_a_jump_are_dropped_and_the_others_kept(turns, size, least_kept):
    config = turns.with_noise(
        turns.device, {"kind": "telegraph", "amplitude": size, "rate": "0.2 Hz"}
    )
    made = turns.campaign(config, 50, np.random.default_rng(1).uniform(0.1, 0.4, 200), insist=True)
    table, moved = made.run.measurements(), made.jumps % 2 == 1
    keep = table["keep"]
    assert moved.sum() >= 6
    assert not keep[moved].any()
    assert keep[(made.jumps == 0) & made.locked].mean() > least_kept
    assert (keep == (table["reason"] == "")).all()
    error_hz = table["detuning_hz"] - made.detuning_hz
    assert 0.89 < turns.covered(error_hz[keep], table["detuning_sigma_hz"][keep]).mean() < 0.995
    assert table["number"].tolist() == list(range(200))


@pytest.mark.slow
def test_none_is_kept_once_the_readout_is_dead(turns, tmp_path):
    qubit = SimulatedQubit(turns.device, 1)
    with Tracker(turns.device, backend=qubit.backend(), out=tmp_path) as tracker:
        tracker.retrack(3000)
        for number in range(100):
            with tracker.measurement("rb"):
                qubit.wait(0.0313)
            if number == 60:
                qubit.readout.levels = lambda at_s: (np.full(len(at_s), 0.5),) * 2
            tracker.retrack(50)
    table = load_run(tmp_path).measurements()
    assert table["keep"][:40].all()
    assert not table["keep"][60:].any()
    assert table["reason"][60] == "the lock was lost"
    assert np.isnan(table["detuning_hz"][60:]).all()


@pytest.mark.slow
def test_the_detuning_is_from_the_frequency_that_was_used(lab):
    (tracker, qubit, table), offs_hz = lab, []
    for way in ["held", "given", "forecast", "turns"] * 5:
        held_hz, forecast = tracker.retrack(50).carrier_hz, tracker.forecast()
        said = {"given": {"frequency_hz": held_hz + 1e5}, "forecast": {"forecast": forecast}}
        with tracker.measurement(way, **said.get(way, {})):
            time_s, truth_hz = play(qubit, 0.033)
            used = {"given": held_hz + 1e5, "forecast": forecast.frequency_at(time_s)[0]}
            off_hz = truth_hz - used.get(way, held_hz)
            if way == "turns":
                held_hz = tracker.retrack(50).carrier_hz
                off_hz = np.append(off_hz, play(qubit, 0.021)[1] - held_hz)
        offs_hz.append((off_hz.mean(), np.sqrt(np.mean(off_hz**2))))
    found, (mean_hz, rms_hz) = table(), np.transpose(offs_hz)
    assert found["keep"].all()
    assert (np.abs(found["detuning_hz"] - mean_hz) < 3.5 * found["detuning_sigma_hz"]).all()
    assert found["detuning_sigma_hz"].max() < 5e3
    assert found["rms_detuning_hz"] == pytest.approx(rms_hz, abs=9e3)
    assert found["rms_detuning_hz"][found["label"] == "forecast"].max() < 16e3


@pytest.mark.slow
def test_the_table_is_ready_for_pandas_with_nested_and_failed_ones(lab):
    pandas = pytest.importorskip("pandas")
    (tracker, qubit, table), depths = lab, [1, 2]
    tracker.log("measurement", "no stretch", start_s="soon")
    start_s = qubit.now_s
    with tracker.measurement("sweep", depths=depths):
        depths.append(3)
        with tracker.measurement("rb", depth=np.int64(64)):
            qubit.wait(0.01)
        with pytest.raises(KeyError), tracker.measurement("rb", depth=128):
            raise KeyError
    frame = pandas.DataFrame(table())
    assert frame.label.tolist() == ["rb", "sweep", "rb"]
    assert frame.depth.tolist()[::2] == [64, 128]
    assert frame.depths.tolist() == [None, [1, 2], None]
    assert frame.reason.tolist() == ["", "", "its body raised KeyError"]
    assert frame.detuning_hz[0] == pytest.approx(frame.detuning_hz[1])
    assert (frame.start_s[0], frame.stop_s[0]) == pytest.approx((start_s, start_s + 0.01), abs=2e-4)
    assert frame.stop_unix_s[0] - frame.start_unix_s[0] == pytest.approx(0.01, abs=2e-4)


@pytest.mark.parametrize(
    ("label", "values", "words"),
    [
        (7, {}, "label: 7 must be text"),
        ("rb", {"pulse": object()}, "pulse: this value of the type object cannot be stored"),
        ("rb", {"keep": True}, "keep: the table has a column of this name"),
        ("rb", {"frequency_hz": "18 GHz"}, "frequency_hz: '18 GHz' must be a finite number"),
        ("rb", {"forecast": 18e9}, "forecast: 18000000000.0 must be what"),
    ],
)
def test_what_cannot_be_stored_is_refused_at_the_call(label, values, words):
    with Tracker(seed=1) as tracker, pytest.raises(InputError, match=words):
        tracker.measurement(label, **values)


def test_each_member_of_a_group_has_its_own_and_none_is_kept_without_a_lock(repo, tmp_path):
    with TrackerGroup(repo / "configs/two-qubits.toml", out=tmp_path, seed=1) as group:
        with group["Q2"].measurement("early"):
            pass
        group["Q1"].retrack(10)
    with pytest.raises(InputError, match="the tracker is closed"), group["Q1"].measurement("late"):
        pass
    assert not len(load_run(tmp_path / "Q1").measurements()["keep"])
    table = load_run(tmp_path / "Q2").measurements()
    assert (table["label"].tolist(), table["keep"].tolist()) == (["early"], [False])
