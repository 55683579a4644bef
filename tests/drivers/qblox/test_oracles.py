"""Our programs in what we did not write: q1simulator, and Qblox's assembler."""

import os
import shlex
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import qblox_instruments

from atm_drivers.qblox.check import check_programs, signed
from atm_drivers.qblox.command import fragments
from atm_drivers.qblox.programs import SILENCE, SYNC_NS
from atm_drivers.qblox.sequencers import ACQUISITION, sequence
from atm_drivers.qblox.timed import timed_fragments
from atm_drivers.sequencer.check import Trial
from atm_tracker import Rule, flip_probability
from atm_tracker.pulses.sampled import SampledPulse

pytestmark = pytest.mark.slow

NUMBERS = count()


def awkward(up, total, last, scale):
    """Constants on the left, shifts by a register, products, and comparisons as values."""
    total = (7 - total * 3 + (up << (last & 3))) & 1023
    last = (1 << (total & 7)) ^ (total > 500) | (last >> 2)
    step = (scale * total >> 4) - last
    return (step if up and 20 <= total else -step), total, last  # noqa: SIM300


RULES = {
    "auto with tones": ({"controller.tones": ["50 Hz", "150 Hz"]}, None),
    "fixed": ({"controller.kind": "fixed"}, None),
    "binary-search": ({"controller.kind": "binary-search"}, None),
    "custom": ({}, Rule(awkward, {"total": 3, "last": 0}, {"scale": 90})),
}


@pytest.fixture
def simulate(monkeypatch):
    """Runs `programs`, or `texts` in their place, on `bits`. Returns the sequencers."""
    viewer = ModuleType("q1simulator.gui.program_browser")  # Only this part needs Qt.
    viewer.Q1ProgramBrowser = None
    monkeypatch.setitem(sys.modules, viewer.__name__, viewer)
    import q1simulator

    clusters = []

    def run(programs, bits, values, texts=None, render_ns=1000, bins=None, fails=False):
        modules = {each.part.slot: each.part.module for each in programs.all}
        clusters.append(cluster := q1simulator.Cluster(f"oracle{next(NUMBERS)}", modules))
        cluster.config("max_render_time", render_ns)
        found = [cluster.modules[each.part.slot - 1].sequencers[0] for each in programs.all]
        for n, (sequencer, program) in enumerate(zip(found, programs.all, strict=True)):
            sequencer.sequence(
                sequence(texts[n] if texts else program.text, (bins or len(bits)) * (n == 1))
            )
            sequencer.set_registers(program.words(values))
            sequencer.sync_en(True)
            sequencer.mod_en_awg(n < 2)
        found[1].integration_length_acq(programs.plan.window_ns)
        found[1].set_acquisition_mock_data([[bit - 0.5 for bit in bits]], ACQUISITION)
        cluster.set_cmm_route(programs.plan.qblox.outcome_id, found[:1])
        for action in ("arm_sequencer", "start_sequencer"):
            for sequencer in found:
                getattr(sequencer, action)()
        for sequencer in found:
            status = sequencer.get_sequencer_status(timeout=3, timeout_poll_res=0.01)
            assert fails or not (status.err_flags or sequencer.q1core.errors)
        return found

    yield run
    for cluster in clusters:
        cluster.close()


