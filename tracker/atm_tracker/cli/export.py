"""`export`."""

import sys
from pathlib import Path
from typing import Literal

from rich.console import Console
from rich.progress import Progress

from atm_tracker.analysis.export import HDF5, has_hdf5, write
from atm_tracker.analysis.shots.reader import Shots, open_shots
from atm_tracker.base.errors import InputError
from atm_tracker.cli.analyze import unused_name
from atm_tracker.cli.common import AsJson, report


def export(
    run: Path,
    /,
    *,
    out: Path | None = None,
    format: Literal["hdf5", "csv"] | None = None,
    start: int | None = None,
    stop: int | None = None,
    hindsight: bool = True,
    as_json: AsJson = False,
) -> None:
    """Write every shot of a run as HDF5, which xarray opens with units, or as CSV.

    Parameters
    ----------
    run
        The record's folder, or one with a record for each qubit. It may still be written to.
    out
        A new .h5, .hdf5, .nc or .csv file, or a folder for it. By default it goes into the
        record's folder, as run.h5, run-2.h5 and so on.
    format
        By default that of --out, or else hdf5. Without the hdf5 extra it is csv.
    start
        The first shot to write, counted as in a Python slice.
    stop
        The shot before which to stop.
    hindsight
        Include the frequency in hindsight, which takes most of the time.
    """
    shots = open_shots(run, start, stop)
    count = len(shots) if isinstance(shots, Shots) else sum(map(len, shots.values()))
    if out is None or out.is_dir() or not out.suffix:
        if format is None and not has_hdf5():
            print("Writing CSV, as HDF5 needs atm-tracker's [hdf5] extra.", file=sys.stderr)
            format = "csv"
        out = unused_name(out or run, "run", (".csv" if format == "csv" else ".h5",))
    elif format and (format == "hdf5") != (out.suffix.lower() in HDF5):
        raise InputError(f"--format: {format} does not fit --out, {out}. Give only one of them.")
    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("writing", total=count)
        write(shots, out, "--out", hindsight, lambda done: progress.advance(task, done))
    result = {"file": out, "shots": count, "bytes": out.stat().st_size}
    size = f"{count:,} shots, {out.stat().st_size / 1e6:.1f} MB"
    report(result, [("wrote", f"{out} ({size})")], as_json)
