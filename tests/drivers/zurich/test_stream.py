"""The ring of user registers, between the real driver and the twin."""

import numpy as np
import pytest

from atm_drivers.twins.zurich import open_twin
from atm_drivers.zurich.mailbox import LAP, MAX_SHOTS, WRAP, Job
from atm_tracker import BackendError, InputError, Options
from atm_tracker.control.build import build_controller

pytestmark = pytest.mark.slow

AWG, PERIOD_S = "sgchannels/0/awg", 100e-6


class Rig:
    """A loaded back end, with every bit that the twin's qubit gave and every block returned."""

    def __init__(self, config):
        self.backend = backend = open_twin(config, Options(1))
        self.server, self.controller = backend.clock, build_controller(config, backend.grid)
        backend.load(self.controller)
        self.state = self.start = self.controller.start(backend.grid.to_carrier(18.0002e9))
        self.bits, self.times_s, self.blocks = [], [], []
        qubit = self.server.wiring.qubit
        shoot = qubit.shoot

        def noted(probe, carrier_hz, time_s):
            self.times_s.append(time_s)
            self.bits.append(shoot(probe, carrier_hz, time_s))
            return self.bits[-1]

        qubit.shoot = noted

    def step(self, shots=10**9):
        block, self.state = self.backend.run(self.controller, self.state, shots)
        self.blocks.append(block)
        return len(block)

    def play(self, shots):
        while shots:
            shots -= self.step(shots)

    def drain(self):
        if rest := self.backend.drain():
            self.blocks.append(rest[0])
            self.state = rest[1]

    def column(self, name):
        return np.concatenate([getattr(block, name) for block in self.blocks])

    def notes(self):
        return [note for block in self.blocks for note in block.notes]

    def has_every_shot(self):
        assert self.column("outcome").tolist() == self.bits
        trace = self.controller.trace(self.start, self.column("outcome"))
        assert np.array_equal(trace.played, self.column("carrier"))
        assert self.controller.persistent(trace.state) == self.controller.persistent(self.state)
        return True


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("shfsg", {"zurich__twin_round_trip": "10 ms", "controller__kind": "auto"}),
        ("shfqc", {"zurich__twin_round_trip": "10 ms", "zurich__readout": "qa"}),
        ("hdawg", {"zurich__twin_round_trip": "4 ms", "zurich__lead_in": "5 us"}),
        ("shfsg", {"zurich__twin_round_trip": "0 s"}),
    ],
)
def test_the_sequencer_never_pauses_and_every_outcome_arrives(shipped, name, overrides):
    rig = Rig(shipped(name, **overrides))
    rig.server.sleep_until(1.9)  # The inspection of the settings then falls into the run.
    rig.play(3000)
    assert len(rig.bits) == 3000
    assert rig.has_every_shot()
    for times_s in (rig.times_s, rig.column("time_s")):
        np.testing.assert_allclose(np.diff(times_s), PERIOD_S, rtol=1e-6)


def test_a_run_of_any_length_ends_by_itself_and_carries_the_state_across(shipped):
    rig = Rig(shipped(controller__kind="auto", loop__probes="paired", lock__check_every=20))
    for shots in (1, 2, 28, 29, 30, 376, 377, 378, 754):
        rig.play(shots)
        assert rig.server.values[f"{AWG}/enable"] == 0
    assert rig.has_every_shot()
    assert rig.column("check").any()
    with pytest.raises(InputError, match="has to be loaded"):
        rig.backend.run(build_controller(rig.backend.config, rig.backend.grid), rig.start, 1)


def test_a_stop_at_any_shot_around_a_laps_end_loses_nothing(shipped):
    rig = Rig(shipped(zurich__twin_round_trip="0 s", loop__shot_rate="100 Hz"))
    lengths = set()
    for shots in (27, 28, 29, 30, 375, 376, 377, 378):
        before = len(rig.bits)
        while len(rig.bits) < before + shots - 30 or len(rig.bits) == before:
            rig.step()
        while len(rig.bits) < before + shots - 1:
            rig.server.sleep_until(rig.server.now_s() + 0.002)
        rig.drain()
        lengths.add(len(rig.bits) - before)
    assert {29, 30, MAX_SHOTS, MAX_SHOTS + 1} <= lengths
    assert rig.has_every_shot()


@pytest.mark.parametrize(("stall_s", "pauses"), [(0.02, 0), (0.2, 1)])
def test_a_stalled_host_costs_a_pause_at_most(shipped, stall_s, pauses):
    rig = Rig(shipped())
    rig.server.stall(rig.server.now_s() + 0.05, stall_s)
    rig.play(2000)
    assert rig.has_every_shot()
    assert (np.diff(rig.times_s) > 1.5 * PERIOD_S).sum() == pauses
    assert sum("The sequencer paused" in note for note in rig.notes()) == pauses
    np.testing.assert_allclose(rig.column("time_s") + rig.backend.opened_s, rig.times_s, atol=1e-3)


