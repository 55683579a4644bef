"""Write the shots of a run, or of several qubits, as HDF5 or CSV, a slice at a time."""

import json
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from atm_tracker.analysis.hindsight.frequency import Hindsight
from atm_tracker.analysis.shots.reader import Shots, open_shots
from atm_tracker.base.errors import InputError
from atm_tracker.files.outputs import check_new, create
from atm_tracker.record.run import Run

FORMAT_VERSION = 2
HDF5 = (".h5", ".hdf5", ".nc")
_COLUMNS = {  # name: type, unit, and meaning
    "shot": ("i8", "1", "shot number"),
    "time_s": ("f8", "s", "time since the start"),
    "carrier_hz": ("f8", "Hz", "carrier frequency"),
    "outcome": ("u1", "1", "1 if the spin flipped"),
    "probe": ("u1", "1", "0 is the pulse, 1 its mirror"),
    "locked": ("i1", "1", "1 if locked"),
    "larmor_hz": ("f8", "Hz", "simulated Larmor frequency"),
    "sigma_hz": ("f8", "Hz", "controller's standard deviation"),
    "played_hz": ("f8", "Hz", "frequency at which the shot was played"),
    "check": ("i1", "1", "1 if a check shot"),
    "confirmed": ("i1", "1", "1 if locked, and later evidence agreed"),
    "unix_time_s": ("f8", "s", "wall-clock time since 1970 in UTC"),
    "frequency_hz": ("f8", "Hz", "Larmor frequency in hindsight"),
    "frequency_sigma_hz": ("f8", "Hz", "standard error of the frequency in hindsight"),
}
_HINDSIGHT = ("frequency_hz", "frequency_sigma_hz")
_CSV_ROWS = 2**14
Progress = Callable[[int], object]


def export_run(
    run: Run | str | Path,
    path: str | Path,
    *,
    start: int | None = None,
    stop: int | None = None,
    hindsight: bool = True,
) -> Path:
    """Write the shots `[start:stop]` of a run or of a record's folder to the new file `path`.

    Its ending chooses the format: .csv, or .h5, .hdf5 or .nc for HDF5 in netCDF-4's layout.
    A folder with a record for each qubit gives one file, with a qubit dimension or column.
    Without `hindsight` it lacks the frequency in hindsight, which takes most of the time.
    """
    write(open_shots(run, start, stop), Path(path), "path", hindsight)
    return Path(path)


def has_hdf5() -> bool:
    return bool(find_spec("h5netcdf") and find_spec("h5py"))


def write(
    source: Shots | dict[str, Shots],
    path: Path,
    flag: str,
    hindsight: bool,
    progress: Progress = lambda shots: None,
) -> None:
    check_new(path, flag, (*HDF5, ".csv"))
    as_hdf5 = path.suffix.lower() in HDF5
    if as_hdf5 and not has_hdf5():
        raise InputError(
            f"{flag}: {path} needs h5netcdf and h5py. Install atm-tracker with its [hdf5] extra, "
            "or write a .csv."
        )
    several = not isinstance(source, Shots)
    records = [source] if isinstance(source, Shots) else list(source.values())
    samples = [shots.read(0, 1) for shots in records]
    names = [name for name in _COLUMNS if any(getattr(one, name, 0) is not None for one in samples)]
    names = [name for name in names if hindsight or name not in _HINDSIGHT]
    with create(path) as file:
        if as_hdf5:
            file.close()  # HDF5 opens it again itself. The name is ours now.
            _write_hdf5(records, several, names, path, progress)
        else:
            _write_csv(records, several, names, file, progress)


def _tables(shots: Shots, names: list[str], progress: Progress) -> Iterator[list[NDArray[Any]]]:
    """The named columns of each chunk."""
    hindsight = Hindsight(shots)
    for chunk in shots.chunks():
        made = {}
        if _HINDSIGHT[0] in names:
            made = dict(zip(_HINDSIGHT, hindsight.at(chunk.time_s), strict=True))
        columns = (made[name] if name in made else getattr(chunk, name) for name in names)
        yield [
            np.full(len(chunk), np.nan) if column is None else column.astype(_COLUMNS[name][0])
            for name, column in zip(names, columns, strict=True)
        ]
        progress(len(chunk))


def _write_csv(
    records: list[Shots], several: bool, names: list[str], file: BinaryIO, progress: Progress
) -> None:
    file.write(",".join(["qubit"] * several + names).encode() + b"\n")
    for shots in records:
        lead = f"{_cell(shots.info.qubit)},".encode() * several
        for table in _tables(shots, names, progress):
            for at in range(0, len(table[0]), _CSV_ROWS):
                rows = zip(*(column[at : at + _CSV_ROWS].tolist() for column in table), strict=True)
                # JSON's numbers are the shortest that read back exactly, and msgspec is quick.
                text = msgspec.json.encode(list(rows))[2:-2].replace(b"null", b"")
                file.write(lead + text.replace(b"],[", b"\n" + lead) + b"\n")


def _cell(text: str) -> str:
    """Quoted, and with an apostrophe first where a spreadsheet would take it for a formula."""
    text = "'" * text.lstrip().startswith(tuple("=+-@")) + text
    return '"' + text.replace('"', '""') + '"'


def _write_hdf5(
    records: list[Shots], several: bool, names: list[str], path: Path, progress: Progress
) -> None:
    import h5netcdf
    import h5py

    longest, facts = max(map(len, records)), [_facts(shots) for shots in records]
    dimensions = {"qubit": len(records), "row": longest} if several else {"shot": longest}
    with h5netcdf.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.dimensions.update(dimensions)
        if several:
            file.create_variable("shots", ("qubit",), data=[len(shots) for shots in records])
            for key in facts[0]:
                data = np.array([str(one[key]) for one in facts], dtype=object)
                file.create_variable(key, ("qubit",), h5py.string_dtype(), data=data)
        else:
            file.attrs.update(facts[0])
        for name in names:
            kind, unit, meaning = _COLUMNS[name]
            variable = file.create_variable(
                name,
                tuple(dimensions),
                kind,
                chunks=(1,) * several + (min(longest, 2**16),),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
            )
            variable.attrs.update(units=unit, long_name=meaning)
            if name not in ("shot", "time_s"):
                variable.attrs["coordinates"] = "time_s"
            if kind == "i1":
                variable.attrs["dtype"] = "bool"  # how xarray marks one
        for number, shots in enumerate(records):
            row, done = (number,) * several, 0
            for table in _tables(shots, names, progress):
                for name, column in zip(names, table, strict=True):
                    file[name][(*row, slice(done, done + len(column)))] = column
                done += len(table[0])
            for name in names if done < longest else ():
                padding = {"f8": np.nan, "i8": -1}.get(_COLUMNS[name][0], 0)
                file[name][(*row, slice(done, longest))] = padding


def _facts(shots: Shots) -> dict[str, Any]:
    info = shots.info
    return {
        "run_id": info.run_id,
        "qubit": info.qubit,
        "started": info.started,
        "status": info.status,
        "seed": info.seed,
        "config": json.dumps(info.config),
        "versions": json.dumps(info.versions),
        "events": msgspec.json.encode(shots.events).decode(),
    }
