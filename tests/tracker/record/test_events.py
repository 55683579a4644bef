"""Any value is stored or refused at the call, and one bad line spoils nothing else."""

import datetime
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_tracker import InputError, Tracker, load_run, track

ODD = [np.float64(1.5), np.int64(3), np.bool_(True), np.arange(3), np.complex64(1), 1j, 10**5000]
ODD += [KeyError("k"), Path("a"), b"\xff", object(), datetime.date(2026, 1, 1), "\udc80", {1}]
ODD += [np.datetime64("2026"), np.longdouble(1), np.array([None, {}]), type, range(3)]
leaves = st.integers(0, len(ODD) - 1).map(lambda index: [ODD[index]]).map(lambda one: one[0])
leaves |= st.none() | st.floats() | st.integers() | st.text(st.characters())
keys = st.text(st.characters(), max_size=3) | st.integers() | st.none() | st.tuples(st.floats())
values = st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(keys, inner))


@pytest.mark.slow
def test_whatever_is_logged_is_either_refused_or_read_back(tmp_path):
    stored = []
    with Tracker(out=tmp_path, seed=1) as tracker:

        @given(st.data())
        def log(data):
            kind = data.draw(st.sampled_from(["note", "lock", "gap", "command", 7, "\udc80"]))
            with suppress(InputError):
                tracker.log(kind, data.draw(values), value=data.draw(values), mine=len(stored))
                stored.append(len(stored))

        log()
        tracker.run(2000)
    run = load_run(tmp_path)
    assert [event.data["mine"] for event in run.events if "mine" in event.data] == stored
    assert len(stored) > 10 and run.summary().lock_time_s


def test_numpy_values_and_exceptions_are_stored_as_plain_ones(tmp_path):
    with Tracker(out=tmp_path, seed=1) as tracker:
        tracker.set_carrier(np.float64(18e9))
        tracker.log("note", KeyError("gate"), depth=np.int64(4), angles=np.ones(2), at="\udc80")
        tracker.log("note", 42)
    first, second, third = (event for event in load_run(tmp_path).events if event.kind != "lock")
    assert (first.data["carrier_hz"], third.message) == (18e9, "42")
    assert second.message == "KeyError: 'gate'"
    assert second.data == {"depth": 4, "angles": [1.0, 1.0], "at": "\\udc80"}


def circle():
    (loop := []).append(loop)
    return loop


@pytest.mark.parametrize(
    ("kind", "value", "said"),
    [
        ("lock", 1, "kind: 'lock'"),
        ("note", object(), "value: .* type object"),
        ("note", circle(), "value.* deep"),
        ("note", np.zeros(10**7), "value: .* 100,000"),
    ],
)
def test_what_cannot_be_stored_is_refused_by_name(kind, value, said):
    with Tracker(seed=1) as tracker, pytest.raises(InputError, match=said):
        tracker.log(kind, "text", value=value)


@pytest.mark.parametrize(
    "line",
    [
        b'{"kind":"note","shot":5,"time_s":null,"unix_time_s":1.0,"message":42,"data":{}}',
        b'{"kind":"lock","shot":5,"time_s":0.0,"unix_time_s":1.0,"message":"mine","data":{}}',
        b"\x00\xff[",
        b"[" * 100_000,
    ],
    ids=range(4),
)
def test_a_bad_line_is_shown_and_the_rest_is_read(tmp_path, line):
    whole = track(shots=2000, seed=1, out=tmp_path)
    first, *rest = (tmp_path / "events.jsonl").read_bytes().split(b"\n")
    (tmp_path / "events.jsonl").write_bytes(b"\n".join([first, line, *rest]))
    run = load_run(tmp_path)
    assert run.events[:1] + run.events[2:] == whole.events
    assert isinstance(run.events[1].message, str) and run.summary() == whole.summary()


@pytest.mark.parametrize("step_s", [8 * 3600, -3600])
def test_a_step_of_the_wall_clock_is_an_event_and_times_are_right_on_both_sides(
    tmp_path, monkeypatch, step_s
):
    wall, began_s = time.time, time.time()
    with Tracker({}, out=tmp_path, seed=1, real_time=True) as tracker:
        tracker.run(500)
        monkeypatch.setattr(time, "time", lambda: wall() + step_s)
        tracker.run(500)
    run, ended_s = load_run(tmp_path), wall()
    (event,) = (event for event in run.events if event.kind == "warning")
    assert (event.shot, event.data["clock_step_s"]) == (500, pytest.approx(step_s, abs=1))
    as_before_s = run.unix_time_s - step_s * (run.shot >= 500)
    assert began_s - 1 < as_before_s.min() and as_before_s.max() < ended_s + 1
