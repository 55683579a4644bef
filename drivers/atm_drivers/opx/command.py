"""What `compile` writes for the OPX."""

import pprint
import re
from collections.abc import Mapping
from typing import Any

from qm import generate_qua_script, qua

from atm_drivers.opx.job import talking
from atm_drivers.opx.lab import load_lab
from atm_drivers.opx.plan import Plan
from atm_drivers.opx.tracker import QuaTracker
from atm_tracker.base.units import hz
from atm_tracker.cli.compile import Compiled
from atm_tracker.config import Config

FORMAT_VERSION = 1
_NOT_CHECKED = (
    "not checked",
    "QM's compiler, which runs only on the instrument: use selftest there",
)
_SHOT = """One tracking shot, as the macro writes it. Your own readout has to set `flipped`."""
_TRACKER = (
    """The back end's program. It plays only on the host's orders, and else ends by itself."""
)


def compile_program(config: Config) -> Compiled:
    configs = list(config.qubits.values()) or [config]
    plan = Plan(configs, load_lab(configs[0]))
    trackers = [QuaTracker(each, plan.lab_config) for each in configs]
    program = plan.program(trackers)
    literal = pprint.pformat(plan.qua_config, width=100, compact=True, sort_dicts=False)
    files: dict[str, str | bytes] = {
        "tracker_qua.py": _script(_TRACKER, program.qua, program.variables),
        "qua_config.py": f'"""The QUA config, with the probes."""\n\nconfig = {literal}\n',
    }
    result: dict[str, Any] = {"format_version": FORMAT_VERSION, "device": "OPX", "warnings": []}
    if not config.qubits:
        files["shot_qua.py"] = _shot(trackers[0])
        result |= _result(trackers[0])
        return Compiled(files, result, [*_rows(result), _NOT_CHECKED])
    names = list(config.qubits)
    result["qubits"] = dict(zip(names, map(_result, trackers), strict=True))
    result["turns"] = [[names[number] for number in turn] for turn in plan.turns]
    rows = [("a round", ", then ".join(" beside ".join(turn) for turn in result["turns"]))]
    for name, tracker in zip(names, trackers, strict=True):
        files[f"shot_qua_{name}.py"] = _shot(tracker)
        rows += [(f"{name}: {label}", text) for label, text in _rows(result["qubits"][name])]
    return Compiled(files, result, [*rows, _NOT_CHECKED])


def _shot(tracker: QuaTracker) -> str:
    with qua.program() as shot:
        macro, flipped = tracker.declare(), qua.declare(bool)
        macro.probe()
        macro.update(flipped)
    return _script(_SHOT, shot, {**macro.variables, "flipped": flipped})


def _result(tracker: QuaTracker) -> dict[str, Any]:
    drive, grid, shot = tracker.drive, tracker.grid, tracker.shot
    return {
        "rule": shot.controller.rule.function.__name__,
        "element": drive.element,
        "band_hz": [grid.low_hz, grid.to_hz(grid.top)],
        "resolution_hz": grid.step_hz,
        "oscillator_hz": [drive.first_hz, drive.first_hz + grid.top * drive.step_hz],
        "sample_rate_hz": drive.sample_rate_hz,
        "waveform_samples": len(drive.samples),
        "assignments_per_shot": len(shot.aim) + len(shot.update),
        "checked_shots": tracker.checked_shots,
    }


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    band, oscillator = (
        " to ".join(hz(end, 8) for end in result[key]) for key in ("band_hz", "oscillator_hz")
    )
    samples = f"{result['waveform_samples']:,} samples at {hz(result['sample_rate_hz'])}"
    return [
        ("program", f"{result['rule']} in QUA, on the element {result['element']!r}"),
        ("band", f"{band}, in steps of {hz(result['resolution_hz'])}"),
        ("IF", oscillator),
        ("waveforms", f"4 of {samples}"),
        ("a shot", f"{result['assignments_per_shot']} assignments"),
        ("check", f"equal to the Python rule on all of {result['checked_shots']:,} shots"),
    ]


def _script(title: str, program: Any, variables: Mapping[str, Any]) -> str:
    """The SDK's own listing, with our names in place of its numbers."""
    with talking():
        text: str = generate_qua_script(program)
    names = {variable.unwrapped.variable.name: name for name, variable in variables.items()}
    text = text[text.index("from qm") : text.rindex("\nconfig = ")].strip()
    text = re.sub(r""""[^"]*"|'[^']*'|\w+""", lambda word: names.get(word[0], word[0]), text)
    return f'"""{title}"""\n\n{text}\n'
