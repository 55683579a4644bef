"""What `compile` writes for Zurich Instruments."""

import io
import json
from typing import Any

import numpy as np

from atm_drivers.zurich.mailbox import MAX_SHOTS
from atm_drivers.zurich.plan import make_plan
from atm_drivers.zurich.program import Program
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.cli.compile import Compiled
from atm_tracker.config import Config
from atm_tracker.control.build import build_controller

FORMAT_VERSION = 1


def compile_program(config: Config) -> Compiled:
    """With several qubits, each gets a folder."""
    if not config.qubits:
        return _compile(config)
    each = {}
    for name, own in config.qubits.items():
        try:
            each[name] = _compile(own)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    files, rows, warnings = dict[str, str | bytes](), list[tuple[str, str]](), list[str]()
    for name, one in each.items():
        files |= {f"{name}/{file}": content for file, content in one.files.items()}
        rows += [("qubit", name), *one.rows]
        warnings += [f"{name}: {warning}" for warning in one.result["warnings"]]
    results = {name: one.result for name, one in each.items()}
    result = {"format_version": FORMAT_VERSION, "qubits": results, "warnings": warnings}
    return Compiled(files, result, rows)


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


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    band, oscillator = (
        " to ".join(hz(edge, 8) for edge in result[key]) for key in ("band_hz", "oscillator_hz")
    )
    around = (
        "" if result["center_hz"] is None else f", around a centre of {hz(result['center_hz'])}"
    )
    rows = [
        ("program", f"{result['rule']} on an {result['device']}"),
        ("band", f"{band}, in steps of {hz(result['resolution_hz'])}"),
        ("oscillator", oscillator + around),
        (
            "waveforms",
            f"{result['waveforms']} of {result['waveform_samples']:,} samples at "
            f"{hz(result['sample_rate_hz'])}, {result['waveform_memory_used']:.0%} of the memory",
        ),
        ("instructions", f"{result['instructions']:,} of {result['instruction_memory']:,}"),
    ]
    if not result["checked_shots"]:
        return [*rows, ("check", "NOT CHECKED: the listing has an unknown instruction")]
    return [
        *rows,
        ("a shot", f"up to {result['instructions_per_shot']} instructions"),
        ("highest shot rate", hz(result["max_shot_rate_hz"])),
        ("check", f"equal to the Python rule on all of {result['checked_shots']:,} shots"),
    ]
