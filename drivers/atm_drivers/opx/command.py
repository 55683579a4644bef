"""What `compile` writes for the OPX."""

import pprint
import re
import warnings
from collections.abc import Mapping
from typing import Any

from qm import generate_qua_script, qua

from atm_drivers.opx.job import vendor_errors
from atm_drivers.opx.lab import load_lab
from atm_drivers.opx.plan import OpxLayout
from atm_drivers.opx.tracker import QuaTracker
from atm_drivers.sequencer.report import common_rows, compile_each
from atm_tracker.driver_api import Compiled, Config, hz

_NOT_CHECKED = (
    "not checked",
    "QM's compiler, which runs only on the instrument: use selftest there",
)
_SHOT = """One tracking shot, as the macro writes it. Your own readout has to set `flipped`."""
_TRACKER = (
    """The back end's program. It plays only on the host's orders, and else ends by itself."""
)


def compile_program(config: Config) -> Compiled:
    configs = list(config.each().values())
    plan = OpxLayout(configs, load_lab(configs[0]))
    trackers = {name: QuaTracker(each, plan.lab_config) for name, each in config.each().items()}
    program = plan.program(list(trackers.values()))
    literal = pprint.pformat(plan.qua_config, width=100, compact=True, sort_dicts=False)
    files: dict[str, str | bytes] = {
        "tracker_qua.py": _script(_TRACKER, program.qua, program.variables),
        "qua_config.py": f'"""The QUA config, with the probes."""\n\nconfig = {literal}\n',
    }
    each = compile_each(
        config, "OPX", lambda name: _compile(trackers[name]), lambda name, _: f"shot_qua_{name}.py"
    )
    result, rows = each.result, [*each.rows, _NOT_CHECKED]
    if "qubits" in result:
        result["turns"] = [[list(trackers)[number] for number in turn] for turn in plan.turns]
        rows.insert(0, ("a round", ", then ".join(map(" beside ".join, result["turns"]))))
    return Compiled(files | each.files, result, rows)


def _shot(tracker: QuaTracker) -> str:
    with qua.program() as shot:
        macro, flipped = tracker.declare(), qua.declare(bool)
        macro.probe()
        macro.update(flipped)
    return _script(_SHOT, shot, {**macro.variables, "flipped": flipped})


def _compile(tracker: QuaTracker) -> Compiled:
    drive, grid, shot = tracker.drive, tracker.grid, tracker.shot
    result = {
        "rule": shot.controller.rule.function.__name__,
        "element": drive.element,
        "band_hz": [grid.low_hz, grid.to_hz(grid.top)],
        "resolution_hz": grid.step_hz,
        "oscillator_hz": [drive.first_hz, drive.first_hz + grid.top * drive.step_hz],
        "sample_rate_hz": drive.sample_rate_hz,
        "waveform_samples": len(drive.samples),
        "assignments_per_shot": len(shot.aim) + len(shot.update),
        "checked_shots": tracker.checked_shots,
        "warnings": [],
    }
    rows = common_rows(
        result,
        f"in QUA, on the element {drive.element!r}",
        ("IF", ""),
        ("waveforms", f"4 of {len(drive.samples):,} samples at {hz(drive.sample_rate_hz)}"),
        ("a shot", f"{result['assignments_per_shot']} assignments"),
    )
    return Compiled({"shot_qua.py": _shot(tracker)}, result, rows)


def _script(title: str, program: Any, variables: Mapping[str, Any]) -> str:
    """The SDK's own listing, with our names in place of its numbers."""
    with vendor_errors(), warnings.catch_warnings():
        # The SDK runs its listing, which has a form that the SDK itself has deprecated.
        warnings.simplefilter("ignore", DeprecationWarning)
        text: str = generate_qua_script(program)
    names = {variable.unwrapped.variable.name: name for name, variable in variables.items()}
    text = text[text.index("from qm") : text.rindex("\nconfig = ")].strip()
    text = re.sub(r""""[^"]*"|'[^']*'|\w+""", lambda word: names.get(word[0], word[0]), text)
    return f'"""{title}"""\n\n{text}\n'
