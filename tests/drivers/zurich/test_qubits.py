"""Several qubits on one twin, a channel or a core each."""

import json
from pathlib import Path

import numpy as np
import pytest

from atm_tracker import InputError, load_config
from atm_tracker.loop.group import TrackerGroup

PERIOD_S = 100e-6


@pytest.fixture
def three(repo):
    def load(overrides=()):
        usual = {"controller.kind": "fixed", "backend.retry_wait": "0 s"}
        return load_config(repo / "configs/shfqc-qubits.toml", usual | dict(overrides))

    return load


def played_times(group):
    """When each qubit was really probed, on the twins' one clock."""
    times_s = {}
    for name, backend in group.backends.backends.items():
        qubit, noted = backend.clock.wiring.qubit, times_s.setdefault(name, [])

        def shoot(probe, carrier_hz, time_s, shoot=qubit.shoot, noted=noted):
            noted.append(time_s)
            return shoot(probe, carrier_hz, time_s)

        qubit.shoot = shoot
    return times_s


@pytest.mark.slow
def test_own_sensors_run_side_by_side_and_a_shared_one_in_turns(three):
    with TrackerGroup(three(), dry_run=True, seed=1) as group:
        times_s = played_times(group)
        group.run(2000)
        status = group.status
    assert [(each.state, each.shots) for each in status.values()] == [("locked", 2000)] * 3
    assert [round(each.carrier_hz / 1e6) for each in status.values()] == [18_000, 18_300, 18_500]
    np.testing.assert_allclose(np.diff(times_s["Q1"][-1000:]), PERIOD_S, rtol=1e-6)
    assert np.diff(sorted(times_s["Q2"] + times_s["Q3"])).min() > 0.99 * PERIOD_S
    assert max(np.diff(times_s[name]).max() for name in ("Q2", "Q3")) < 0.025
    for name, each in status.items():  # One origin: the twins' clock started at zero.
        assert each.time_s == pytest.approx(times_s[name][-1], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["search", "hold", "fault"])
def test_one_qubits_trouble_leaves_the_others_their_shots(three, trouble):
    away = {"qubits.Q2.sim.larmor": "18.5 GHz"} if trouble == "search" else {}
    config = three({"backend.retry_wait": "100 s"} | away)
    with TrackerGroup(config, dry_run=True, seed=1) as group:
        times_s = played_times(group)
        while group.status["Q1"].state != "locked":
            group.step()
        if trouble == "hold":
            group["Q2"].hold()
        elif trouble == "fault":
            group.backends.backends["Q2"].clock.disconnect()
        before = {name: len(times) for name, times in times_s.items()}
        while len(times_s["Q1"]) < before["Q1"] + 2500:
            group.step()
        states = [each.state for each in group.status.values()]
    shown = {"search": "searching", "hold": "held", "fault": "fault"}[trouble]
    assert states == ["locked", shown, "locked"]
    np.testing.assert_allclose(np.diff(times_s["Q1"][before["Q1"] :]), PERIOD_S, rtol=1e-6)
    assert len(times_s["Q3"]) - before["Q3"] > 2500 / 3


@pytest.mark.slow
def test_each_core_of_an_hdawg_steers_its_own_oscillator():
    entries = [
        {
            "name": f"Q{core}",
            "loop": {"carrier": f"{18_000 + 50 * core} MHz", "resolution": "2 kHz"},
            "zurich": {"channel": core},
        }
        for core in (1, 2)
    ]
    zurich = {"device": "HDAWG8", "lo": "17.8 GHz", "options": ["MF"]}
    config = {"backend": {"kind": "zurich"}, "zurich": zurich, "qubits": entries}
    with TrackerGroup(config, dry_run=True, seed=1) as group:
        group.run(1000)
        assert [each.state for each in group.status.values()] == ["locked"] * 2
        values = group.backends.backends["Q1"].clock.values
    found_hz = [values[f"oscs/{index}/freqawg"] for index in (0, 4, 8)]
    assert found_hz == pytest.approx([0, 250e6, 300e6], abs=1e6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"qubits.Q3.zurich.channel": 0}, "Q1 and Q3: zurich.channel: both have 0"),
        ({"qubits.Q1.zurich.trigger_input": 2}, "Q1 and Q2: zurich.trigger_input: .*qubit.sensor"),
        ({"qubits.Q3.zurich.trigger_level": "2 V"}, "Q2 and Q3: zurich.trigger_level: it must be"),
        ({"zurich.readout": "qa"}, "Q1 and Q2: zurich.readout: both have"),
        ({"qubits.Q1.zurich.device": "SHFSG8"}, "Q1 and Q2: zurich.device: it must be the same"),
        (
            {"qubits.Q3.zurich.center": "6.6 GHz"},
            'Q2 and Q3: zurich.center: channels 2 and 3 share .* Set it to "6.4 GHz" for both',
        ),
        (
            {"qubits.Q3.zurich.center": "7.6 GHz", "qubits.Q3.loop.carrier": "19.5 GHz"},
            "Q2 and Q3: zurich.center: .* No centre reaches both",
        ),
    ],
)
def test_a_conflict_is_refused_with_both_names(three, overrides, message):
    with pytest.raises(InputError, match=message):
        three(overrides)


def test_another_instrument_has_channels_of_its_own(three):
    assert three({"qubits.Q1.zurich.serial": "dev2", "qubits.Q1.zurich.channel": 2}).qubits


@pytest.mark.slow
def test_compile_writes_a_folder_for_each_qubit(cli, repo):
    done = cli("compile", repo / "configs/shfqc-qubits.toml", "--out", "p", "--json")
    result = json.loads(done.out)
    assert [each["center_hz"] for each in result["qubits"].values()][1:] == [6.4e9, 6.4e9]
    programs = {Path("p", name, "tracker.elf").read_bytes() for name in result["qubits"]}
    assert len(programs) == 3
