"""`analyze`."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

import msgspec
from rich.console import Console

from atm_tracker import analysis
from atm_tracker.analysis.report import device_wording
from atm_tracker.analysis.report.page import check_report
from atm_tracker.analysis.report.wording import rows
from atm_tracker.cli.common import AsJson, report


def analyze(
    run: Path,
    /,
    *,
    out: Path | None = None,
    calibration: Path | None = None,
    start: int | None = None,
    stop: int | None = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the qubit's noise from a run. Writes one HTML page, and its figures as JSON.

    Parameters
    ----------
    run
        The record's folder, or one with a record for each qubit. It may still be written to.
    out
        A new .html file, with the .json beside it, or a folder for both. By default they go
        into the record's folder, as report.html, report-2.html and so on.
    calibration
        The calibration.json from `calibrate`, or its folder. It narrows the errors.
    start
        The first shot to use, counted as in a Python slice.
    stop
        The shot before which to stop.
    """
    if out is None or out.is_dir() or not out.suffix:
        out = unused_name(out or run, "report", (".html", ".json"))
    elif out.suffix.lower() == ".json":
        out = out.with_suffix(".html")
    check_report(out, "--out")
    with Console(stderr=True).status("analysing"):
        found = analysis.analyze(run, calibration=calibration, start=start, stop=stop)
        page, data = analysis.write_report(found, out)
    result = msgspec.to_builtins(found) | {"html": page, "json": data}
    lines = rows(found) if isinstance(found, analysis.Analysis) else device_wording.rows(found)
    report(result, [*lines, ("report", f"{page} and {data.name}")], as_json)


def unused_name(folder: Path, stem: str, suffixes: Sequence[str]) -> Path:
    """The first of stem, stem-2, … that is free with every suffix. It gets the first suffix."""
    stems = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    free = (one for one in stems if not any((folder / f"{one}{end}").exists() for end in suffixes))
    return folder / f"{next(free)}{suffixes[0]}"
