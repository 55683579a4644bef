"""The error at a user's own gates on each twin, in a program that tells the time.

The device is the tutorial's, and one shot in ten tracks. Each of the other nine waits for one of
eight times from 4 us to 1.5 ms, which the sequencer draws as it runs, and then plays a gate.
`python benchmarks/told_time.py 2` takes two seeds. The tests run these programs too.
"""

import runpy
import sys
import tomllib
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, repeat
from pathlib import Path
from unittest import mock

import numpy as np

from atm_sim import SimulatedQubit
from atm_tracker import Options, Run, Tracker, load_config, replay, track
from atm_tracker.control.build import build_controller

CONFIGS = Path(__file__).parents[1] / "configs"
DEVICE = {  # what the tutorial's `plan` writes
    "pulse": {"rise": "3.761 us", "chirp": "3.37 us", "fall": "72.86 us", "rabi": "410 kHz"}
    | {"span": "480.3 kHz", "rise_slope": "0.03632 MHz/us", "fall_slope": "0.00009377 MHz/us"},
    "controller": {"tones": ["50 Hz"]},
}
NOISE = [
    {"kind": "pink", "asd": "5.88 kHz/rtHz", "exponent": 1.5},
    {"kind": "white", "asd": "16.8 Hz/rtHz"},
    {"kind": "tone", "amplitude": "40 kHz", "frequency": "50 Hz"},
]
WAITS_US = [4, 8, 20, 52, 116, 276, 644, 1500]
GATE_NS, READ_NS = 256, 139_800  # With no wait, a user's shot would be as long as a tracking shot.
FACTOR, MASK, TOP_BITS = 1029, 2**20 - 1, 17  # of the sequencer's random numbers
SHOTS, LEARNING, TARGET_HZ = 20_000, 1500, 7e3


@dataclass
class Played:
    """The host's run, and when and at what frequency the twin got each probe and each gate."""

    run: Run
    probes: np.ndarray
    gates: np.ndarray
    qubit: SimulatedQubit
    """A new one, with the twin's seed."""

    def rms_hz(self):
        """At the gates, once the tone is learned."""
        time_s, gate_hz = self.gates[9 * LEARNING :].T
        ticks_s = np.round(time_s / self.qubit.tick_s) * self.qubit.tick_s
        return np.sqrt(np.mean((gate_hz - self.qubit.larmor_hz(ticks_s)) ** 2))


def device(name, seed, changes=None):
    """The shipped config with the tutorial's device, and a carrier as a search would leave it."""
    table = tomllib.loads((CONFIGS / f"{name}.toml").read_text("utf-8")) | DEVICE
    table["loop"]["shot_rate"] = "7.14 kHz"
    table["sim"] |= {"false_up": 0.02, "false_down": 0.1, "t2": "500 us", "noise": NOISE}
    if name == "opx":
        table["opx"]["file"] = str(CONFIGS / "opx_lab.py")
    config = load_config(table, changes or {})
    start_hz = round(SimulatedQubit(config, seed).larmor_hz(np.zeros(1))[0], -3)
    return config.replace({"loop.carrier": f"{start_hz} Hz"})


