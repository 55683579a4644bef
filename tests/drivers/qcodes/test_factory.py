"""Parts from a lab's own function, and the shipped examples of one."""

import json
import queue
from contextlib import closing

import pytest
from qcodes.instrument import Instrument

from atm_tracker import Client, InputError, ServiceError, Tracker, load_config, track
from atm_tracker.service.server import Service

pytestmark = pytest.mark.slow

DOWN_V, UP_V = 0.20 + 0.10j, 0.12 + 0.16j
OWN_PARTS = """
from qcodes.parameters import ManualParameter
from atm_drivers.qcodes import Awg

class Silent(Awg):
    def upload(self, waveforms): ...
    def select(self, index): ...
    def trigger(self): ...

def parts(config, instrument):
    return {"awg": Silent(), "carrier": ManualParameter("lo"), "readout": lambda: 1} | MORE
"""


@pytest.fixture
def own(tmp_path):
    """A config file whose factory makes every part, and returns `more` too."""

    def write(more="{}", first=""):
        (tmp_path / "lab.py").write_text(first + OWN_PARTS.replace("MORE", more), "utf-8")
        text = '[backend]\nkind = "qcodes"\n[qcodes]\nfactory = "lab.py:parts"\nsettle = "0 s"\n'
        (tmp_path / "lab.toml").write_text(text, "utf-8")
        return tmp_path / "lab.toml"

    return write


class Card(Instrument):
    """A digitiser on the twins' wiring. It catches a marker only while it is armed."""

    def __init__(self, wiring, form):
        super().__init__("card")
        self._wiring, self._form, self._armed, self._caught = wiring, form, False, queue.Queue()
        wiring.on_marker = self._catch

    def arm(self):
        self._armed = True

    def _catch(self):
        if self._armed:
            self._armed = False
            self._caught.put((self._wiring.measure(4, 50e-6) - 0.2) / 0.1)

    def signal(self):
        return self._form(self._caught.get(timeout=5))

    def acquire(self, on_armed):
        self.arm()
        on_armed()
        return self.signal()


def as_complex(spin):
    return DOWN_V + spin * (UP_V - DOWN_V)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("complex_readout", as_complex),
        ("two_channel_readout", lambda spin: (as_complex(spin).real, as_complex(spin).imag)),
        ("blocking_digitiser", lambda spin: spin),
    ],
)
def test_each_example_finds_the_qubit(lab, configure, repo, name, form):
    keys = {"sim.sensor.lead": "0 s", "sim.sensor.drift": "0 V", "sim.larmor": "18.00004 GHz"}
    setup = lab(keys)
    section = {"awg": setup.awg.name, "carrier": f"{setup.source.name}.frequency", "settle": "0 s"}
    section |= {"factory": f"{repo / 'examples' / 'qcodes_factories.py'}:{name}"}
    section |= {"intermediate": "20 MHz", "amplitude": 0.8}
    config = configure({"qcodes": section, "readout": {"kind": "blockade", "threshold": 0.5}})
    with closing(Card(setup.backend.wiring, form)), Tracker(config) as tracker:
        setup.backend.wiring.compute_responses()
        assert any(status.state == "locked" for status in tracker.blocks(1000))
        assert tracker.status.carrier_hz == pytest.approx(18.00004e9, abs=80e3)


def test_run_plays_through_the_factory_s_parts_and_closes_them(own, cli, tmp_path):
    config = own(f'{{"close": lambda: open({str(tmp_path / "closed")!r}, "w").close()}}')
    done = cli("run", config, "--shots=20", "--no-plot", "--json")
    assert json.loads(done.out)["shots"] == 20
    assert (tmp_path / "closed").exists()


def test_a_dry_run_runs_none_of_the_file_and_says_so(own):
    config = load_config(own(first="raise SystemExit\n"), {"qcodes.intermediate": "20 MHz"})
    run = track(config, shots=400, seed=1, dry_run=True)
    assert run.locked.any()
    assert any("not called in a dry run" in event.message for event in run.events)
    with pytest.raises(InputError, match="has no function 'prats'"):
        track(config.replace({"qcodes.factory": "lab.py:prats"}), dry_run=True)


def test_a_factory_cannot_be_set_over_the_wire(own, tmp_path):
    (trap := tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')", "utf-8")
    ports = {"stream.publish": "tcp://127.0.0.1:*", "stream.control": "tcp://127.0.0.1:*"}
    config = load_config(own(), ports | {"loop.shot_rate": "100 Hz"})
    with Service(config, out=tmp_path / "record") as service:
        client = Client(service.control_address)
        for key in ("factory", "qcodes.factory"):
            with pytest.raises((InputError, ServiceError), match="controller"):
                client.configure(**{key: f"{trap}:parts"})
        assert client.full_state().config["qcodes"]["factory"].endswith("lab.py:parts")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("{1 / 0}", r"lab\.py, line 11: ZeroDivisionError"),
        ("{'awk': 1}", "Did you mean 'awg'"),
        ("{'arm': 1}", "arm is 1, and must be a function"),
        ("{'arm': instrument('card')}", "no instrument 'card' is open"),
        ("{", "qcodes.factory: .* line 11"),
        ("{'trigger': lambda play: None}", "played the probe 0 times"),
        ("{'readout': lambda: 1j}", "gave 1j. The readout must give one real number"),
        ("{'readout': lambda: {'x': 1}}", "Pick a channel"),
        ("{'readout': lambda: [[0, 1], [1, 0]]}", "Pick a channel"),
    ],
)
def test_a_mistake_in_it_is_named_at_once(own, more, message):
    with pytest.raises(InputError, match=message):
        track(own(more), shots=1)
