"""The programs against the Python rule, bit for bit and to the nanosecond, on made-up outcomes."""

import numpy as np

from atm_drivers.qblox.core import Burst, Core, advance, synchronise
from atm_drivers.qblox.programs import SYNC_NS, Program, Programs
from atm_drivers.qblox.q1asm import REGISTERS, UNITS_PER_HZ, Invalid
from atm_drivers.qblox.translation import Steps
from atm_drivers.sequencer.check import LENGTHS, Mismatch, Trial, refusal, trials
from atm_tracker.driver_api import InputError

_MANY_WINDOWS = 8


def signed(word: int) -> int:
    return (int(word) + 2**31) % 2**32 - 2**31


def check_programs(programs: Programs) -> int:
    """Returns the number of shots that agreed, or raises `InputError`."""
    lengths, checked = LENGTHS[: -1 if programs.plan.windows > _MANY_WINDOWS else None], 0
    try:
        for trial in trials(programs.shot, lengths):
            _MadeUpWiring(programs, trial).run()
            checked += trial.shots
    except Mismatch as reason:
        raise refusal(programs.shot, "the Q1ASM program", reason) from None
    except Invalid as reason:
        raise InputError(f"qblox: the Q1ASM is not uploaded, as it is faulty: {reason}.") from None
    return checked


class _MadeUpWiring:
    """Tells a trial what was played and when, and reads out its answer."""

    def __init__(self, programs: Programs, trial: Trial) -> None:
        self._programs, self._plan, self._trial = programs, programs.plan, trial
        self._cores = [self._core(program) for program in programs.all]
        self._probes: dict[Steps, list[int]] = {}
        self._played: list[int] = []
        self._start_ns = self._acquired = 0

    def run(self) -> None:
        for core in self._cores:
            core.resume()
        self._start_ns = max(core.end_ns for core in self._cores) + SYNC_NS + self._plan.lead_ns
        synchronise(self._cores)
        advance(self._cores, self)
        for program, core in zip(self._programs.all, self._cores, strict=True):
            if core.fault:
                raise Invalid(f"on {program.part.place}, {core.fault}")
            if core.offset or core.markers:
                raise Invalid(f"{program.part.place} is left with its output on")
            if core.end_ns != self._cores[0].end_ns:
                raise Invalid(f"{program.part.place} does not keep in step with the drive")
        registers, names = self._cores[0].registers, self._programs.drive.registers
        found = {name: registers[int(register[1:])] for name, register in names.items()}
        self._trial.finish([found[name] for name in self._programs.shot.persistent])
        if found["checksum"] != signed(self._programs.checksum(self._played, self._trial.outcomes)):
            raise Invalid("its checksum is not the host's")

    def play(self, core: Core, burst: Burst) -> None:
        if core is not self._cores[0]:
            return  # A gate's levels, which happen to last equally long.
        plan, word = self._plan, round(burst.nco_hz * UNITS_PER_HZ)
        if burst.steps not in self._probes:
            same = (np.array_equal(levels, burst.steps.levels) for levels in plan.levels)
            self._probes[burst.steps] = [probe for probe, equal in enumerate(same) if equal]
        played, left = divmod(word - plan.first_word, plan.step_word)
        if left or not (probes := self._probes[burst.steps]):
            raise Invalid("it plays another pulse than the probe, or off the grid")
        if (burst.start_ns, burst.end_ns - plan.probe_ns) != (self._due_ns(len(self._played)),) * 2:
            raise Invalid("a probe does not keep to the shot period")
        self._played.append(played)
        expected = self._trial.expected[1]  # A real pulse is its own mirror.
        self._trial.answer(played, expected if expected in probes else probes[0])

    def acquire(self, core: Core) -> tuple[int, int]:
        plan = self._plan
        shot, window = divmod(self._acquired, plan.windows)
        start_ns = self._due_ns(shot) + plan.probe_ns + plan.settle_ns + window * plan.window_ns
        if (core.acquiring, core.sends) != ((0, shot, start_ns), plan.qblox.outcome_id):
            raise Invalid("an acquisition has the wrong time, bin or id")
        self._acquired += 1
        outcomes = self._trial.outcomes  # They fall behind if the drive has stopped.
        blip = shot < len(outcomes) and outcomes[shot] and window == shot % plan.windows
        return blip ^ plan.config.backend.invert_readout, start_ns + plan.window_ns

    def receivers(self, core: Core) -> list[Core]:
        return self._cores[:1]

    def _due_ns(self, shot: int) -> int:
        return self._start_ns + shot * self._plan.period_ns

    def _core(self, program: Program) -> Core:
        registers = [-1] * REGISTERS  # What the host does not set may hold anything.
        values = self._programs.start_values(self._trial.values, self._trial.shots)
        for register, word in program.words(values).items():
            registers[int(register[1:])] = signed(word)
        return Core(program.text, registers, self)
