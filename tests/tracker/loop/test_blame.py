"""A back end's blocks are checked, and each fault is laid at its own source."""

from dataclasses import replace

import numpy as np
import pytest

from atm_sim.entry import open_backend
from atm_tracker import (
    Backend,
    BackendError,
    Block,
    Options,
    Tracker,
    calibrate,
    load_config,
    load_run,
)
from atm_tracker.backends import received
from atm_tracker.lock.lock_test import LockTest

CONFIG = load_config({"backend": {"retries": 2, "retry_wait": "1 ms"}})


class Spoiled(Backend):
    """The simulator, whose blocks go through `spoil` after the first 2,000 shots."""

    def __init__(self, spoil, after=2000):
        self._sim, self._spoil, self._left = open_backend(CONFIG, Options(1)), spoil, after
        self.grid, self.reconnects = self._sim.grid, 0

    def load(self, controller):
        self._sim.load(controller)

    def run(self, controller, state, shots, watch=None):
        block, after = self._sim.run(controller, state, shots)
        self._left -= len(block)
        block = self._spoil(block) if self._left < 0 else block
        return block, after if len(block.outcome) else state

    def reconnect(self):
        self.reconnects += 1


@pytest.mark.parametrize(
    ("name", "spoil", "said"),
    [
        ("outcome", lambda bits: 2 * bits, r"outcome\[\d+\] is 2"),
        ("outcome", lambda bits: 256 * bits.astype(int), r"outcome\[\d+\] is 256"),
        ("outcome", lambda bits: bits / 2, r"outcome\[\d+\] is 0.5"),
        ("probe", lambda probes: probes + 7, r"probe\[0\] is"),
        ("carrier", lambda places: places[1:], "carrier has the shape"),
        ("carrier", lambda places: -places, r"carrier\[0\] is -"),
        ("estimate", lambda places: places + 2**30, r"estimate\[0\] is"),
        ("time_s", lambda times: times[1:], "time_s has the shape"),
        ("time_s", lambda times: times * np.nan, r"time_s\[0\] is nan"),
        ("time_s", lambda times: times - 5, r"time_s\[0\] is -"),
        ("time_s", lambda times: times[::-1], r"time_s\[1\] is"),
        ("larmor_hz", lambda truth: truth[1:], "larmor_hz has the shape"),
    ],
)
def test_a_bad_block_is_a_fault_and_is_not_recorded(tmp_path, name, spoil, said):
    backend = Spoiled(lambda block: replace(block, **{name: spoil(getattr(block, name))}))
    with Tracker(CONFIG, backend=backend, out=tmp_path) as tracker:
        with pytest.raises(BackendError, match=said):
            tracker.run(8000)
        assert tracker.status.state == "fault"
    run = load_run(tmp_path)
    assert (len(run), run.locked.sum()) == (tracker.status.shots, tracker.status.locked_shots)


def test_right_values_of_another_type_are_taken():
    def loose(block):
        return replace(block, outcome=block.outcome > 0, carrier=block.carrier.astype(int).tolist())

    with Tracker(CONFIG, backend=Spoiled(loose)) as tracker:
        assert tracker.run(4000).state == "locked"


def test_empty_blocks_have_a_deadline(monkeypatch):
    monkeypatch.setattr(received, "SILENCE_S", 0.01)
    with (
        Tracker(CONFIG, backend=Spoiled(lambda _: Block.empty())) as tracker,
        pytest.raises(BackendError, match=r"gave up after 2 retries.*no shot came for"),
    ):
        tracker.run(8000)
    with pytest.raises(BackendError, match="no shot came for"):
        calibrate(CONFIG, backend=Spoiled(lambda _: Block.empty(), after=0))


def test_a_back_ends_exception_keeps_its_type_and_is_the_cause():
    with (
        Tracker(CONFIG, backend=Spoiled(lambda _: {}[6])) as tracker,
        pytest.raises(BackendError, match="KeyError: 6") as failure,
    ):
        tracker.run(8000)
    assert isinstance(failure.value.__cause__, KeyError)


def test_a_fault_in_our_own_code_is_neither_retried_nor_shown_as_locked(monkeypatch):
    backend = Spoiled(lambda block: block)
    with Tracker(CONFIG, backend=backend) as tracker:
        assert tracker.run(2000).state == "locked"
        monkeypatch.setattr(LockTest, "judge", lambda *_: {}["score"])
        with pytest.raises(KeyError, match="score"):
            tracker.run(100)
        assert (tracker.status.state, backend.reconnects) == ("fault", 0)
        assert "KeyError" in tracker.status.reason and "back end" not in tracker.status.reason