def test_a_dead_host_leaves_the_instrument_quiet_with_nothing_overwritten(shipped):
    rig = Rig(shipped())
    read = rig.step() + rig.step()
    rig.server.disconnect()
    rig.server.sleep_until(rig.server.now_s() + 5)
    assert rig.server.values[f"{AWG}/enable"] == 0
    assert read + 300 < len(rig.bits) < read + 2 * MAX_SHOTS
    rig.server.connect()
    rig.drain()
    assert rig.has_every_shot()


def test_readings_that_mix_before_and_after_a_write_do_no_harm(shipped):
    rig = Rig(shipped(controller__kind="binary-search"))
    rig.server.read_skew_s = 270e-6
    for shots in (2500, 40, 41, 377):
        rig.play(shots)
    assert rig.has_every_shot()


def test_the_position_wraps_around(shipped):
    rig = Rig(shipped())
    before = Job(rig.backend._program.shot, rig.controller, rig.start, 1)
    before._lap, rig.backend._job = WRAP // LAP - 6, before
    rig.play(1500)
    rig.play(100)
    assert rig.has_every_shot()
    assert not rig.notes()


def test_blocks_are_the_fallback(shipped):
    rig = Rig(shipped(zurich__stream=False))
    rig.backend.instrument.set_register = None  # No register is written while it plays.
    assert [rig.step() for _ in range(3)] == [MAX_SHOTS] * 3
    assert rig.backend.drain() is None
    assert rig.has_every_shot()
    assert not rig.notes()


@pytest.mark.parametrize("error", [-2e-3, 2e-3])
def test_time_stamps_follow_a_clock_that_drifts(shipped, error):
    rig = Rig(shipped(loop__shot_rate="200 Hz"))
    rig.server.firmware.playback.clock_error = error
    rig.play(4000)
    time_s = rig.column("time_s") + rig.backend.opened_s
    true_s = time_s[0] + np.arange(4000) * 5e-3 / (1 + error)
    assert np.diff(time_s).min() > 0.7 * 5e-3
    assert abs(time_s[-1] - true_s[-1]) < 15e-3  # Counting periods would be 40 ms off.


def test_a_slow_shot_rate_keeps_each_call_short(shipped):
    rig = Rig(shipped(loop__shot_rate="3 Hz"))
    began_s = rig.server.now_s()
    assert rig.step() == 0
    assert rig.server.now_s() - began_s < 0.3
    rig.server.sleep_until(began_s + 2)
    rig.drain()
    assert rig.server.now_s() - began_s < 3
    assert len(rig.bits) >= 5
    assert rig.has_every_shot()


def spoil(rig, register, change):
    read = rig.server._read
    rig.server._read = lambda path: (
        change(read(path)) if path.endswith(f"userregs/{register}") else read(path)
    )


@pytest.mark.parametrize("shots", [200, 10**9])
@pytest.mark.parametrize(
    ("register", "change", "reason"),
    [
        (5, lambda word: word ^ 4, "checksum"),
        (1, lambda word: word ^ 4, "checksum"),
        (5, lambda word: 0, "missing"),
        (0, lambda word: word ^ 2**20, "overwritten|missing"),
    ],
)
def test_a_damaged_register_is_a_fault_before_its_shots_are_returned(
    shipped, shots, register, change, reason
):
    rig = Rig(shipped())
    spoil(rig, register, change)
    with pytest.raises(BackendError, match=reason):
        rig.step(shots)
    assert rig.server.values[f"{AWG}/enable"] == 0


def test_a_job_that_never_arrived_plays_nothing_and_does_not_pass_for_the_last(shipped):
    rig = Rig(shipped())
    rig.play(40)
    rig.backend.instrument.prepare = lambda registers, shots: None
    with pytest.raises(BackendError, match="a block of 40 shots is missing"):
        rig.step(40)
    assert len(rig.bits) == 40


def test_a_sequencer_that_someone_stopped_is_a_fault(shipped):
    rig = Rig(shipped())
    rig.step()
    rig.server.set(f"/dev1234/{AWG}/enable", 0)
    with pytest.raises(BackendError, match=r"stopped after \d+ shots, with no receipt.* is idle"):
        rig.step()


def test_a_block_that_takes_too_long_is_reported_once(shipped):
    rig = Rig(shipped())
    playback = rig.server.firmware.playback
    start = playback.start
    playback.start = lambda time_s: start(time_s + 0.03)
    rig.play(40)
    rig.play(40)
    assert sum("late" in note for note in rig.notes()) == 1


@pytest.mark.parametrize("shots", [100, 10**9])
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda bits: np.roll(bits, 1), "differ from the QA channel's own"),
        (lambda bits: bits[:-1], "missed readouts"),
    ],
)
def test_the_qa_channels_log_exposes_a_stale_feedback_bit(shipped, shots, change, reason):
    rig = Rig(shipped("shfqc", zurich__readout="qa"))
    read = rig.server._read
    rig.server._read = lambda path: change(read(path)) if path.endswith("0/wave") else read(path)
    with pytest.raises(BackendError, match=reason):
        rig.step(shots)
