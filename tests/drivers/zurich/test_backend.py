import numpy as np
import pytest
import zhinst.core

from atm_drivers.twins.zurich import open_twin
from atm_drivers.twins.zurich.backend import DryRun
from atm_drivers.twins.zurich.server import DataServer
from atm_tracker import InputError, Options
from atm_tracker.control.build import build_controller

AWG = "sgchannels/0/awg"


def server_with(config, values):
    server = DataServer(config, Options(1))
    server.values.update(values)
    return server


def users_program(server):
    elf, _ = zhinst.core.compile_seqc("playZero(32);", "SHFSG4")
    server.set(f"/dev1234/{AWG}/elf/data", elf)


def test_blocks_of_any_length_carry_the_state_across(shipped):
    config = shipped(controller__kind="auto", loop__probes="paired", zurich__twin_round_trip="0 s")
    backend = open_twin(config, Options(1))
    controller = build_controller(config, backend.grid)
    backend.load(controller)
    state = start = controller.start(backend.grid.to_carrier(18.0002e9))
    blocks = []
    for shots in (1, 2, 31, 32, 33, 415, 416, 1000):
        block, state = backend.run(controller, state, shots)
        assert len(block) == min(shots, 416)
        blocks.append(block)
    carrier, _, end = controller.replay(start, np.concatenate([b.outcome for b in blocks]))
    assert np.array_equal(carrier, np.concatenate([block.carrier for block in blocks]))
    assert np.array_equal(end.words, state.words)
    with pytest.raises(InputError, match="has to be loaded"):
        backend.run(build_controller(config, backend.grid), start, 1)


def spoil_once(tracker, spoil):
    """Pass the next block's result through `spoil`."""
    bench = tracker.server.bench

    def play(start_s):
        del bench.play
        result = bench.play(start_s)
        spoil(result.nodes)
        return result

    bench.play = play


def flip(register):
    return lambda nodes: nodes.update({(path := f"{AWG}/userregs/{register}"): nodes[path] ^ 4})


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(dict.clear, "is missing"), (flip(5), "the carrier is"), (flip(2), "checksum")],
)
def test_a_lost_or_damaged_block_is_a_fault_and_then_tracking_resumes(
    shipped, on_twin, spoil, reason
):
    tracker = on_twin(shipped())
    before = tracker.run(1000)
    spoil_once(tracker, spoil)
    assert tracker.step() == 0
    assert (tracker.status.state, tracker.status.shots) == ("fault", before.shots)
    assert reason in tracker.status.reason
    assert tracker.server.values[f"{AWG}/enable"] == 0
    assert tracker.run(1000).state == "locked"


def test_a_dropped_job_does_not_pass_for_the_block_before_it(shipped, on_twin, monkeypatch):
    tracker = on_twin(shipped())
    tracker.run(1000)
    tracker.step()
    monkeypatch.setattr(tracker.server, "_write", lambda path, value: None)
    assert tracker.step() == 0
    assert "a block of 416 shots is missing" in tracker.status.reason


def test_a_block_that_takes_too_long_is_reported_once(shipped, on_twin):
    tracker = on_twin(shipped())
    play = tracker.server.bench.play
    tracker.server.bench.play = lambda start_s: play(start_s + 0.03)
    tracker.run(100)
    assert len(tracker.seen.messages("late")) == 1


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda bits: np.roll(bits, 1), "differ from the QA channel's own"),
        (lambda bits: bits[:-1], "missed readouts"),
    ],
)
def test_the_qa_channels_log_exposes_a_stale_feedback_bit(shipped, on_twin, spoil, reason):
    tracker = on_twin(shipped("shfqc", zurich__readout="qa"))
    assert tracker.run(1000).state == "locked"
    log = "qachannels/0/readout/result/data/0/wave"
    spoil_once(tracker, lambda nodes: nodes.update({log: spoil(nodes[log])}))
    tracker.step()
    assert reason in tracker.status.reason


def test_a_hold_touches_nothing_and_an_unchanged_channel_is_not_uploaded_again(shipped, on_twin):
    tracker = on_twin(shipped())
    tracker.retrack(1000)
    tracker.written.clear()
    assert (tracker.step(), tracker.written) == (0, [])
    assert tracker.run(500).state == "locked"
    assert not [path for path in tracker.written if "elf" in path]


@pytest.mark.parametrize(
    ("use", "changed"),
    [
        (users_program, "sequencer/program"),
        (lambda server: server.set("/dev1234/synthesizers/0/centerfreq", 5e9), "centerfreq"),
    ],
)
def test_what_others_change_in_a_hold_is_put_back(shipped, on_twin, use, changed):
    tracker = on_twin(shipped())
    tracker.retrack(1000)
    use(tracker.server)
    assert tracker.run(500).state == "locked"
    assert changed in tracker.seen.messages("Set up anew")[0]
    assert not tracker.seen.messages("failed")


def test_new_settings_and_close_leave_a_held_channel_to_its_user(shipped, on_twin):
    tracker = on_twin(shipped())
    tracker.retrack(1000)
    users_program(tracker.server)
    tracker.written.clear()
    tracker.configure(gain="6 kHz")
    assert tracker.written == []
    assert tracker.run(500).gain_hz == pytest.approx(6e3, rel=1e-3)
    tracker.hold()
    tracker.written.clear()
    tracker.close()
    assert tracker.written == []


def test_a_setting_that_changes_under_a_running_tracker_is_a_fault(shipped, on_twin):
    tracker = on_twin(shipped())
    tracker.run(1000)
    tracker.server.set("/dev1234/sgchannels/0/output/range", 5)
    tracker.server.sleep_until(3.0)
    tracker.step()
    assert "output/range changed while the tracker ran" in tracker.status.reason
    assert tracker.run(1000).state == "locked"
    assert tracker.server.values["sgchannels/0/output/range"] == 0


def test_ctrl_c_in_a_block_stops_the_sequencer_and_close_switches_our_output_off(shipped, on_twin):
    config = shipped()
    tracker = on_twin(
        config, backend=DryRun(config, server_with(config, {"sgchannels/2/output/on": 1}))
    )

    def interrupt(time_s):
        assert tracker.server.values[f"{AWG}/enable"] == 1
        raise KeyboardInterrupt

    tracker.backend._sleep_until = interrupt
    with pytest.raises(KeyboardInterrupt):
        tracker.run(100)
    values = tracker.server.values
    assert (values[f"{AWG}/enable"], values["sgchannels/0/output/on"]) == (0, 1)
    tracker.close()
    assert (values["sgchannels/0/output/on"], values["sgchannels/2/output/on"]) == (0, 1)
