"""The fragments with which a user's own Q1ASM tells the time."""

from atm_drivers.qblox.printer import Printer
from atm_drivers.qblox.programs import Program, Programs
from atm_drivers.qblox.q1asm import TAKEN_JUMP_NS, parse, written
from atm_drivers.sequencer.shot import CARRIER
from atm_drivers.sequencer.timekeeping import PENDING, TOLD, lower_timekeeping

TOLD_REGISTER = "R0"
_NO_BIN = 2**24 - 1  # more than any module has, so that the sequencer flags the next acquisition


def timed_fragments(programs: Programs, program: Program) -> tuple[str, str]:
    """What goes once after the shot's setup, and what advances the time by `TOLD_REGISTER` ns.

    The drive turns its tones. The sensor skips a bin in each idle period, which records them.
    """
    period_ns, r = programs.plan.period_ns, Printer()
    clock = lower_timekeeping(programs.shot.controller, period_ns, 1e-9, flat=True)
    r.registers.update(program.registers)
    pending, r.registers[TOLD] = r[PENDING], TOLD_REGISTER
    tell = [*r.statements(clock.tell)]
    if program is programs.drive:
        period, after = [*r.statements(clock.idle)], programs.tuning(r[CARRIER], r["frequency"])
    else:
        period = [f"add {r['bin']},1,{r['bin']}"]
        after = [f"cmp {pending},0", "jge @atm_good", f"move {_NO_BIN},{r['bin']}", "atm_good:"]
    head = [f"cmp {pending},{period_ns}", "jl @atm_done"]
    period, after = [f"sub {pending},{period_ns},{pending}", *period], ["atm_done:", *after, "nop"]
    once_ns = parse(written([*tell, *head, *after])).longest_ns()
    each_ns = parse(written([*head, *period, "atm_done:", "nop"])).longest_ns() + TAKEN_JUMP_NS
    lowest = min(int(register[1:]) for name, register in r.registers.items() if name != TOLD)
    setup = [
        f"# Once, after the setup. The time now takes R{lowest} and above as well.",
        f"move {clock.first_pending},{pending}  # {PENDING}",
        "nop",
    ]
    advance = [
        f"# {TOLD_REGISTER} ns have passed besides the tracking shots: {clock.allowed}.",
        f"# Queue your wait first. This takes {once_ns} ns, and {each_ns} ns for each shot period.",
        *(*tell, "atm_next:", *head, *period, "jmp @atm_next", *after),
    ]
    return written(setup), written(advance).replace("atm_", "atm_advance_")
