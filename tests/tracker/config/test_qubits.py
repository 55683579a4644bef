import pickle

import pytest

from atm_tracker import AtmPulse, InputError, RamseyPulse, load_config
from atm_tracker.config.group import take_turns


def several(*entries, **common):
    return {**common, "qubits": [{"name": f"Q{n}"} | each for n, each in enumerate(entries, 1)]}


TWO = several(
    {"loop": {"carrier": "18 GHz"}},
    {"loop": {"carrier": "18.12 GHz"}, "sim": {"noise": [{"kind": "white"}]}},
    loop={"shot_rate": "5 kHz"},
    sim={"noise": [{"kind": "pink"}, {"kind": "walk"}]},
)


def test_an_entry_overrides_single_keys_and_whole_lists():
    first, second = (each.resolved() for each in load_config(TWO).qubits.values())
    assert (second["loop"]["carrier"], second["loop"]["shot_rate"]) == ("18.12 GHz", "5 kHz")
    assert [len(each["sim"]["noise"]) for each in (first, second)] == [2, 1]
    assert second["qubit"] == {"name": "Q2", "one_of_several": True}
    assert not load_config().qubits


def test_an_override_is_for_all_qubits_unless_it_names_one():
    config = load_config(TWO, {"qubits.Q2.loop.carrier": "9 GHz", "loop.carrier": "8 GHz"})
    assert [each.loop.carrier_hz for each in config.qubits.values()] == [8e9, 9e9]
    assert config.replace({"qubits[0].loop.carrier": "7 GHz"}).one("Q1").loop.carrier_hz == 7e9
    with pytest.raises(InputError, match=r"no qubit 'Q3'.*Q1, Q2"):
        config.replace({"qubits.Q3.loop.carrier": "7 GHz"})


def test_it_survives_being_resolved_or_pickled():
    config = load_config(TWO)
    assert load_config(config.resolved()).resolved() == config.resolved()
    assert pickle.loads(pickle.dumps(config)) == config


def test_a_pulse_object_stands_for_its_table():
    pulse = AtmPulse(rabi_hz=1.1e6)
    for config in (load_config({"pulse": pulse}), load_config({}, {"pulse": pulse})):
        assert config.pulse.probe() == pulse
    entries = ({}, {"pulse": {"span": "1.2 MHz"}}, {"pulse": RamseyPulse()})
    assert [
        each.pulse.probe() for each in load_config(several(*entries, pulse=pulse)).qubits.values()
    ] == [pulse, AtmPulse(rabi_hz=1.1e6, span_hz=1.2e6), RamseyPulse()]


def test_no_qubit_is_taken_for_all():
    config = load_config(TWO)
    assert config.pulse == config.one("Q2").pulse
    for read in (lambda: config.loop, config.one, config.grid):
        with pytest.raises(InputError, match="takes one qubit, and the config has Q1, Q2"):
            read()


@pytest.mark.parametrize("name", ["a/b", "..", "CON", "nul.txt", "Q1.", "Q ", "", "a:b", "\n", 1])
def test_a_name_must_make_a_folder_on_windows(name):
    with pytest.raises(InputError, match=r"qubits\[1\]\.name"):
        load_config(several({}, {"name": name}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (several({}, {"name": "q1"}), r"'q1' is also the name of qubits\[0\], 'Q1'"),
        (several(*[{}] * 65), "65 entries, and a config takes 1 to 64"),
        ({"qubits": {"name": "Q1"}}, "double brackets"),
        (several({}, {"loop": {"carier": "1 GHz"}}), "^Q2: loop.carier: unknown key"),
        (several({}, {}, loop={"carier": "1 GHz"}), "^loop.carier: unknown key[^\n]*$"),
        (several({}, {"stream": {"publish": "tcp://127.0.0.1:9"}}), "Q1 and Q2: stream"),
        (several({}, {"backend": {"kind": "opx"}}), "Q1 and Q2: backend.kind"),
    ],
)
def test_mistakes_name_their_qubits(table, message):
    with pytest.raises(InputError, match=message):
        load_config(table)


def test_lines_and_sensors_chain_qubits_into_turns():
    wiring = [{"line": "A"}, {}, {"sensor": "S"}, {"line": "A", "sensor": "S"}]
    config = load_config(several(*({"qubit": each} for each in wiring)))
    assert take_turns(config.qubits) == [["Q1", "Q3", "Q4"], ["Q2"]]
