import json
import re

import pytest

from atm_drivers.twins.zurich.nodes import node_tree
from atm_drivers.zurich.config import ZurichSection

CASES = [
    ("shfqc", {"zurich__channel": 3, "zurich__readout": "qa"}),
    ("shfqc", {"zurich__lo": None, "loop__carrier": "300 MHz", "sim__larmor": None}),
    ("shfsg", {"zurich__device": "SHFSG8", "zurich__channel": 7, "zurich__trigger_input": 2}),
    ("hdawg", {"zurich__channel": 3, "zurich__trigger_input": 1}),
]


@pytest.fixture
def vendor_nodes(outside_data):
    def load(name):
        text = (outside_data / "zurich-nodes" / f"nodedoc_dev1234_{name}.json").read_text("utf-8")
        return {path.lower().removeprefix("/dev1234/"): n for path, n in json.loads(text).items()}

    return load


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_every_node_of_the_twin_is_in_the_vendors_docs(shipped, vendor_nodes, name, overrides):
    """The twin refuses any other node, so this covers all that the driver touches."""
    documented = vendor_nodes(name)
    for path, node in node_tree(shipped(name, **overrides).section(ZurichSection)).items():
        assert documented[path]["Type"].split()[0] == node.kind.split()[0], path
        assert ("Write" in documented[path]["Properties"]) == node.writable, path
        assert "Read" in documented[path]["Properties"], path


MEANINGS = {
    "marker/source": "awg_trigger0",
    r"triggers/out/\d/source": "awg_trigger0",
    "auxtriggers/1/slope": "level_sensitive",
    "modulation/mode": "mixer",
    "modulation/enable": "on",
    "qachannels/0/mode": "readout",
    "generator/auxtriggers/0/channel": "chan0trigin0",
    "result/source": "result_of_discrimination",
    "direct": "amplified_path",
}


@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_every_choice_that_is_set_means_what_the_driver_takes_it_to(
    shipped, on_twin, vendor_nodes, name, overrides
):
    tracker, documented = on_twin(shipped(name, **overrides)), vendor_nodes(name)
    tracker.run(16)
    named = 0
    # The nodes of the waveforms exist only once a program declares them.
    for path in {p.removeprefix("/dev1234/") for p in tracker.written if "/waves/" not in p}:
        node = documented[path]
        if "Options" in node:
            meaning = node["Options"][str(tracker.server.values[path])]
            for wanted in (word for end, word in MEANINGS.items() if re.search(f"{end}$", path)):
                assert f'"{wanted}"' in meaning, path
                named += 1
    assert named >= 3


@pytest.mark.parametrize(
    ("case", "own"),
    [
        (0, r"sgchannels/3/|synthesizers/2/|qachannels/0/"),
        (1, r"sgchannels/0/"),
        (2, r"sgchannels/7/|synthesizers/3/|sgchannels/2/trigger/"),
        (3, r"awgs/3/|(sigouts|sines)/[67]/|triggers/out/6/|triggers/in/1/"),
    ],
)
def test_only_our_own_channel_is_written(shipped, on_twin, case, own):
    name, overrides = CASES[case]
    tracker = on_twin(shipped(name, **overrides))
    tracker.retrack(16)
    tracker.run(16)
    tracker.close()
    assert len(tracker.written) > 50
    assert [path for path in tracker.written if not re.match(f"/dev1234/({own})", path)] == []
