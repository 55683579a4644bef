"""`threshold`."""

import sys
from dataclasses import fields
from pathlib import Path
from typing import Literal

import numpy as np

from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import Discriminator
from atm_drivers.readout.files import read_rows
from atm_drivers.readout.histogram import fit_histogram, fit_values
from atm_drivers.readout.prepared import compare_prepared
from atm_drivers.readout.result import Threshold
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.cli.common import AsJson, Overrides, Qubit, Switch, configured, report
from atm_tracker.config import Config
from atm_tracker.files.outputs import check_new
from atm_tracker.plots.figures import PICTURES

_POOR_FIT = 2.0


def threshold(
    file: Path,
    /,
    *,
    flipped: Path | None = None,
    histogram: Switch = False,
    traces: Switch = False,
    column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    decay: Switch = False,
    config: Path | None = None,
    plot: Path | None = None,
    qubit: Qubit = None,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Find a sensor's readout threshold and error rates.

    Parameters
    ----------
    file
        A text table or a .npy file with one sensor value a shot, of both spin states.
    flipped
        Shots prepared in the flipped state. FILE then holds those prepared in the other one.
    histogram
        FILE has two columns: the centre of each bin, and its count.
    traces
        Each row is one shot's trace. [readout] of the config reduces it to a value.
    column
        The column with the values: a name, or a number from 1.
    decimal
        The decimal mark, where the file leaves it open.
    decay
        Also fit the flipped state's relaxation during the window.
    config
        A TOML file, for [readout] and backend.invert_readout.
    plot
        Also save a picture to this file.
    """
    loaded = configured(config, overrides).one(qubit)
    check_new(plot, "--plot", PICTURES)
    flags = {"histogram": histogram, "traces": traces, "column": column}
    for group in (flags, {"flipped": flipped, "histogram": histogram}):
        if len(given := [f"--{name}" for name, value in group.items() if value]) > 1:
            raise InputError(f"{' and '.join(given)}: give only one of them.")
    if flipped and decay:
        raise InputError("--decay applies to a fit, and --flipped counts the errors without one.")
    invert = loaded.backend.invert_readout

    def values(path: Path) -> Floats:
        return _values(path, read_rows(path, column, decimal), loaded if traces else None)

    if flipped:
        found = compare_prepared(values(file), values(flipped))
    elif histogram:
        table = read_rows(file, None, decimal)
        if table.shape[1] != 2:
            raise InputError(f"--histogram: {file} must have 2 columns, not {table.shape[1]}.")
        found = fit_histogram(*table.T, invert_readout=invert, decay=decay)
    else:
        found = fit_values(values(file), invert_readout=invert, decay=decay)
    if found.misfit is not None and found.misfit > _POOR_FIT:
        advice = "--flipped" if decay else "--decay, or --flipped"
        print(f"The fit is poor, so the error rates are rough. Try {advice}.", file=sys.stderr)
    if plot:
        found.plot(plot)
    names = [field.name for field in fields(found) if field.repr]
    result = {name: getattr(found, name) for name in names} | {"plot": plot}
    report(result, _rows(found) + [("plot", str(plot))] * bool(plot), as_json)


def _values(path: Path, rows: Floats, reduce_by: Config | None) -> Floats:
    if reduce_by is None:
        if min(rows.shape) != 1:
            raise InputError(
                f"{path}: has {rows.shape[1]} columns. Pick one with --column, or say what they "
                "are with --histogram or --traces."
            )
        return rows.ravel()
    if reduce_by.section(ReadoutSection).kind == "bit":
        raise InputError('--traces: needs a --config with readout.kind "blockade" or "elzerman".')
    return np.fromiter(map(Discriminator(reduce_by).value, rows), np.float64)


def _rows(found: Threshold) -> list[tuple[str, str]]:
    def rate(value: float, error: float | None) -> str:
        return f"{value:.2%}" + ("" if error is None else f" +- {error:.2%}")

    side, flag = ("low", "true") if found.invert_readout else ("high", "false")
    known = "measured" if found.misfit is None else "assumed"
    levels = f"{found.unflipped_level:.6g} not flipped, {found.flipped_level:.6g} flipped"
    rows = [
        ("threshold", f"{found.threshold:.7g}"),
        ("polarity", f"flipped reads {side} ({known}): backend.invert_readout = {flag}"),
        ("levels", levels),
        ("false up", rate(found.false_up, found.false_up_error)),
        ("false down", rate(found.false_down, found.false_down_error)),
        ("shots", f"{found.shots:,}"),
    ]
    if found.misfit is not None:
        rows.append(("misfit", f"{found.misfit:.2f} (near 1 for a good fit)"))
    return rows
