import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim.tuning.writing import rewrite
from atm_tracker import load_config

LAB = """\
# Fridge 2, µ-metal shield on
[loop]
carrier = "18 GHz"    # from Tuesday's sweep

[controller]
# Steps as in the paper
gain = "9 kHz"        # do not raise

[stream]
publish = "tcp://127.0.0.1:6001"  # the plotter listens here

[[sim.noise]]
kind = "trace"
file = "data/drift.csv"  # last month
period = "1 s"
"""
CHANGES = {
    "loop.carrier": "18.001 GHz",
    "loop.band": ["17.9 GHz", "18.1 GHz"],
    "pulse": {"rise": "4 us"},
    "controller": {"kind": "auto", "tones": ["50 Hz"]},
}
LAYOUTS = [
    LAB,
    "",
    'loop.carrier = "18 GHz"  # dotted\ncontroller.gain = "9 kHz"\nloop.probes = "paired"',
    'loop = { carrier = "18 GHz" }  # inline\ncontroller = { gain = "9 kHz" }\npulse = {}',
    '[controller.settings]\na = 1\n[loop]  # scattered\n[controller]\nkind = "fixed"',
]


def rewritten(text, changes, heading="tuned"):
    wanted = load_config(tomllib.loads(text), changes)
    return rewrite(text, list(wanted.qubits.values()) or [wanted], heading), wanted


def test_every_comment_and_other_section_stays():
    new, _ = rewritten(LAB, CHANGES)
    for line in LAB.splitlines():
        assert line.replace('"18 GHz"', '"18.001 GHz"') in new or line.startswith("gain")
    assert '#   controller.gain = "9 kHz"  # do not raise' in new


@pytest.mark.slow
@given(st.sampled_from(LAYOUTS), st.sets(st.sampled_from(list(CHANGES))), st.text())
def test_any_layout_and_heading_load_back_as_the_changed_config(text, keys, heading):
    new, wanted = rewritten(text, {key: CHANGES[key] for key in sorted(keys)}, heading)
    assert load_config(tomllib.loads(new)).resolved() == wanted.resolved()
    assert all(line.partition("#")[2] in new for line in text.splitlines())


def test_a_file_is_still_found_from_another_folder(tmp_path):
    (old := tmp_path / "lab.toml").write_text(LAB, "utf-8")
    (folder := tmp_path / "tuned" / "today").mkdir(parents=True)
    (folder / "new.toml").write_text(new := rewrite(LAB, [load_config(old)], "", folder), "utf-8")
    assert 'file = "../../data/drift.csv"  # last month' in new


@pytest.mark.parametrize("name", ["Q1", "Q2"])
def test_a_qubit_s_keys_go_into_its_entry_and_leave_the_other_alone(name):
    text = (
        '[controller]\ngain = "5 kHz"\ntones = ["12 Hz"]\n\n[[qubits]]  # left dot\nname = "Q1"\n'
        'loop.carrier = "18 GHz"\n\n[[qubits]]\nname = "Q2"\nloop.carrier = "18.01 GHz"\n'
    )
    qubits = dict(load_config(tomllib.loads(text)).qubits)
    qubits[name] = qubits[name].replace(CHANGES | {"controller": {"kind": "auto"}})
    new = rewrite(text, list(qubits.values()), "")
    loaded = load_config(tomllib.loads(new)).qubits
    assert [one.resolved() for one in loaded.values()] == [q.resolved() for q in qubits.values()]
    assert "\n[[qubits]]  # left dot" in new