def made_up(programs, shots, carrier=None):
    """Outcomes, and what the drive's registers hold before and after them."""
    shot = programs.shot
    state = shot.controller.start(carrier or programs.plan.grid.top // 2)
    trial, played = Trial(shot, shot.controller, state, shots), []
    for _ in range(shots):
        played.append(trial.expected[0])
        trial.answer(*trial.expected)
    after = dict(zip(shot.persistent, shot.values(shot.controller, trial.finish()), strict=True))
    after["checksum"] = signed(programs.checksum(played, trial.outcomes))
    return trial.outcomes, programs.start_values(trial.values, shots), after


def held(sequencer, programs, names):
    found = sequencer.get_registers()
    return {name: signed(found[programs.drive.registers[name]]) for name in names}


@pytest.mark.parametrize("name", RULES)
def test_each_rule_is_right_at_the_highest_rate_in_both_interpreters(programs, simulate, name):
    slow = programs(*RULES[name], steps=8)
    period_ns = slow.plan.period_ns - slow.plan.rest_ns + slow.least_rest_ns
    fast = programs(*RULES[name], steps=8, period_ns=period_ns)
    check_programs(fast)
    outcomes, before, after = made_up(fast, 150)
    drive, sensor, _ = simulate(fast, outcomes, before)
    assert held(drive, fast, after) == after
    bins = sensor.get_acquisitions()[ACQUISITION]["acquisition"]["bins"]
    assert (list(bins["threshold"]), set(bins["avg_cnt"])) == (outcomes, {1})


def test_one_blip_in_forty_windows_is_a_flip(programs, simulate, elzerman):
    built = programs(elzerman | {"loop.shot_rate": "300 Hz"}, steps=8)
    outcomes, before, after = made_up(built, 12)
    bits = [up and n == 39 * shot // 11 for shot, up in enumerate(outcomes) for n in range(40)]
    drive, sensor, _ = simulate(built, bits, before)
    assert held(drive, built, after) == after
    bins = sensor.get_acquisitions()[ACQUISITION]["acquisition"]["bins"]
    assert list(bins["avg_cnt"][:12]) == [40] * 12
    assert [share > 0 for share in bins["threshold"][:12]] == outcomes


@pytest.mark.parametrize("conjugated", [False, True])
def test_the_rendered_output_has_the_ideal_response_unless_conjugated(
    programs, simulate, conjugated
):
    built = programs({"backend.swap_sideband": conjugated, "qblox.step": "40 ns"})
    plan, (outcomes, before, _) = built.plan, made_up(built, 1)
    start_ns = SYNC_NS + plan.lead_ns
    drive = simulate(built, outcomes, before, render_ns=start_ns + plan.period_ns)[0]
    i, q = (np.concatenate(out) for out in (drive.rt_renderer.out0, drive.rt_renderer.out1))
    sent = np.trim_zeros(i + 1j * q) / (0.5 * 32767 / np.sqrt(2))
    assert abs(len(sent) - plan.probe_ns) <= 80
    ideal, detuning_hz = plan.pulse.ideal, np.linspace(-2e6, 2e6, 41)
    # The simulator's NCO is at -100 MHz, so a qubit on the carrier is there too.
    played = SampledPulse(sent, 1e9, ideal.peak_hz)
    found = flip_probability(played, detuning_hz - 100e6, tolerance=1e-3)
    error = np.abs(found - flip_probability(ideal, detuning_hz)).max()
    assert error > 0.9 if conjugated else error < 5e-3


def own_programs(built, shots):
    """A user's loop around the fragments, with a low register and an experiment of 5 µs."""
    loop = "wait_sync 200\n{}move {},R0\nagain:\n{}upd_param 5000\nsub R0,1,R0\njnz @again\nstop\n"
    pairs = (fragments(built, program) for program in built.all)
    return [loop.format(setup, shots, shot) for setup, shot in pairs]


def test_the_shot_tracks_inside_a_users_own_program(programs, simulate):
    built = programs(steps=8)
    outcomes, _, after = made_up(built, 60)
    drive = simulate(built, outcomes, {}, own_programs(built, 60))[0]
    assert held(drive, built, after) == after
    assert drive.rt_renderer.nco_frequency == built.plan.nco_hz(after["carrier"])


def timed_programs(built, shots, told="move R2,R0"):
    """The wait before each shot grows by 4 us, and is known only to the sequencers."""
    loop = (
        "wait_sync 200\n{}{}move {},R1\nmove 0,R2\nupd_param 4000\nagain:\nadd R2,4000,R2\nnop\n"
        "move R2,R3\ndelay:\nwait 4000\nsub R3,4000,R3\njnz @delay\n{}\nnop\n{}{}"
        "sub R1,1,R1\njnz @again\nupd_param 4\nstop\n"
    )
    texts = []
    for program in built.all:
        setup, shot = fragments(built, program)
        timed = program in (built.drive, built.sensor)
        more, advance = timed_fragments(built, program) if timed else ("", "")
        texts.append(loop.format(setup, more, shots, told, advance, shot))
    return texts


def test_told_time_turns_the_tones_and_skips_the_sensors_bins(programs, simulate):
    built, shots = programs(*RULES["auto with tones"], steps=8), 60
    controller, period_ns = built.shot.controller, built.plan.period_ns
    counted = (np.cumsum(4000 * np.arange(1, shots + 1)) + period_ns // 2) // period_ns
    outcomes, start = made_up(built, shots)[0], controller.start(built.plan.grid.top // 2)
    state = controller.trace(start, np.array(outcomes, "B"), np.diff(counted, prepend=0)).state
    after = dict(zip(built.shot.persistent, built.shot.values(controller, state), strict=True))
    drive, sensor, _ = simulate(built, outcomes, {}, timed_programs(built, shots), bins=200)
    assert held(drive, built, after) == after
    counts = sensor.get_acquisitions()[ACQUISITION]["acquisition"]["bins"]["avg_cnt"]
    assert np.array_equal(np.flatnonzero(np.array(counts) > 0), np.arange(shots) + counted)
    assert counted[-1] > shots


def test_an_impossible_time_makes_the_sensor_flag_its_bin(programs, simulate):
    built = programs(steps=8)
    texts = timed_programs(built, 2, "move -4,R0")
    _, sensor, _ = simulate(built, [0, 1], {}, texts, bins=200, fails=True)
    assert "BIN_INDEX_INVALID" in str(sensor.get_sequencer_status().err_flags)


@pytest.fixture
def assemble(tmp_path):
    """Qblox's build for this system, or the command in Q1ASM_COMMAND."""
    build = {"win32": "windows.exe", "darwin": "macos"}.get(sys.platform, "linux")
    native = Path(qblox_instruments.__file__).parent / "assemblers" / f"q1asm_{build}"
    command = shlex.split(os.environ.get("Q1ASM_COMMAND", "")) or [native]

    def run(text):
        (tmp_path / "program.q1asm").write_text(text)
        with (tmp_path / "log").open("w") as log:
            to_log = {"stdout": log, "stderr": log, "cwd": tmp_path, "timeout": 120}
            code = subprocess.run([*command, "program.q1asm"], **to_log).returncode
        return (tmp_path / "log").read_text() if code else ""

    try:
        trouble = run("stop\n")
    except OSError as error:
        trouble = str(error)
    if trouble:
        pytest.skip(f"Qblox's assembler does not run here: {trouble[:200]}")
    return run


def test_the_vendors_assembler_takes_every_program(assemble, programs, elzerman):
    assert assemble("wait 70000\nstop\n")
    slow = elzerman | {"loop.shot_rate": "10 Hz", "backend.invert_readout": True}
    built = [programs(*pair) for pair in (*RULES.values(), (slow | {"qblox.step": None},))]
    texts = {program.text for each in built for program in each.all}
    for text in (SILENCE, *texts, *own_programs(built[0], 5), *timed_programs(built[0], 5)):
        assert assemble(text) == ""
