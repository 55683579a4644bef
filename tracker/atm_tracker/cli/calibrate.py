"""`calibrate`."""

import json
import tomllib
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from atm_tracker.backends.seam import choose_seed
from atm_tracker.base.errors import BackendError
from atm_tracker.base.units import hz
from atm_tracker.calibration import measure
from atm_tracker.calibration.result import Calibration, Estimate
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Qubit,
    Report,
    Seed,
    configured,
    new_run_folder,
    report,
    report_each,
)
from atm_tracker.config import Config
from atm_tracker.config.group import errors_prefixed
from atm_tracker.files.outputs import check_unused, create
from atm_tracker.lock.neighbours import alone
from atm_tracker.pulses.edge import measure_edge

_FORMAT_VERSION = 1


def calibrate(
    config: ConfigPath = None,
    /,
    *,
    shots: int = measure.DEFAULT_SHOTS,
    qubit: Qubit = None,
    seed: Seed = None,
    out: Path | None = None,
    dry_run: DryRun = False,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Measure the resonance, the readout, the sideband's sign and the real S.

    Several qubits are measured one after another, each into a folder of its name.

    Parameters
    ----------
    shots
        How many shots to take once the resonance is found.
    out
        A new folder for calibration.png and calibration.json. By default one under runs/.
    """
    loaded, folder = configured(config, overrides), out or new_run_folder()
    check_unused(folder)
    names = [qubit] if qubit else list(loaded.each())
    chosen, seed = {name: alone(loaded, name) for name in names}, choose_seed(seed)

    def measured(name: str) -> Calibration:
        with Progress(console=Console(stderr=True), transient=True) as progress:
            task = progress.add_task("calibrating", total=1)
            return measure.calibrate(
                chosen[name],
                shots=shots,
                seed=seed,
                dry_run=dry_run,
                progress=lambda done: progress.update(task, completed=done),
            )

    if not loaded.qubits:
        found = measured(names[0])
        report(*_saved(found, loaded, folder), as_json)
        if not as_json:
            print(f"\n{found.config_lines()}", end="")
        return
    reports, entries, failures = {}, [], []
    for name, own in chosen.items():
        try:
            with errors_prefixed(name):
                found = measured(name)
        except BackendError as error:  # The other qubits may still do.
            failures.append(f"{name}: {error}")
            continue
        result, rows = _saved(found, own, folder / name)
        reports[name] = result, [("qubit", name), *rows]
        entries.append(_entry(name, found))
    report_each(reports, {"format_version": _FORMAT_VERSION}, as_json)
    if not as_json:
        print(*entries, sep="", end="")
    if failures:
        raise BackendError("\n".join(failures))


def _entry(name: str, found: Calibration) -> str:
    """The config's lines, as an entry of `[[qubits]]`."""
    lines = [f"\n[[qubits]]\nname = {json.dumps(name, ensure_ascii=False)}\n"]
    for section, keys in tomllib.loads(found.config_lines()).items():
        lines += [f"{section}.{key} = {json.dumps(value)}\n" for key, value in keys.items()]
    return "".join(lines)


def _saved(found: Calibration, loaded: Config, folder: Path) -> Report:
    """Write calibration.json and calibration.png."""
    result: dict[str, Any] = {"format_version": _FORMAT_VERSION}
    for name, value in vars(found).items():
        if isinstance(value, Estimate | bool | float):
            result[name] = value._asdict() if isinstance(value, Estimate) else value
    result |= {"warnings": found.warnings}
    result |= {"config_lines": found.config_lines(), "plot": str(folder / "calibration.png")}
    with create(folder / "calibration.json") as file:
        file.write(json.dumps(result, indent=2).encode())
    found.plot(folder / "calibration.png")

    def verdict(wanted: bool, key: str, fault: str, sound: str) -> str:
        change = wanted != getattr(loaded.backend, key)
        return f"{fault if wanted else sound}: {'CHANGE' if change else 'keep'} backend.{key}"

    ideal = f" (ideal: {hz(measure_edge(loaded.pulse.probe()).sensitivity_hz, 3)})"
    rows = [
        *((label, value + ideal * (label == "S")) for label, value in found.rows()),
        ("polarity", verdict(found.invert_readout, "invert_readout", "inverted", "upright")),
        ("sideband", verdict(found.swap_sideband, "swap_sideband", "swapped", "as expected")),
        ("plot", result["plot"]),
    ]
    return result, rows
