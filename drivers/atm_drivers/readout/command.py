"""`threshold`."""

import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import Discriminator
from atm_drivers.readout.files import Content, read_sensor, same_unit
from atm_drivers.readout.histogram import fit_histogram, fit_values
from atm_drivers.readout.prepared import compare_prepared
from atm_drivers.readout.projection import angle_between, best_angle, project
from atm_drivers.readout.result import summary_rows
from atm_tracker.cli.common import AsJson, Overrides, Qubit, Switch, configured, report
from atm_tracker.driver_api import Config, Floats, InputError
from atm_tracker.files.outputs import check_new
from atm_tracker.plots.figures import PICTURES

_POOR_FIT = 2.0
_PREFIXES = {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}


def threshold(
    file: Path,
    /,
    *,
    flipped: Path | None = None,
    histogram: Switch = False,
    traces: Switch = False,
    iq: Switch = False,
    array: str | None = None,
    flipped_array: str | None = None,
    column: str | None = None,
    quadrature: str | None = None,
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
        One sensor value a shot, of both spin states: a text table, .npy, .npz, .mat, HDF5,
        netCDF or a QCoDeS database. Complex values are I and Q.
    flipped
        Shots prepared in the flipped state. FILE then holds those prepared in the other one.
    histogram
        FILE has two columns: the centre of each bin, and its count.
    traces
        Each row is one shot's trace. [readout] of the config reduces it to a value.
    iq
        FILE has two columns: I and Q.
    array
        The array to read, if FILE holds several. A run of a QCoDeS database is run7.
    flipped_array
        The array with the flipped shots, in FILE or in the file of --flipped.
    column
        The column with the values: a name, or a number from 1.
    quadrature
        The column with Q. --column is then I.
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
    flipped = flipped or (file if flipped_array else None)
    flags = {"histogram": histogram, "traces": traces}
    for group in (
        flags | {"column": column},
        flags | {"iq": iq},
        {"flipped": flipped, "histogram": histogram},
    ):
        if len(given := [f"--{name}" for name, value in group.items() if value]) > 1:
            raise InputError(f"{' and '.join(given)}: give only one of them.")
    if flipped and decay:
        raise InputError("--decay applies to a fit, and --flipped counts the errors without one.")
    if bool(column) != bool(quadrature) and (quadrature or iq):
        raise InputError("--column and --quadrature: give both, for I and for Q.")
    content: Content = "histogram" if histogram else "iq" if iq or quadrature else "values"
    named = {"--column": column, "--quadrature": quadrature}
    columns = {flag: name for flag, name in named.items() if name}
    sources = [(file, array), *([(flipped, flipped_array or array)] if flipped else [])]
    read = [
        read_sensor(
            path, "traces" if traces else content, array=name, columns=columns, decimal=decimal
        )
        for path, name in sources
    ]
    unit = same_unit(read[0].unit, read[-1].unit, f"{file} and {flipped}")
    states, angle_deg = [each.numbers for each in read], None
    if traces:
        states, angle_deg = _reduced(file, states, loaded)
    invert = loaded.backend.invert_readout
    if flipped:
        found = compare_prepared(*states)
    elif histogram:
        found = fit_histogram(*states[0].T, invert_readout=invert, decay=decay)
    else:
        found = fit_values(states[0], invert_readout=invert, decay=decay)
    warnings = list(found.warnings)
    if found.misfit is not None and found.misfit > _POOR_FIT:
        advice = "--flipped" if decay else "--decay, or --flipped"
        warnings.append(f"The fit is poor, so the error rates are rough. Try {advice}.")
    if len(unit) > 1:
        warnings.append(
            f"The file is in {unit}. If the instrument gives {unit[1]}, set readout.threshold = "
            f"{found.threshold * _PREFIXES[unit[0]]:.7g}."
        )
    angle_deg = found.angle_deg if angle_deg is None else angle_deg
    found = replace(found, angle_deg=angle_deg, unit=unit or None, warnings=tuple(warnings))
    for warning in warnings:
        print(warning, file=sys.stderr)
    if plot:
        found.plot(plot)
    names = [field.name for field in fields(found) if field.repr]
    result = {name: getattr(found, name) for name in names} | {"plot": plot}
    report(result, summary_rows(found) + [("plot", str(plot))] * bool(plot), as_json)


def _reduced(
    file: Path, states: list[NDArray[Any]], config: Config
) -> tuple[list[Floats], float | None]:
    """A value for each trace, and the angle along which complex traces were projected."""
    section, angle_deg = config.section(ReadoutSection), None
    if section.kind == "bit":
        raise InputError('--traces: needs a --config with readout.kind "blockade" or "elzerman".')
    shots, samples = states[0].shape
    if samples < section.samples:
        found = (
            f"is one trace of {shots:,}" if samples == 1 else f"has {shots:,} rows of {samples:,}"
        )
        raise InputError(
            f"readout.window: needs {section.samples:,} samples, and got {samples:,}: {file} "
            f"{found} samples. With --traces it must have a row for each shot."
        )
    if any(map(np.iscomplexobj, states)):
        angle_deg = section.angle_deg
        angle_deg = _angle_deg(states, config) if angle_deg is None else angle_deg
        states = [project(rows, angle_deg) for rows in states]
    value = Discriminator(config).value
    return [np.fromiter(map(value, rows), np.float64) for rows in states], angle_deg


def _angle_deg(states: list[NDArray[Any]], config: Config) -> float:
    section = config.section(ReadoutSection)

    def mean(rows: NDArray[Any], span_s: tuple[float, float] | None) -> NDArray[Any]:
        start, end = map(section.count, span_s) if span_s else (0, None)
        return np.asarray(rows[:, start:end].mean(axis=1))

    means = [mean(rows, section.window_s) for rows in states]
    if section.reference_s:
        means = [
            level - mean(rows, section.reference_s)
            for level, rows in zip(means, states, strict=True)
        ]
    if len(means) == 2:  # so that blips point the way that the config says
        return angle_between(*means[:: -1 if config.backend.invert_readout else 1])
    if section.kind == "elzerman":
        raise InputError(
            "readout.angle_deg: set it, or give --flipped, to tell which way a blip points."
        )
    return best_angle(means[0])
