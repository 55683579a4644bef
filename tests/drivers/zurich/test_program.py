import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import zhinst.core
import zhinst.toolkit

from atm_drivers.zurich import program as module
from atm_drivers.zurich import seqc, waves
from atm_drivers.zurich.listing import UnknownInstruction, decode
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.sequencer import Sequencer, SequencerFault
from atm_tracker import AtmPulse, InputError, load_config
from atm_tracker.control.build import build_controller
from atm_tracker.control.checks import DOUBT

# Its first use of `held` is a conditional assignment.
HOLDS = """
def rule(up, held):
    if up:
        held = 5
    step = held
    step += 3
    return step + 100, held
"""


def test_the_vendors_miscompilation_is_worked_around_and_else_caught(
    shipped, program_for, rule_from, monkeypatch
):
    # Nothing reads `held` after the loop here, as in a user's endless experiment.
    monkeypatch.setattr(seqc, "EXAMPLE_ROUNDS", 50)
    config, rule = shipped(), rule_from(HOLDS, {"held": 0})
    program = program_for(config, rule)
    assert program.example(1000)[0].instructions > 0

    monkeypatch.setattr(seqc, "_keep", lambda variables: [])
    try:
        program.example(1000)
    except InputError as error:
        assert "differs from the Python rule" in str(error)
    else:
        assert zhinst.core.__version__ not in ("26.07.2.5",), "this compiler is known to fail"
        pytest.skip("this version of the vendor's compiler gets the pattern right")


@pytest.mark.parametrize(
    ("right", "wrong", "reason"),
    [
        ("atm_outcome == ", "atm_outcome != ", "asks for waveform|checksum"),
        ("atm_carrier > 200000", "atm_carrier > 250000", "asks for waveform|checksum"),
        ("rule_repeated = 1;", "rule_repeated = 2;", "checksum"),
        (f"atm_schedule - {DOUBT}", f"atm_schedule - {DOUBT - 1}", "asks for waveform|checksum"),
        ("setUserReg(9, atm_outcomes);", "setUserReg(8, atm_outcomes);", "missing|checksum"),
        ("setTrigger(1);", "", "does not mark and read"),
        ("setTrigger(2);", "", "gate marker"),
        ("configFreqSweep(0, -5", "configFreqSweep(0, -6", "asks for waveform"),
        ("setSweepStep(0,", "setSweepStep(1,", "another oscillator"),
        ("atm_phase += 16;", "atm_phase += 32;", "missing|checksum"),
        ("getUserReg(2)", "getUserReg(0)", "plays 1"),
        ("setTrigger(0);\n  atm_out", "setTrigger(0); playZero(320);\n  atm_out", "shot period"),
    ],
)
def test_a_program_that_is_compiled_wrongly_is_refused(
    shipped, program_for, monkeypatch, right, wrong, reason
):
    compile_seqc = zhinst.core.compile_seqc

    def faulty(source, *arguments, **keywords):
        assert right in source
        return compile_seqc(source.replace(right, wrong), *arguments, **keywords)

    monkeypatch.setattr(zhinst.core, "compile_seqc", faulty)
    with pytest.raises(InputError, match=reason):
        program_for(
            shipped(controller__kind="binary-search", lock__check_every=20, zurich__lead_in="1 us")
        )


