"""The programs of one qubit: the drive's with the rule, the sensor's, and one for each gate.

Each plays as many shots as its register `shots` says, and ends with its outputs at zero.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.qblox.config import GateSection, Part
from atm_drivers.qblox.plan import MEMORY, QbloxLayout
from atm_drivers.qblox.printer import Printer
from atm_drivers.qblox.q1asm import FULL_SCALE, LINQ_NS, MIN_WAIT_NS, parse, written
from atm_drivers.sequencer.run_ahead import require_real_time
from atm_drivers.sequencer.shot import OUTCOME, PLAYED, PROBE, lower_shot
from atm_tracker.driver_api import Controller, InputError, hz, seconds

SYNC_NS = 200
_ENDING = ("set_awg_offs 0,0", "set_mrk 0", "upd_param 200", "stop")
SILENCE = written(_ENDING)
"""To be run after a program that did not reach its end."""
_CHECKSUM_FACTOR = 69069  # It is odd, so that no single difference is ever shifted out.
_LOOP_NS, _MARGIN = 100, 1.2


@dataclass(frozen=True, eq=False)
class Program:
    part: Part
    registers: Mapping[str, str]
    idle: Sequence[str]
    """Sets the markers and the offsets that it has between two shots."""
    shot: Sequence[str]
    """It lasts one shot period."""
    text: str

    def words(self, values: Mapping[str, int]) -> dict[str, int]:
        """Those of `values` that it has a register for, as `set_registers` takes them."""
        ours = values.keys() & self.registers.keys()
        return {self.registers[name]: int(values[name]) % 2**32 for name in ours}


class Programs:
    """Raises `InputError` for a controller that does not fit, or is too slow for the shot rate."""

    def __init__(self, plan: QbloxLayout, controller: Controller) -> None:
        controller = require_real_time(plan.config, controller, "Qblox")
        self.plan, self.shot, printer = plan, lower_shot(controller, flat=True), Printer()
        for name in self.shot.persistent:
            printer[name]
        aim, update = self._aim(printer), self._update(printer)
        slowest_ns = parse(written([*update, *aim])).longest_ns() + _LOOP_NS
        self.least_rest_ns = 4 * math.ceil((LINQ_NS + slowest_ns) * _MARGIN / 4)
        """From the end of the readout to the next probe: LINQ, the rule, and a margin."""
        self.highest_rate_hz = 1e9 / (plan.probe_ns + plan.read_ns + self.least_rest_ns)
        if plan.rest_ns < self.least_rest_ns:
            raise InputError(
                f"loop.shot_rate: {hz(plan.config.loop.shot_rate_hz)} is too high. The probe takes "
                f"{seconds(plan.probe_ns * 1e-9)}, the readout {seconds(plan.read_ns * 1e-9)} and "
                f"the rule {seconds(self.least_rest_ns * 1e-9)}, so the rate can be "
                f"{hz(math.floor(self.highest_rate_hz), None)} at most."
            )
        shot = [*aim, *self._probe(printer), *self._outcome(printer), *update]
        self.drive = self._program(plan.qblox.drive, printer, shot)
        self.sensor = self._sensor()
        self.all = (self.drive, self.sensor, *map(self._gate, plan.qblox.gates))
        if self.instructions > (most := MEMORY[plan.qblox.drive.module]):
            raise InputError(
                f"qblox.step: the drive's program has {self.instructions:,} instructions, and "
                f"{most:,} fit. Set a step longer than {plan.pulse.step_ns} ns."
            )

    @cached_property
    def instructions(self) -> int:
        return len(parse(self.drive.text))

    def start_values(self, kept: Sequence[int], shots: int) -> dict[str, int]:
        """What the registers have to hold before a block."""
        values = dict(zip(self.shot.persistent, kept, strict=True))
        return values | {"shots": shots, "bin": 0, "checksum": 0}

    def checksum(self, played: ArrayLike, outcome: ArrayLike) -> int:
        """The drive's register after these shots. It covers each frequency and each outcome."""
        words = self.plan.first_word + self.plan.step_word * np.asarray(played, dtype=np.int64)
        terms = (words + np.asarray(outcome)).astype(np.uint64)[::-1]
        factors = np.full(len(terms), _CHECKSUM_FACTOR, dtype=np.uint64)
        factors[:1] = 1
        return int(terms @ np.cumprod(factors)) % 2**32

    def tuning(self, carrier: str, scratch: str) -> list[str]:
        """Sets the NCO to the carrier in that register."""
        return [
            f"muls32l {carrier},{self.plan.step_word},{scratch}",
            f"add {scratch},{self.plan.first_word},{scratch}",
            f"set_freq {scratch}",
        ]

    def _aim(self, r: Printer) -> list[str]:
        return [
            "# Choose the frequency and the probe.",
            *r.statements(self.shot.aim),
            *self.tuning(r[PLAYED], r["frequency"]),
        ]

    def _probe(self, r: Printer) -> list[str]:
        drive, mirror, done = self.plan.qblox.drive, r.label("mirror"), r.label("played")
        pulses: list[list[str]] = [[], []]
        for lines, levels in zip(pulses, self.plan.levels, strict=True):
            for level in levels.tolist():
                lines.append(f"set_awg_offs {int(level.real)},{int(level.imag)}")
                lines.append(f"upd_param {self.plan.pulse.step_ns}")
        return [
            *(f"set_mrk {drive.switch | drive.markers}", f"cmp {r[PROBE]},0", f"jnz @{mirror}"),
            *(*pulses[0], f"jmp @{done}", f"{mirror}:", *pulses[1], f"{done}:"),
            *(f"set_mrk {drive.switch}", "set_awg_offs 0,0"),
        ]

    def _outcome(self, r: Printer) -> list[str]:
        """A pop blocks, so the time in which its bit arrives has to be queued before it."""
        plan = self.plan
        return [
            "# Wait for the readout.",
            *r.hold(plan.settle_ns + plan.window_ns, "upd_param "),
            f"move 0,{r[OUTCOME]}",
            *r.loop(plan.windows - 1, "windows", [*r.hold(plan.window_ns), *self._pop(r)]),
            *r.hold(plan.rest_ns),
        ]

    def _pop(self, r: Printer) -> list[str]:
        bit = r["bit"]
        return [
            f"fb_pop_data {self.plan.qblox.outcome_id},{bit}",
            f"and {bit},1,{bit}",
            *[f"xor {bit},1,{bit}"] * self.plan.config.backend.invert_readout,
            f"or {r[OUTCOME]},{bit},{r[OUTCOME]}",
        ]

    def _update(self, r: Printer) -> list[str]:
        checksum = r["checksum"]
        return [
            *self._pop(r),
            f"muls32l {checksum},{_CHECKSUM_FACTOR},{checksum}",
            f"add {checksum},{r['frequency']},{checksum}",
            f"add {checksum},{r[OUTCOME]},{checksum}",
            "# The rule.",
            *r.statements(self.shot.update),
        ]

    def _sensor(self) -> Program:
        """All of a shot's windows go into one bin."""
        plan, sensor, r = self.plan, self.plan.qblox.sensor, Printer()
        shot = [
            *r.hold(plan.probe_ns, f"fb_acq_tb_id {plan.qblox.outcome_id},"),
            f"set_awg_offs {round(sensor.amplitude * FULL_SCALE)},0",
            f"set_mrk {sensor.switch | sensor.markers}",
            *r.hold(plan.settle_ns, "upd_param "),
            *r.loop(plan.windows, "windows", r.hold(plan.window_ns, f"acquire 0,{r['bin']},")),
            *("set_awg_offs 0,0", f"set_mrk {sensor.switch}"),
            *r.hold(plan.rest_ns - MIN_WAIT_NS, "upd_param "),
            f"fb_acq_tb_id 0,{MIN_WAIT_NS}",  # A user's own acquisitions must not send their bits.
            f"add {r['bin']},1,{r['bin']}",
        ]
        return self._program(sensor, r, shot)

    def _gate(self, gate: GateSection) -> Program:
        plan, r, shot = self.plan, Printer(), []
        levels = [round(level * FULL_SCALE) for level in (gate.probe, gate.read, gate.initialize)]
        for level, ns in zip(levels, (plan.probe_ns, plan.read_ns, plan.rest_ns), strict=True):
            shot += [f"set_awg_offs {level},0", *r.hold(ns, "upd_param ")]
        return self._program(gate, r, shot, resting=levels[-1])

    def _program(self, part: Part, r: Printer, shot: list[str], resting: int = 0) -> Program:
        idle = f"set_mrk {part.switch}", f"set_awg_offs {resting},0"
        lines = [
            *(f"wait_sync {SYNC_NS}", *idle),
            *r.hold(self.plan.lead_ns, "upd_param "),
            *r.loop(None, "shots", shot),
            *_ENDING,
        ]
        names = [f"# {register} {name}" for name, register in r.registers.items()]
        return Program(part, r.registers, idle, shot, written([*names, *lines]))
