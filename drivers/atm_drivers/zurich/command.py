"""What `compile` writes for Zurich Instruments."""

import io
import json
from typing import Any

import numpy as np

from atm_drivers.sequencer.report import FORMAT_VERSION, Row, common_rows, compile_each
from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.mailbox import MAX_SHOTS
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.program import Program
from atm_tracker.driver_api import Compiled, Config, InputError, build_controller, hz


def compile_program(config: Config) -> Compiled:
    """With several qubits, each gets a folder."""
    each = config.each()
    devices = dict.fromkeys(own.section(ZurichKeys).device for own in each.values())
    return compile_each(config, ", ".join(devices), lambda name: _compile(each[name]))


def _compile(config: Config) -> Compiled:
    plan = make_plan(config)
    options = "\n".join(plan.zurich.options)
    program = Program(config, plan, build_controller(config, plan.grid), options)
    files = _files(program, plan.grid.to_carrier(config.loop.carrier_hz))
    result = _result(program)
    return Compiled(files, result, _rows(result))


def _files(program: Program, carrier: int) -> dict[str, str | bytes]:
    np.save(waves := io.BytesIO(), program.waves)
    files: dict[str, str | bytes] = {
        "tracker.seqc": program.drive.source,
        "tracker.asm": program.drive.listing,
        "tracker.elf": program.drive.elf,
        "waveforms.npy": waves.getvalue(),
        "command_table.json": json.dumps(program.table, indent=2) + "\n",
        "shot.seqc": program.writer.piece(carrier),
        "followed_shot.seqc": program.writer.piece(None),
    }
    if program.readout:
        files["readout.seqc"] = program.readout.source
    for name, start in (("timed", carrier), ("followed_timed", None)):
        try:
            if program.controller.tones:
                piece, example = program.timed_example(start)
                files |= {f"{name}_shot.seqc": piece, f"{name}_example.seqc": example.source}
        except InputError as error:
            program.warnings.append(f"{name}_shot.seqc is left out: {error}")
    try:
        example, table = program.example(carrier)
    except InputError as error:  # The tracker's own program is good, and must not be lost to this.
        program.warnings.append(f"the interleaved example is left out: {error}")
        return files
    return files | {
        "example.seqc": example.source,
        "example.elf": example.elf,
        "example_command_table.json": json.dumps(table, indent=2) + "\n",
    }


def _result(program: Program) -> dict[str, Any]:
    plan, grid, findings = program.plan, program.plan.grid, program.findings
    playing_s = (plan.period_samples - plan.rest_samples) / plan.clock_hz
    return {
        "format_version": FORMAT_VERSION,
        "device": plan.zurich.device,
        "rule": program.controller.rule.function.__name__,
        "band_hz": [grid.low_hz, grid.to_hz(grid.top)],
        "resolution_hz": grid.step_hz,
        "center_hz": None if plan.zurich.hdawg else plan.center_hz,
        "oscillator_hz": [plan.oscillator_hz(0), plan.oscillator_hz(grid.top)],
        "sample_rate_hz": plan.sample_rate_hz,
        "waveforms": len(program.waves),
        "waveform_samples": plan.wave_samples,
        "waveform_memory_used": program.drive.wave_memory,
        "instructions": program.drive.instructions,
        "instruction_memory": 16_384 if plan.zurich.hdawg else 32_768,
        "max_block_shots": MAX_SHOTS,
        "checked_shots": findings.shots if findings else 0,
        "instructions_per_shot": findings and findings.instructions,
        "max_shot_rate_hz": findings and 1 / (playing_s + program.busy_s(findings)),
        "warnings": [*plan.warnings, *program.warnings],
    }


def _rows(result: dict[str, Any]) -> list[Row]:
    around = (
        "" if result["center_hz"] is None else f", around a centre of {hz(result['center_hz'])}"
    )
    rows = [
        (
            "waveforms",
            f"{result['waveforms']} of {result['waveform_samples']:,} samples at "
            f"{hz(result['sample_rate_hz'])}, {result['waveform_memory_used']:.0%} of the memory",
        ),
        ("instructions", f"{result['instructions']:,} of {result['instruction_memory']:,}"),
    ]
    if result["checked_shots"]:
        rows += [
            ("a shot", f"up to {result['instructions_per_shot']} instructions"),
            ("highest shot rate", hz(result["max_shot_rate_hz"])),
        ]
    return common_rows(result, f"on an {result['device']}", ("oscillator", around), *rows)
