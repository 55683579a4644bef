"""`calibrate`."""

import json
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from atm_tracker.base.units import hz
from atm_tracker.calibration import measure
from atm_tracker.calibration.result import Estimate
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Seed,
    configured,
    new_run_folder,
    report,
)
from atm_tracker.files.outputs import check_unused, create
from atm_tracker.pulses.edge import measure_edge

_FORMAT_VERSION = 1


def calibrate(
    config: ConfigPath = None,
    /,
    *,
    shots: int = measure.DEFAULT_SHOTS,
    seed: Seed = None,
    out: Path | None = None,
    dry_run: DryRun = False,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Measure the resonance, the readout, the sideband's sign and the real S.

    Parameters
    ----------
    shots
        How many shots to take once the resonance is found.
    out
        A new folder for calibration.png and calibration.json. By default one under runs/.
    """
    loaded, folder = configured(config, overrides), out or new_run_folder()
    check_unused(folder)
    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("calibrating", total=1)
        found = measure.calibrate(
            loaded,
            shots=shots,
            seed=seed,
            dry_run=dry_run,
            progress=lambda done: progress.update(task, completed=done),
        )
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
    report(result, rows, as_json)
    if not as_json:
        print(f"\n{found.config_lines()}", end="")
