"""Binary files, each written by the library that labs write it with."""

import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from atm_tracker import InputError
from atm_tracker.files.formats import open_table
from atm_tracker.files.stored import entry

T, F = np.array([0.0, 1000, 2000, 3000]), np.array([1.5, -2, 4, 3])
EXPECTED = ([0, 1, 2, 3], [1500, -2000, 4000, 3000])
NAMED = {"time_column": "t_ms", "column": "f_kHz"}
MATRIX = {"time_column": 1, "column": 2, "time_unit": "1 ms", "scale": "1 kHz"}


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def mat(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"scan/{name}", data=array, compression="gzip")


def netcdf(path, engine):
    import xarray

    time = ("time", np.datetime64("2024-01-31") + T.astype("timedelta64[ms]"))
    data = xarray.Dataset({"f": ("time", F, {"units": "kHz"})}, {"time": time})
    packed = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1.0, "_FillValue": -99}
    data.to_netcdf(path, engine=engine, encoding={"f": packed})


@pytest.mark.parametrize(
    ("write", "keys"),
    [
        (lambda path: npy(path, [T, F]), MATRIX),
        (lambda path: npy(path, np.rec.fromarrays([T, F], names="t_ms,f_kHz")), NAMED),
        (lambda path: npz(path, t_ms=T, f_kHz=F, gain=3), {"time_column": "t_ms"}),
        (lambda path: npz(path, t=T.astype("m8[ms]"), f_kHz=F), {"time_column": "t"}),
        (lambda path: npz(path, data=np.c_[T, F], other=F), MATRIX | {"array": "data"}),
        (lambda path: mat(path, t_ms=T, f_kHz=F, note="text"), NAMED),
        (lambda path: mat(path, a={"t_ms": T, "f_kHz": F}, t_ms=F), NAMED | {"array": "a"}),
        (lambda path: mat(path, a={"b": {"c": np.c_[T, F]}}, d=F), MATRIX | {"array": "a.b.c"}),
        (lambda path: hdf5(path, t_ms=T, f_kHz=F), {"array": "f_kHz", "time_column": "t_ms"}),
        (lambda path: netcdf(path, "h5netcdf"), {"time_column": "time"}),
        (lambda path: netcdf(path, "scipy"), {"time_column": "time"}),
    ],
)
def test_each_format_gives_the_same_trace_and_a_damaged_file_an_error(load, tmp_path, write, keys):
    write(path := tmp_path / "data")
    assert load(path, **keys) == EXPECTED
    (cut := tmp_path / "cut").write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError):
        load(cut, **keys)


def test_files_that_matlab_itself_wrote_are_read():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy comes without its test data")
    angle = np.arange(9) * np.pi / 4
    for name, expected in [
        ("testdouble_6.1_SOL2.mat", angle),  # big-endian
        ("testcomplex_7.4_GLNX86.mat", np.exp(1j * angle)),
        ("testhdf5_7.4_GLNX86.mat", angle),  # -v7.3
    ]:
        assert open_table(folder / name).numbers([0])[:, 0] == pytest.approx(expected)


def test_a_matrix_of_matlab_v73_keeps_its_rows_and_its_complex_values(tmp_path):
    rows = np.arange(6.0).reshape(2, 3)
    with h5py.File(path := tmp_path / "traces.mat", "w", userblock_size=512) as file:
        file["z"] = np.rec.fromarrays([rows.T, -rows.T], names="real,imag")
        file["z"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert (open_table(path, turn_below=0).numbers(range(3)) == rows * (1 - 1j)).all()


@pytest.mark.slow
def test_the_runs_of_a_qcodes_database_are_read_and_left_as_they_are(load, tmp_path):
    from qcodes.dataset import Measurement, connect, new_experiment

    connection = connect(path := tmp_path / "lab 1.db")
    experiment = new_experiment("drift", "sample", conn=connection)
    first, second = Measurement(experiment), Measurement(experiment)
    first.register_custom_parameter("t", unit="ms")
    for name, kind in (("f", "numeric"), ("z", "complex")):
        first.register_custom_parameter(name, unit="kHz", setpoints=["t"], paramtype=kind)
    second.register_custom_parameter("trace", paramtype="array")
    with first.run() as saver:
        for t, f in zip(T, F, strict=True):
            saver.add_result(("t", t), ("f", f), ("z", 1j * f))
    with second.run() as saver:
        for scale in (1, 2):
            saver.add_result(("trace", scale * F))
    connection.close()
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert load(path, array="run1", column="f", time_column="t") == EXPECTED
    assert (open_table(path, array="z").numbers([0])[:, 0] == 1j * F).all()
    assert (open_table(path, array="run2", turn_below=0).numbers(range(4)) == [F, 2 * F]).all()
    with pytest.raises(InputError, match="3 arrays: run2/trace, run1/f, run1/z"):
        load(path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, r"3 arrays: a/f \(4\), b/f \(4\), t \(3\)"),
        ({"column": "f"}, r"can be a/f \(4\), b/f \(4\)"),
        ({"array": "g"}, "has no 'g'. It holds a/f"),
        ({"column": "a/f", "time_column": "t"}, "equally many"),
    ],
)
def test_a_name_that_is_missing_or_ambiguous_lists_the_arrays(load, tmp_path, keys, cause):
    npz(path := tmp_path / "data.npz", **{"a/f": F, "b/f": F, "t": T[:3]})
    with pytest.raises(InputError, match=cause):
        load(path, **keys)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(load, tmp_path):
    objects = np.array([Touch(tmp_path / "unpickled")] * 2)
    npy(tmp_path / "a.npy", objects)
    npz(tmp_path / "b.npz", f=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match=r"never (unpickled|loaded)"):
            load(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("write", [npz, mat, hdf5])
def test_the_limit_holds_for_what_the_picked_array_expands_to(load, tmp_path, monkeypatch, write):
    monkeypatch.setattr(entry, "MAX_BYTES", 100_000)
    write(path := tmp_path / "data", large=np.zeros(20_000), small=F)
    assert path.stat().st_size < 20_000
    with pytest.raises(InputError, match="large is not read: it expands to more than the limit"):
        load(path, array="large")
    assert load(path, array="small")[1] == list(F)


def test_a_size_that_is_only_declared_is_refused_unread(load, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("f", (10**12,), "f8", chunks=(1000,))
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive, archive.open("f.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("a.h5", "b.npz"):
        with pytest.raises(InputError, match="limit of 400 MB"):
            load(tmp_path / name)
