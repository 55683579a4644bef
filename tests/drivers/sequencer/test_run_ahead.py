"""The shared back end, on a device that plays more than it is asked for."""

import numpy as np
import pytest

from atm_drivers.sequencer.run_ahead import RunAheadBackend
from atm_tracker import BackendError, InputError, load_config
from atm_tracker.base.grid import Grid
from atm_tracker.control.build import build_controller

CONFIG = load_config({}, {"controller.tones": ["50 Hz"], "lock.check_every": 5})
GRID = Grid.around(CONFIG.loop)


class Eager(RunAheadBackend):
    """Each fetch brings the next of `batches`, and a stop three shots more."""

    def __init__(self, batches, off_by=0):
        super().__init__()
        self.batches, self.off_by, self.bits = list(batches), off_by, []
        self.chance = np.random.default_rng(0)

    def load(self, controller):
        pass

    def _start(self, controller, state, shots):
        self.steps = controller.steps(state.copy())
        self.next = next(self.steps)

    def _fetch(self, shots):
        self.play(self.batches.pop(0))
        return bool(self.batches)

    def _stop(self):
        self.play(3)

    def play(self, shots):
        first, played = len(self.bits), []
        for bit in self.chance.integers(2, size=shots).tolist():
            played.append(self.next[0] + self.off_by)
            self.next, self.bits = self.steps.send(bit), [*self.bits, bit]
        self._arrived(self.bits[first:], 1.01e-4 * np.arange(first, first + shots), played=played)


@pytest.fixture(scope="module")
def controller():
    return build_controller(CONFIG, GRID)


def test_surplus_shots_wait_for_the_next_call_and_none_is_lost(controller):
    device, blocks = Eager([50, 0, 50, 50]), []
    state = start = controller.start(GRID.top // 2)
    for _ in range(4):
        block, state = device.run(controller, state, 30)
        blocks.append(block)
        so_far = controller.trace(start, np.concatenate([b.outcome for b in blocks]))
        assert controller.persistent(state) == controller.persistent(so_far.state)
    rest, state = device.drain()
    assert [*map(len, blocks), len(rest), device.starts] == [30, 20, 0, 30, 23, 1]
    assert np.concatenate([b.outcome for b in (*blocks, rest)]).tolist() == device.bits
    assert device.drain() is None


def test_a_pause_is_measured_from_the_last_time_stamp_and_not_by_counting_shots(controller):
    block, state = Eager([1000]).run(controller, controller.start(GRID.top // 2), 1000)
    assert controller.catch_up(state, block.time_s[-1] + 1e-4) is state


def test_another_state_starts_the_device_anew(controller):
    device = Eager([5, 5, 5])
    _, state = device.run(controller, controller.start(100_000), 99)
    block, _ = device.run(controller, state.copy(), 99)
    assert (device.starts, block.estimate[0]) == (2, state.carrier)


def test_a_followed_job_ends_once_and_takes_no_other_state(controller):
    device = Eager([8])
    device.steerable = False
    _, state = device.run(controller, controller.start(100_000), 5)
    assert not device.ended
    for shots in (3, 0):
        block, state = device.run(controller, state, 5)
        assert (len(block), device.ended, device.starts) == (shots, True, 1)
    with pytest.raises(InputError, match="only followed"):
        device.run(controller, state.copy(), 5)


def test_a_device_that_played_elsewhere_is_a_fault(controller):
    with pytest.raises(BackendError, match="shot 1 of 5: the carrier is 100001 on the sequencer"):
        Eager([5], off_by=1).run(controller, controller.start(100_000), 5)


def test_a_note_goes_out_once_even_if_no_shot_comes_with_it(controller):
    device = Eager([0, 0, 0])
    device._notes, device._stop = ("first",), lambda: None
    block, state = device.run(controller, controller.start(100_000), 5)
    assert (len(block), block.notes) == (0, ("first",))
    assert device.run(controller, state, 5)[0].notes == ()
    device._notes = ("second",)
    block, after = device.drain()
    assert (len(block), block.notes, after) == (0, ("second",), state)


def test_a_note_outlives_the_shots_that_a_new_state_drops(controller):
    device = Eager([5, 5, 5])
    _, state = device.run(controller, controller.start(100_000), 99)
    device._notes = ("kept",)
    assert device.run(controller, state.copy(), 99)[0].notes == ("kept",)
