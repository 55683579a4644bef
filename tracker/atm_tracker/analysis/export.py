"""Write a run's shots as HDF5 or CSV, a slice at a time."""

import json
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from atm_tracker.analysis.shots import Shots
from atm_tracker.base.errors import InputError
from atm_tracker.files.outputs import check_new, create
from atm_tracker.record.run import Run

FORMAT_VERSION = 1
HDF5 = (".h5", ".hdf5", ".nc")
_COLUMNS = {  # name: unit, and meaning
    "shot": ("1", "shot number"),
    "time_s": ("s", "time since the start"),
    "carrier_hz": ("Hz", "carrier frequency"),
    "outcome": ("1", "1 if the spin flipped"),
    "probe": ("1", "0 is the pulse, 1 its mirror"),
    "locked": ("1", "1 if locked"),
    "larmor_hz": ("Hz", "simulated Larmor frequency"),
    "sigma_hz": ("Hz", "controller's standard deviation"),
}
_CSV_ROWS = 2**14
Progress = Callable[[int], object]


def export_run(
    run: Run | str | Path, path: str | Path, *, start: int | None = None, stop: int | None = None
) -> Path:
    """Write the shots `[start:stop]` of a run or of a record's folder to the new file `path`.

    Its ending chooses the format: .csv, or .h5, .hdf5 or .nc for HDF5 in netCDF-4's layout.
    """
    write(Shots(run, start, stop), Path(path), "path")
    return Path(path)


def has_hdf5() -> bool:
    return bool(find_spec("h5netcdf") and find_spec("h5py"))


def write(shots: Shots, path: Path, flag: str, progress: Progress = lambda shots: None) -> None:
    check_new(path, flag, (*HDF5, ".csv"))
    as_hdf5 = path.suffix.lower() in HDF5
    if as_hdf5 and not has_hdf5():
        raise InputError(
            f"{flag}: {path} needs h5netcdf and h5py. Install atm-tracker with its [hdf5] extra, "
            "or write a .csv."
        )
    sample = shots.read(0, 1)
    names = [name for name in _COLUMNS if getattr(sample, name) is not None]
    with create(path) as file:
        if as_hdf5:
            file.close()  # HDF5 opens it again itself. The name is ours now.
            _write_hdf5(shots, names, path, progress)
        else:
            _write_csv(shots, names, file, progress)


def _write_csv(shots: Shots, names: list[str], file: BinaryIO, progress: Progress) -> None:
    file.write(",".join(names).encode() + b"\n")
    for chunk in shots.chunks():
        for at in range(0, len(chunk), _CSV_ROWS):
            columns = [_column(chunk, name)[at : at + _CSV_ROWS].tolist() for name in names]
            # JSON's numbers are the shortest that read back exactly, and msgspec is quick at them.
            text = msgspec.json.encode(list(zip(*columns, strict=True)))
            file.write(text[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n")
        progress(len(chunk))


def _write_hdf5(shots: Shots, names: list[str], path: Path, progress: Progress) -> None:
    import h5netcdf

    info, sample, done = shots.info, shots.read(0, 1), 0
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            run_id=info.run_id,
            qubit=info.qubit,
            started=info.started,
            status=info.status,
            seed=info.seed,
            config=json.dumps(info.config),
            versions=json.dumps(info.versions),
            events=msgspec.json.encode(shots.events).decode(),
        )
        file.dimensions["shot"] = len(shots)
        for name in names:
            variable = file.create_variable(
                name,
                ("shot",),
                _column(sample, name).dtype,
                chunks=(min(len(shots), 2**16),),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
            )
            variable.attrs["units"], variable.attrs["long_name"] = _COLUMNS[name]
            if name not in ("shot", "time_s"):
                variable.attrs["coordinates"] = "time_s"
        file["locked"].attrs["dtype"] = "bool"  # how xarray marks one
        for chunk in shots.chunks():
            for name in names:
                file[name][done : done + len(chunk)] = _column(chunk, name)
            done += len(chunk)
            progress(len(chunk))


def _column(run: Run, name: str) -> Any:
    return run.locked.view(np.int8) if name == "locked" else getattr(run, name)
