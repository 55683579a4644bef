"""What `compile` writes for the OPX."""

import pprint
import re
from collections.abc import Mapping
from typing import Any

from qm import generate_qua_script, qua

from atm_drivers.opx.job import talking
from atm_drivers.opx.lab import load_lab
from atm_drivers.opx.program import TrackingProgram
from atm_drivers.opx.readout import with_built_in_steps
from atm_drivers.opx.timing import Pacer
from atm_drivers.opx.tracker import QuaTracker
from atm_tracker.base.units import hz
from atm_tracker.cli.compile import Compiled
from atm_tracker.config import Config

FORMAT_VERSION = 1
_SHOT = """One tracking shot, as the macro writes it. Your own readout has to set `flipped`."""
_TRACKER = (
    """The back end's program. It plays only on the host's orders, and else ends by itself."""
)


def compile_program(config: Config) -> Compiled:
    lab = load_lab(config)
    tracker = QuaTracker(config, lab.require_config())
    drive, grid = tracker.drive, tracker.grid
    lab, cycles = with_built_in_steps(config, lab)
    Pacer(config.loop.shot_rate_hz, cycles + drive.cycles)  # It refuses a rate that is too high.
    program = TrackingProgram([[(tracker, lab)]])
    with qua.program() as shot:
        macro, flipped = tracker.declare(), qua.declare(bool)
        macro.probe()
        macro.update(flipped)
    literal = pprint.pformat(tracker.qua_config, width=100, compact=True, sort_dicts=False)
    files: dict[str, str | bytes] = {
        "tracker_qua.py": _script(_TRACKER, program.qua, program.variables),
        "shot_qua.py": _script(_SHOT, shot, {**macro.variables, "flipped": flipped}),
        "qua_config.py": f'"""The QUA config, with the probes."""\n\nconfig = {literal}\n',
    }
    band_hz = [grid.low_hz, grid.to_hz(grid.top)]
    if_hz = [drive.first_hz, drive.first_hz + grid.top * drive.step_hz]
    rule, statements = (
        tracker.shot.controller.rule,
        len(tracker.shot.aim) + len(tracker.shot.update),
    )
    result = {
        "format_version": FORMAT_VERSION,
        "device": "OPX",
        "rule": rule.function.__name__,
        "band_hz": band_hz,
        "resolution_hz": grid.step_hz,
        "oscillator_hz": if_hz,
        "sample_rate_hz": drive.sample_rate_hz,
        "waveform_samples": len(drive.samples),
        "assignments_per_shot": statements,
        "checked_shots": tracker.checked_shots,
        "warnings": [],
    }
    rows = [
        ("program", f"{rule.function.__name__} in QUA, on the element {drive.element!r}"),
        ("band", f"{' to '.join(hz(end, 8) for end in band_hz)}, in steps of {hz(grid.step_hz)}"),
        ("IF", " to ".join(hz(end, 8) for end in if_hz)),
        ("waveforms", f"4 of {len(drive.samples):,} samples at {hz(drive.sample_rate_hz)}"),
        ("a shot", f"{statements} assignments"),
        ("check", f"equal to the Python rule on all of {tracker.checked_shots:,} shots"),
        ("not checked", "QM's compiler, which runs only on the instrument: use selftest there"),
    ]
    return Compiled(files, result, rows)


def _script(title: str, program: Any, variables: Mapping[str, Any]) -> str:
    """The SDK's own listing, with our names in place of its numbers."""
    with talking():
        text: str = generate_qua_script(program)
    names = {variable.unwrapped.variable.name: name for name, variable in variables.items()}
    text = text[text.index("from qm") : text.rindex("\nconfig = ")].strip()
    text = re.sub(r""""[^"]*"|'[^']*'|\w+""", lambda word: names.get(word[0], word[0]), text)
    return f'"""{title}"""\n\n{text}\n'
