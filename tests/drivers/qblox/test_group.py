import numpy as np
import pytest

from atm_drivers.qblox.plan import plan_qubits
from atm_drivers.twins.qblox.backend import group_on
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_tracker import InputError, Options, load_config
from atm_tracker.loop.group import TrackerGroup


@pytest.fixture
def three(repo):
    cheap = {"qblox.step": "48 ns", "qblox.block": "0.05 s", "backend.retries": 0}
    return lambda keys=(): load_config(repo / "configs/qblox-qubits.toml").replace(
        cheap | dict(keys)
    )


@pytest.mark.slow
def test_qubits_take_turns_and_none_stops_the_others(three):
    config, starts = three(), {}
    twin = ClusterTwin(list(config.qubits.values()), Options(1))
    with TrackerGroup(config, backend=group_on(config.qubits, twin)) as group:
        play = twin.play

        def watched(core, burst):
            starts.setdefault(twin._running[core].place.sequencer, []).append(burst.start_ns)
            play(core, burst)

        def advance(names):
            before = {name: status.shots for name, status in group.status.items()}
            while min(group.status[name].shots - before[name] for name in names) < 300:
                group.step()
            assert all(group.status[name].state == "locked" for name in names)

        twin.play = watched
        group.run(500)
        assert [starts[n][0] - starts[0][0] for n in (1, 2)] == [52_000, 0]
        for name, hz in {"Q1": 17.92e9, "Q2": 17.8e9, "Q3": 17.7e9}.items():
            assert np.isclose(group.status[name].carrier_hz, hz, rtol=0, atol=150e3)
        group["Q1"].hold()
        advance(["Q2", "Q3"])
        group["Q1"].resume()
        twin.cluster.module2.out1_lo_en(False)
        advance(["Q1", "Q2"])
        assert group.status["Q3"].state == "fault" and "out1_lo_freq is off" in group.faults()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"qubits.Q3.qblox.drive.sequencer": 0}, "Q1 and Q3: .*module2.sequencer0 is used twice"),
        ({"qubits.Q3.qblox.drive.output": 0}, "Q1 and Q3: .*out0 of slot 2 .*qubit.line"),
        ({"qubits.Q3.qblox.sensor.input": 0}, "Q1 and Q3: .*both use in0.*qubit.sensor"),
        ({"qubits.Q2.qblox.drive.lo": "17.9 GHz"}, "Q1 and Q2: .*only one LO"),
        ({"qblox.feedback_id": 20}, "Q1 and Q2: .*both have 20"),
        ({"qubits.Q2.qblox.address": "127.0.0.1"}, "Q1 and Q2: qblox.address"),
        ({"qubits.Q2.loop.shot_rate": "5 kHz"}, "Q1 and Q2: loop.shot_rate: must be the same"),
        ({"loop.shot_rate": "10 kHz"}, "Q1 and Q2: .*9.615.* kHz at most"),
    ],
)
def test_a_conflict_names_both_qubits(three, keys, message):
    with pytest.raises(InputError, match=message):
        plan_qubits(three(keys).qubits)
