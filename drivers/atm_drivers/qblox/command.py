"""What `compile` writes for Qblox. It needs no package of the vendor's."""

import json

from atm_drivers.qblox.check import check_programs
from atm_drivers.qblox.plan import MEMORY, QbloxLayout, plan_qubits
from atm_drivers.qblox.programs import Program, Programs
from atm_drivers.qblox.q1asm import written
from atm_drivers.qblox.settings import settings
from atm_drivers.qblox.timed import timed_fragments
from atm_drivers.sequencer.report import common_rows, compile_each
from atm_drivers.sequencer.shot import CARRIER
from atm_tracker.driver_api import Compiled, Config, build_controller, hz, seconds

_SETUP_NS = 4000
_NOT_CHECKED = ("not checked", "Qblox's assembler, which the instrument runs at each upload")


def compile_program(config: Config) -> Compiled:
    plans = plan_qubits(config.each())
    each = compile_each(config, "Qblox Cluster", lambda name: _compile(plans[name]))
    return Compiled(each.files, each.result, [*each.rows, _NOT_CHECKED])


def fragments(programs: Programs, program: Program) -> tuple[str, str]:
    """For a user's own program: what goes once after its `wait_sync`, and one tracking shot."""
    plan, controller, registers = programs.plan, programs.shot.controller, program.registers
    start = controller.start(plan.grid.to_carrier(plan.config.loop.carrier_hz, "loop.carrier"))
    values = programs.start_values(programs.shot.values(controller, start), 0)
    moves = [f"move {values[n]},{registers[n]}  # {n}" for n in registers if n in values]
    tuning = []
    if program is programs.drive:
        tuning = programs.tuning(registers[CARRIER], registers["frequency"])
        tuning.insert(0, "# Your own pulses are played at the estimate.")
    ours = f"It uses R{min(int(register[1:]) for register in registers.values())} and above"
    setup = f"# Once, after wait_sync. It lasts {_SETUP_NS} ns. {ours}."
    shot = f"# One tracking shot of {plan.period_ns} ns. Start it on all sequencers at once."
    return (
        written([setup, *program.idle, f"upd_param {_SETUP_NS}", *moves, *tuning, "nop"]),
        written([shot, *program.shot, *tuning, "nop"]),
    )


def _compile(plan: QbloxLayout) -> Compiled:
    grid, pulse, drive = plan.grid, plan.pulse, plan.qblox.drive
    programs = Programs(plan, build_controller(plan.config, grid))
    checked, rule = check_programs(programs), programs.shot.controller.rule.function.__name__
    files: dict[str, str | bytes] = {}
    parameters = {}
    for key, program in zip(plan.qblox.parts, programs.all, strict=True):
        name = key.removeprefix("qblox.").replace("s.", "")
        files[f"{name}.q1asm"] = program.text
        files[f"setup_{name}.q1asm"], files[f"shot_{name}.q1asm"] = fragments(programs, program)
        if program in (programs.drive, programs.sensor):
            timed = timed_fragments(programs, program)
            files[f"setup_advance_{name}.q1asm"], files[f"advance_{name}.q1asm"] = timed
        parameters[str(program.part.place)] = settings(plan, program.part) | {"sync_en": True}
    files["parameters.json"] = json.dumps(parameters, indent=2) + "\n"
    band_hz, nco_hz = [grid.low_hz, grid.to_hz(grid.top)], [plan.nco_hz(0), plan.nco_hz(grid.top)]
    result = {
        "rule": rule,
        "band_hz": band_hz,
        "resolution_hz": grid.step_hz,
        "oscillator_hz": nco_hz,
        "step_s": pulse.step_ns * 1e-9,
        "response_error": pulse.error,
        "image_flip_probability": pulse.image,
        "instructions": programs.instructions,
        "registers": dict(programs.drive.registers),
        "feedback_id": plan.qblox.outcome_id,
        "shot_period_s": plan.period_s,
        "least_rest_s": programs.least_rest_ns * 1e-9,
        "highest_shot_rate_hz": programs.highest_rate_hz,
        "block_shots": plan.block_shots,
        "checked_shots": checked,
        "warnings": plan.warnings(),
    }
    size = f"{programs.instructions:,} of {MEMORY[drive.module]:,} instructions"
    steps = f"{len(pulse.levels):,} steps of {pulse.step_ns} ns"
    rest = f"with {seconds(programs.least_rest_ns * 1e-9, 3)} for LINQ and the rule"
    rows = common_rows(
        result,
        f"on {drive.place}: {size}, {len(programs.drive.registers)} registers",
        ("NCO", ""),
        ("pulse", f"{steps}; the response is within {pulse.error:.1e} of the ideal one"),
        ("images", f"{hz(1e9 / pulse.step_ns, 3)} either side, flipping up to {pulse.image:.1%}"),
        ("shot rate", f"at most {hz(programs.highest_rate_hz, 4)}, {rest}"),
    )
    return Compiled(files, result, rows)
