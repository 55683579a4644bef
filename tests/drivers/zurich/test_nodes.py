"""Our nodes against the descriptions that are compiled into the installed zhinst-core.

Those cover all instrument families at once, and say nothing of types or ranges.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
import zhinst.core

from atm_drivers.twins.zurich.nodes import FIRMWARE_ERRORS, node_tree
from atm_drivers.zurich.config import ZurichSection

CASES = [
    ("shfqc", {"zurich__channel": 3, "zurich__readout": "qa"}),
    ("shfqc", {"zurich__lo": None, "loop__carrier": "300 MHz", "sim__larmor": None}),
    ("shfsg", {"zurich__device": "SHFSG8", "zurich__channel": 7, "zurich__trigger_input": 2}),
    ("hdawg", {"zurich__channel": 3, "zurich__trigger_input": 1, "zurich__gate_marker": True}),
]


@pytest.fixture(scope="module")
def described():
    """A node's description, or None."""
    library = Path(zhinst.core._core.__file__).read_bytes()
    rules = [
        (re.compile(rule.get("match")), rule)
        for document in re.findall(rb"<nodeProps .*?</nodeProps>", library, re.DOTALL)
        for rule in ElementTree.fromstring(document).iter("leafRule")
    ]

    def find(path):
        path = path if path.startswith("/") else f"/dev1234/{path}"
        return next((rule for pattern, rule in rules if pattern.fullmatch(path)), None)

    return find


@pytest.mark.parametrize("device", ["SHFQC", "SHFSG8", "HDAWG8"])
def test_every_node_of_the_twin_is_described(described, device):
    """The twin refuses any other node, so this covers all that the driver touches."""
    zurich = ZurichSection.model_validate({"device": device, "options": ["PC", "PLUS", "RTR"]})
    paths = {re.sub(r"/\d+", "/0", path) for path in node_tree(zurich)}
    paths |= {"/zi/about/version", "awgs/0/waveform/waves/0", "sgchannels/0/awg/waveform/waves/0"}
    # The driver does without that one where it cannot be read.
    assert [path for path in paths - {FIRMWARE_ERRORS} if described(path) is None] == []


def test_a_node_that_labone_has_dropped_is_not_described(described):
    assert described("qachannels/0/readout/result/errors") is None


MEANINGS = {
    "marker/source": "awg_trigger0",
    "triggers/out/6/source": "awg_trigger0",
    "triggers/out/7/source": "awg_trigger1",
    "auxtriggers/1/slope": "level_sensitive",
    "modulation/mode": "mixer",
    "modulation/enable": "on",
    "qachannels/0/mode": "readout",
    "generator/auxtriggers/0/channel": "chan0trigin0",
    "result/source": "result_of_discrimination",
    "direct": "amplified_path",
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_every_choice_that_is_set_means_what_the_driver_takes_it_to(
    shipped, on_twin, described, name, overrides
):
    tracker, named = on_twin(shipped(name, **overrides)), 0
    for path in set(tracker.written) & {f"/dev1234/{path}" for path in tracker.server.values}:
        for wanted in (word for end, word in MEANINGS.items() if path.endswith(end)):
            value = tracker.server.values[path.removeprefix("/dev1234/")]
            choices = described(path).findall(f"option[@value='{value}']/desc")
            assert any(wanted in choice.get("keyword").split("|") for choice in choices), path
            named += 1
    assert named >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "own"),
    [
        (0, r"sgchannels/3/|synthesizers/2/|qachannels/0/"),
        (1, r"sgchannels/0/"),
        (2, r"sgchannels/7/|synthesizers/3/|sgchannels/2/trigger/"),
        (3, r"awgs/3/|(sigouts|sines)/[67]/|triggers/out/[67]/|triggers/in/1/"),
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