def on_opx(shots, seed, changes=None, told=lambda cycles: cycles):
    from atm_drivers.opx import QuaTracker  # noqa: I001 (first, so that qm logs nothing)
    from atm_drivers.twins.opx import OpxTwin
    from atm_drivers.twins.opx.wiring import Cables
    from qm import qua

    config = device("opx", seed, changes)
    tracker = QuaTracker(config, runpy.run_path(str(CONFIGS / "opx_lab.py"))["config"])
    reset = round(1 / config.loop.shot_rate_hz / 4e-9) - tracker.probe_cycles - 12_500

    def meanwhile(cycles, compute):
        """The sensor keeps the time, so that it does not matter how long the computing takes."""
        qua.wait(cycles, "sensor")
        compute()
        qua.wait(4, "qubit")
        qua.align()

    with qua.program() as program:
        macro, signal = tracker.declare(timed=True), qua.declare(qua.fixed)
        shot, own, draw, wait = (qua.declare(int, value=1) for _ in range(4))
        waits = qua.declare(int, value=[250 * us for us in WAITS_US])
        with qua.for_(shot, 0, shot < shots, shot + 1):
            macro.probe()
            qua.align()
            qua.measure("read", "sensor", qua.demod.full("cos", signal, "out1"))
            qua.align()
            meanwhile(reset, lambda: macro.update(signal > 0.006))
            with qua.for_(own, 0, own < 9, own + 1):
                qua.assign(draw, (draw * FACTOR + 1) & MASK)
                qua.assign(wait, waits[draw >> TOP_BITS])
                meanwhile(wait, lambda: macro.advance(told(wait)))
                qua.play("x90", "qubit", duration=GATE_NS // 4)
                qua.align()
                meanwhile(READ_NS // 4, lambda: macro.advance((GATE_NS + READ_NS) // 4))

    pulses, play = ([], []), Cables.play

    def noted(cables, played):
        gate, at_s = played.pulse == "x90", cables.start_s + played.start * 4e-9
        pulses[gate].append((at_s, 17.9e9 + played.frequency_hz))
        return None if gate else play(cables, played)

    with mock.patch.object(Cables, "play", noted), OpxTwin(config, seed=seed) as twin:
        machine = twin.connect().open_qm(tracker.qua_config, close_other_machines=False)
        job = machine.execute(program)
        twin.wait(shots * 5e-3)
        run = track(config, backend=tracker.follow(job), shots=10**9)
    return Played(run, *map(np.array, pulses), SimulatedQubit(config, seed))


def last_draw(shots):
    return [*accumulate(repeat(0, 9 * shots), lambda n, _: (n * FACTOR + 1) & MASK, initial=1)][-1]


def seqc(shots, told="delay"):
    """The random number also ends the loop, as there is no register left for a count."""
    choices = (
        f"if (draw >= {n << TOP_BITS}) {{ delay = {2000 * us}; }}" for n, us in enumerate(WAITS_US)
    )
    return f"""
        wave drive = gauss({2 * GATE_NS}, 0.5, {GATE_NS}, 64);
        assignWaveIndex(1, 2, drive, 1, 2, zeros({2 * GATE_NS}), 2);
        playZero(ATM_REST);
        var draw = 1;
        while (draw != {last_draw(shots)}) {{
          atm_shot();
          repeat (9) {{
            draw = (draw * {FACTOR} + 1) & {MASK};
            var delay = 0;
            {" ".join(choices)}
            waitWave();
            playZero(delay);
            atm_advance({told});
            atm_tune();
            executeTableEntry(2);
            playZero({2 * READ_NS});
            atm_advance({2 * (GATE_NS + READ_NS)});
          }}
        }}
        atm_end();
    """


def on_zurich(shots, seed, changes=None, told="delay"):
    from atm_drivers.twins.zurich.backend import backend_on
    from atm_drivers.twins.zurich.server import DataServer
    from atm_drivers.zurich import ZurichFollower
    from atm_drivers.zurich.sequencer import Sequencer

    config, pulses, play = device("shfsg", seed, changes), ([], []), Sequencer._play
    server, entries = DataServer(config, Options(seed)), [{"index": 2, "waveform": {"index": 2}}]
    with closing(backend_on(config, server)) as backend:
        plan, wiring = backend.plan, server.wiring
        start, started = wiring.start, []

        def starting(time_s):
            started.extend([time_s, *start(time_s)])
            return started[1:]

        def noted(sequencer, entry, *rest):
            play(sequencer, entry, *rest)
            if sequencer in started:
                pulse = sequencer._pulse
                at_hz = plan.origin_hz + plan.sign * pulse.oscillators[0] * plan.clock_hz
                pulses[entry == 2].append((started[0] + pulse.start / plan.clock_hz, at_hz))

        wiring.start = starting
        follower = ZurichFollower(backend, seqc(shots, told), entries=entries, timed=True)
        with mock.patch.object(Sequencer, "_play", noted):
            run = track(config, backend=follower, shots=10**9)
    return Played(run, *map(np.array, pulses), SimulatedQubit(config, seed))


def q1asm(programs, program, shots):
    """Every sequencer draws the same waits."""
    from atm_drivers.qblox.command import fragments
    from atm_drivers.qblox.q1asm import written
    from atm_drivers.qblox.timed import timed_fragments

    setup, shot = fragments(programs, program)
    timed = program in (programs.drive, programs.sensor)
    more_setup, advance = timed_fragments(programs, program) if timed else ("", "")
    step = ["set_awg_offs 1000,0", f"upd_param {GATE_NS // 2}"]
    gate = [*step, *step, "set_awg_offs 0,0"] if program is programs.drive else [f"wait {GATE_NS}"]
    lines = ["wait_sync 200", setup, more_setup, f"move {shots},R1", "move 1,R3", "round:", shot]
    lines += ["move 9,R2", "own:", f"muls32l R3,{FACTOR},R3", "add R3,1,R3", f"and R3,{MASK},R3"]
    for n, us in enumerate(WAITS_US):
        lines += [f"cmp R3,{n << TOP_BITS}", "jl @drawn", f"move {us // 4},R4"]
    lines += ["drawn:", "muls32l R4,4000,R0", "delay:", "wait 4000", "sub R4,1,R4", "jnz @delay"]
    lines += [advance, *gate, "upd_param 60000", "wait 60000", f"wait {READ_NS - 120_000}"]
    lines += [f"move {GATE_NS + READ_NS},R0", advance.replace("atm_advance", "second_advance")]
    lines += ["sub R2,1,R2", "jnz @own", "sub R1,1,R1", "jnz @round", "upd_param 4", "stop"]
    return written("\n".join(lines).splitlines())


def on_qblox(shots, seed, changes=None):
    from atm_drivers.qblox.programs import Programs
    from atm_drivers.qblox.sequencers import ACQUISITION, sequence
    from atm_drivers.twins.qblox.backend import backend_on
    from atm_drivers.twins.qblox.cluster import ClusterTwin

    config = device("qblox", seed, changes)
    twin, pulses = ClusterTwin([config], Options(seed)), ([], [])
    (spin,), play = twin.spins, twin.play

    def noted(core, burst):
        gate = len(burst.steps.levels) == 2
        if gate or len(burst.steps.levels) > 3:  # A gate electrode's levels are three.
            pulses[gate].append((burst.start_ns * 1e-9, spin.qblox.drive.lo_hz + burst.nco_hz))
        return None if gate else play(core, burst)

    with Tracker(config, backend=backend_on(config, twin)) as own:
        own.run(1)  # That leaves the settings and the route in place.
        programs = Programs(own.backend.plan, build_controller(config, own.backend.grid))
        twin.play, found = noted, []
        for program in programs.all:
            place, bins = program.part.place, 40 * shots * (program is programs.sensor)
            found.append(twin.cluster.modules[place.slot - 1].sequencers[place.sequencer])
            found[-1].sequence(sequence(q1asm(programs, program, shots), bins))
            found[-1].sync_en(True)
            found[-1].arm_sequencer()
        for sequencer in found:
            sequencer.start_sequencer()
        twin.clock.sleep(shots * 6e-3)
        assert [each.get_sequencer_status().err_flags for each in found] == [[]] * len(found)
        bins = found[1].get_acquisitions(as_numpy=True)[ACQUISITION]["acquisition"]["bins"]
    filled = np.flatnonzero(bins["avg_cnt"] > 0)
    idle_periods = np.diff(filled, prepend=-1) - 1
    run = replay(config, bins["threshold"][filled], idle_periods=idle_periods)
    return Played(run, *map(np.array, pulses), SimulatedQubit(config, seed))


FAMILIES = {"OPX": on_opx, "Zurich": on_zurich, "Qblox": on_qblox}

if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 1)
    print(f"rms error at the gates, in {SHOTS:,} tracking shots (target: {TARGET_HZ / 1e3:g} kHz)")
    for name, play in FAMILIES.items():
        for seed in seeds:
            played = play(SHOTS, seed)
            locked = played.run.locked[LEARNING:].mean()
            print(f"{name:6} seed {seed}: {played.rms_hz() / 1e3:.2f} kHz, {locked:.1%} locked")
    mistold = {"0.1 % too much": lambda cycles: cycles + (cycles >> 10) + (cycles >> 11)}
    for label, told in (mistold | {"no waits": lambda cycles: 0}).items():
        print(f"OPX, told {label}: {on_opx(SHOTS, 0, told=told).rms_hz() / 1e3:.2f} kHz")