@pytest.mark.slow
@pytest.mark.parametrize(("options", "index"), [("", 2), ("ME\nMF", 8)])
def test_an_hdawg_core_sets_its_own_oscillator(shipped, monkeypatch, options, index):
    config, compile_seqc = shipped("hdawg", zurich__channel=2), zhinst.core.compile_seqc
    plan = make_plan(config)
    arguments = (config, plan, build_controller(config, plan.grid), options)
    assert f'"oscs/{index}/freq"' in module.Program(*arguments).drive.source
    monkeypatch.setattr(
        zhinst.core,
        "compile_seqc",
        lambda source, *a, **k: compile_seqc(source.replace(f"oscs/{index}", "oscs/0"), *a, **k),
    )
    with pytest.raises(InputError, match=f"another oscillator than number {index}"):
        module.Program(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shfsg", "hdawg"])
def test_the_pieces_for_users_equal_the_rule_with_a_lead_in(shipped, program_for, name):
    config = shipped(name, controller__kind="auto", lock__check_every=20, zurich__lead_in="2 us")
    program = program_for(config)
    for carrier in (1000, None):
        assert "setTrigger(2)" in program.example(carrier)[0].source


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shfsg", "hdawg"])
@pytest.mark.parametrize("readout", ["2 us", "20 us"])
def test_a_short_probe_keeps_one_period(shipped, program_for, name, readout):
    config = shipped(name, zurich__readout_time=readout)
    config = load_config(config.replace({"pulse": {"kind": "ramsey", "wait": "0.5 us"}}))
    assert len(program_for(config).findings.periods) == 1


@pytest.mark.slow
def test_one_wrong_leaf_of_the_hdawg_tree_is_found(shipped, program_for, monkeypatch):
    config, compile_seqc = shipped("hdawg"), zhinst.core.compile_seqc
    plan = make_plan(config)
    leaf = f"{plan.oscillator_hz(77 * plan.shifts):.6f}"
    monkeypatch.setattr(
        zhinst.core,
        "compile_seqc",
        lambda source, *a, **k: compile_seqc(source.replace(leaf, f"{leaf} + 1"), *a, **k),
    )
    with pytest.raises(InputError, match="asks for waveform"):
        program_for(config)


def test_a_wrong_sample_rate_in_the_command_table_is_refused(shipped, program_for, monkeypatch):
    def halved(plan):
        table = waves.command_table(plan)
        table["table"][1]["waveform"]["samplingRateDivider"] += 1
        return table

    monkeypatch.setattr(module, "command_table", halved)
    with pytest.raises(InputError, match="lasts 2 times as long: its sample rate is wrong"):
        program_for(shipped())


@pytest.mark.slow
def test_an_unknown_opcode_is_refused_unless_overridden(shipped, on_twin, monkeypatch):
    listing = module.Binary.listing.fget
    newer = property(lambda binary: listing(binary).replace("nop", "mul R1, R2"))
    monkeypatch.setattr(module.Binary, "listing", newer)
    with pytest.raises(InputError, match=r"`mul R1 R2`.*zurich.allow_unknown_opcodes"):
        on_twin(shipped())

    tracker = on_twin(shipped(zurich__allow_unknown_opcodes=True))
    assert tracker.run(1000).state == "locked"
    assert len(tracker.seen.messages("cannot be checked")) == 1


@pytest.mark.parametrize(
    "listing",
    ["", "nop", "st R1, 77\nend", "ld R1, 105\nend", "addi R16, R0, 1\nend", "jmp x\nend"],
)
def test_a_listing_with_anything_unknown_is_not_guessed_at(listing):
    with pytest.raises(UnknownInstruction):
        decode(listing)


@pytest.mark.parametrize(
    ("listing", "reason"),
    [("a: jmp a\nend", "loops"), ("addi R1, R0, -4\nssr R1, R0\nend", "negative")],
)
def test_the_interpreter_stops_where_the_result_is_undefined(listing, reason):
    sequencer = Sequencer(decode(listing))
    sequencer.start([], {}, lambda pulse: 0)
    with pytest.raises(SequencerFault, match=reason):
        sequencer.advance(np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shfqc", "hdawg"])
@pytest.mark.parametrize(
    "overrides",
    [
        {"loop__probes": "single", "backend__invert_readout": True},
        {"loop__probes": "paired", "loop__shot_rate": "3 Hz", "zurich__readout_time": "0.2 s"},
    ],
)
def test_every_probe_order_and_a_slow_readout_keep_one_period(
    shipped, program_for, name, overrides
):
    config = shipped(name, loop__resolution="3 kHz", **overrides)
    program = program_for(config)
    (period,) = program.findings.periods
    assert period / program.plan.clock_hz == pytest.approx(1 / config.loop.shot_rate_hz, abs=2e-8)


@pytest.mark.slow
def test_the_highest_shot_rate_is_where_the_refusal_begins(shipped, program_for):
    program = program_for(shipped())
    highest_hz = 1 / (30e-6 + 50e-6 + program.busy_s(program.findings))
    assert program_for(shipped(loop__shot_rate=f"{highest_hz - 3} Hz")).findings
    with pytest.raises(InputError, match=r"loop\.shot_rate: .* has to stay below 12\."):
        program_for(shipped(loop__shot_rate=f"{highest_hz + 3} Hz"))


def test_a_controller_that_is_not_real_time_is_refused(shipped, program_for):
    with pytest.raises(InputError, match=r"controller\.kind: 'bayes' .*needs floating point"):
        program_for(shipped(controller__kind="bayes"))


def test_samples_beyond_full_scale_are_refused(shipped):
    class Loud(AtmPulse):
        def sample(self, *arguments, **keywords):
            return 1.01 * super().sample(*arguments, **keywords)

    plan = make_plan(shipped(zurich__amplitude=1.0))
    assert np.abs(waves.sample_waves(plan, (AtmPulse(),), swap_sideband=False)).max() <= 1
    with pytest.raises(InputError, match=r"reach 1\.01 of full scale"):
        waves.sample_waves(plan, (Loud(),), swap_sideband=False)


@pytest.mark.parametrize("name", ["shfsg", "hdawg"])
def test_the_command_table_fits_the_vendors_schema(shipped, name):
    path = Path(zhinst.toolkit.__file__).parent / "resources" / f"ct_schema_{name}.json"
    table = waves.command_table(make_plan(shipped(name)))
    validator = jsonschema.Draft4Validator(json.loads(path.read_text(encoding="utf-8")))
    assert validator.is_valid(table)
    table["table"][0]["waveform"]["samplingRateDivider"] = 14
    assert not validator.is_valid(table)
