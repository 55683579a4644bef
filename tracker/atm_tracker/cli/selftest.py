"""`selftest`."""

import json
import platform
import sys
import time
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import distributions
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from atm_tracker.backends.seam import Options, choose_seed
from atm_tracker.backends.selftest import StepResult, run_steps
from atm_tracker.backends.selftest_steps import steps_for
from atm_tracker.base.errors import BackendError
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Qubit,
    Seed,
    configured,
    new_run_folder,
)
from atm_tracker.files.outputs import check_new, check_unused, create

_FORMAT_VERSION = 1
_GRACE_S = 5
_PACKAGES = ("atm-tracker", "numba", "numpy", "pyvisa", "qblox", "qcodes", "qm-", "scipy", "zhinst")


def selftest(
    config: ConfigPath = None,
    /,
    *,
    out: Path | None = None,
    play: Annotated[bool, Parameter(show_default=False)] = True,
    qubit: Qubit = None,
    seed: Seed = None,
    dry_run: DryRun = False,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Try the instruments step by step, with no qubit, and save a report.

    Parameters
    ----------
    out
        A new .json file for the report, or a new folder for selftest.json. By default under runs/.
    play
        With --no-play, the steps that would play a pulse are skipped.
    """
    loaded = configured(config, overrides).one(qubit)
    path = _report_path(out or new_run_folder())
    options = Options(choose_seed(seed), dry_run)
    steps, simulated = steps_for(loaded, options), dry_run or loaded.backend.kind == "sim"
    grace_s = 0 if simulated or not sys.stderr.isatty() else _GRACE_S

    def announce(what: str) -> None:
        nonlocal grace_s
        where = "in simulation" if simulated else "on the instruments"
        chance = f" Press Ctrl-C within {grace_s} s to stop." if grace_s else ""
        print(f"About to play {where}: {what}.{chance}", file=sys.stderr, flush=True)
        time.sleep(grace_s)
        grace_s = 0

    results: list[StepResult] = []
    finished = False
    with create(path) as file:  # first, so that a bad path shows before anything plays
        try:
            with closing(run_steps(steps, announce, play=play)) as running:
                for result in running:
                    results.append(result)
                    if not as_json:
                        print(_lines(result), flush=True)
            finished = True
        except KeyboardInterrupt:
            pass  # The step that hung is what a report is most wanted for.
        failed = [result.name for result in results if result.result == "fail"]
        report = {
            "format_version": _FORMAT_VERSION,
            "passed": finished and not failed,
            "finished": finished,
            "backend": loaded.backend.kind,
            "dry_run": dry_run,
            "seed": options.seed,
            "steps": [asdict(result) for result in results],
            "report": str(path),
            **_surroundings(),
            "config": loaded.resolved(),
        }
        file.write((text := json.dumps(report, indent=2, default=str)).encode())
    print(text if as_json else f"\nThe report is in {path}")
    if not finished:
        raise KeyboardInterrupt
    if failed:
        raise BackendError(f"The self-test failed: {', '.join(failed)}.")


def _report_path(out: Path) -> Path:
    if out.suffix.lower() == ".json":
        check_new(out, "--out", (".json",))
        return out
    check_unused(out)
    return out / "selftest.json"


def _lines(result: StepResult) -> str:
    lines = [f"{result.result.upper()}  {result.name:<15} {result.found}"]
    if result.remedy:
        lines.append(f"Remedy: {result.remedy}")
    return "\n".join(lines).replace("\n", "\n" + 22 * " ")


def _surroundings() -> dict[str, Any]:
    installed = {str(each.name).lower().replace("_", "-"): each.version for each in distributions()}
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "platform": platform.platform(),
        "python": platform.python_version(),
        "packages": {key: installed[key] for key in sorted(installed) if key.startswith(_PACKAGES)},
    }
