import pytest
import zhinst.core

from atm_drivers.twins.zurich.backend import backend_on
from atm_drivers.twins.zurich.server import DataServer
from atm_tracker import Options

pytestmark = pytest.mark.slow

AWG = "sgchannels/0/awg"


def server_with(config, values):
    server = DataServer(config, Options(1))
    server.values.update(values)
    return server


def users_program(server):
    elf, _ = zhinst.core.compile_seqc("playZero(32);", "SHFSG4")
    server.set(f"/dev1234/{AWG}/elf/data", elf)


def test_after_a_damaged_block_tracking_resumes(shipped, on_twin):
    tracker = on_twin(shipped())
    before, server = tracker.run(1000), tracker.server
    read = server._read
    server._read = lambda path: read(path) + 4 if path.endswith("userregs/1") else read(path)
    assert tracker.step() == 0
    assert (tracker.status.state, tracker.status.shots) == ("fault", before.shots)
    del server._read
    assert tracker.run(1000).state == "locked"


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
        config, backend=backend_on(config, server_with(config, {"sgchannels/2/output/on": 1}))
    )

    def interrupt(time_s):
        assert tracker.server.values[f"{AWG}/enable"] == 1
        raise KeyboardInterrupt

    tracker.server.sleep_until = interrupt
    with pytest.raises(KeyboardInterrupt):
        tracker.run(100)
    values = tracker.server.values
    assert (values[f"{AWG}/enable"], values["sgchannels/0/output/on"]) == (0, 1)
    tracker.close()
    assert (values["sgchannels/0/output/on"], values["sgchannels/2/output/on"]) == (0, 1)
