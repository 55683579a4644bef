import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_drivers.qblox.check import check_programs
from atm_drivers.qblox.core import Core
from atm_drivers.qblox.plan import plan_qubit
from atm_drivers.qblox.printer import Printer
from atm_drivers.qblox.q1asm import Invalid, parse, written
from atm_tracker import InputError, flip_probability


def edited(programs, old, new, which="drive"):
    before = getattr(programs, which)
    text, count = re.subn(old, new, before.text, count=1)
    assert count
    setattr(programs, which, after := replace(before, text=text))
    programs.all = tuple(after if each is before else each for each in programs.all)
    return programs


@pytest.mark.parametrize(
    ("old", "new", "which", "reason"),
    [
        (r"nop\n    set_freq", "set_freq", "drive", "straight after its write"),
        (r"upd_param 48", "upd_param 3", "drive", "a wait must be from 4"),
        (r"set_freq R\d+", "set_freq 2000000004", "drive", "a frequency must be"),
        (r",-600000000,", ",-2147000000,", "drive", "differs from the Python"),
        (r",-600000000,", ",1900000000,", "drive", "NCO cannot play 525000000 Hz"),
        (r"(    wait \d+\n)(    fb_pop_data .*\n)", r"\2\1", "drive", "queue runs dry"),
        (r"    stop\n", "", "drive", "no stop"),
        (r"set_mrk 0\n    upd_param 200", "upd_param 200", "drive", "output on"),
        (r"jnz (@atm_mirror)", r"jz \1", "drive", "plays probe 1"),
        (r"add (R\d+),1,", r"add \1,0,", "sensor", "wrong time, bin or id"),
        (r"upd_param 2000", "upd_param 2004", "sensor", "wrong time, bin or id"),
    ],
)  # fmt: skip
def test_the_check_catches_what_the_assembler_lets_pass(programs, old, new, which, reason):
    with pytest.raises(InputError, match=reason):
        check_programs(edited(programs(steps=40), old, new, which))


@pytest.mark.slow
def test_a_slow_rate_and_an_inverted_elzerman_readout_pass_the_check(programs, elzerman):
    assert check_programs(programs({"loop.shot_rate": "0.5 Hz"}, steps=40)) > 2000
    assert check_programs(programs(elzerman | {"backend.invert_readout": True}, steps=40)) > 500


@pytest.mark.slow
@given(st.integers(1, 3_000_000))
def test_a_wait_of_any_length_lasts_as_long_as_asked(quarters):
    core = Core(written(["wait 100", *Printer().hold(4 * quarters), "stop"]), [0] * 64, None)
    core.resume()
    assert (core.fault, core.waits_for, core.end_ns) == (None, None, 100 + 4 * quarters)


@pytest.mark.slow
@given(st.text("addmove R0123,@:#-\n", max_size=40))
def test_any_text_is_parsed_or_refused(text):
    try:
        assert len(parse(text)) <= len(text.splitlines())
    except Invalid as reason:
        assert str(reason).startswith("line ")


@pytest.mark.parametrize("keys", [{}, {"pulse.chirp": "70 us"}])
def test_the_chosen_step_keeps_the_response_and_fits(lab, keys):
    config = lab(keys | {"qblox.step": None, "loop.shot_rate": "1 kHz"})
    pulse, detuning_hz = plan_qubit(config).pulse, np.linspace(-3e6, 3e6, 307)
    ours, ideal = (flip_probability(p, detuning_hz, tolerance=1e-4) for p in (pulse, pulse.ideal))
    assert np.abs(ours - ideal).max() < 5e-3
    assert 4 * len(pulse.levels) < 16384 and (pulse.step_ns == 20) == (not keys)


def test_coarse_steps_are_warned_of_where_their_images_reach_the_band(lab):
    assert "also flip a qubit 20.8 MHz from" in plan_qubit(lab()).warnings()[0]
    assert not plan_qubit(lab({"loop.band": ["17.895 GHz", "17.905 GHz"]})).warnings()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"qblox.address": "cluster-mm"}, "must be an IP address"),
        ({"qblox.step": "200 ns"}, "qblox.step: in steps of 200 ns, the flip probability is off"),
        ({"qblox.step": "22 ns"}, "multiple of 4 ns"),
        ({"qblox.drive.amplitude": 1e-4}, "higher qblox.drive.amplitude"),
        ({"qblox.drive.lo": "17 GHz"}, "needs the NCO from 850 MHz"),
        ({"qblox.drive.lo": "19 GHz"}, "from 2 to 18 GHz, not 19 GHz"),
        ({"qblox.drive.output": 2}, "a QCM-RF ends at out1"),
        ({"qblox.drive.markers": 1}, "RF switches"),
        ({"qblox.drive.slot": 4}, "cannot be both a QCM-RF and a QRM"),
        ({"qblox.gates": [{"module": "QRM", "slot": 4}]}, "module4.sequencer0 is used twice"),
        ({"qblox.sensor.amplitude": 0}, "both a frequency and an amplitude"),
        ({"qblox.sensor.frequency": "1 GHz"}, "reaches 500 MHz"),
        ({"loop.resolution": "0.3 Hz"}, "0.25 Hz"),
        ({"loop.shot_rate": "13.8 kHz"}, r"so the rate can be 1\d.\d+ kHz at most"),
        ({"controller.kind": "bayes"}, "needs a real-time rule"),
        ({"readout.reference": ["50 us", "60 us"]}, "only compares with a threshold"),
        ({"readout.window": None, "readout.sample_period": None}, "readout.window: this is req"),
        ({"readout.kind": "elzerman", "readout.sample_period": "100 ns"}, "must last from 1 us"),
    ],
)
def test_what_cannot_be_played_is_refused_by_its_key(programs, keys, message):
    with pytest.raises(InputError, match=message):
        programs(keys)
