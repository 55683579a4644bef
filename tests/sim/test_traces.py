import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_sim.config import Trace
from atm_sim.traces import load_trace
from atm_tracker import InputError, load_run, track

VALUES = [1.5, -2.25, 1300.125]
BY_NAME = {"column": "offset", "period": "1 s"}
TIMED = {"column": "offset", "time_column": "t"}


def load(folder, text, keys, encoding="utf-8"):
    (folder / "trace.csv").write_bytes(text.encode(encoding))
    return load_trace(Trace.model_validate({"kind": "trace", "file": folder / "trace.csv", **keys}))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,offset\n0,1.5\n1,-2.25\n2,1300.125\n", TIMED),
        ("Run 7, cooldown 3\n\n# note\nt,offset\ns,Hz\n0,1.5\n# pause\n1,-2.25\n2,1300.125", TIMED),
        ("t;offset\r\n0;1,5\r\n1;-2,25\r\n2;1.300,125\r\n;\r\n", TIMED),
        ("sep=;\nt;Offset ;\n0;1,5;\n1;-2,25;\n2;1 300,125;\n", TIMED),
        ('"t","offset"\n"0","1,5"\n"1","−2,25"\n"2","1300,125"\n', TIMED),
        ('t,offset\n0,1.5\n1,-2.25\n2,"1,300.125"\n', TIMED),
        ("# t\toffset\n0\t1.5e0\n1\t-2.25\n2\t1.300125E+03\n", TIMED),
        ("t   offset\n0   1,5\n1  -2,25\n2   1300,125\n", TIMED),
        ("t|offset\n0|1.5\n1|-2.25\n2|1300.125\n", {"time_column": 1}),
        ("rate,1\nt,offset\n0,1.5\n1,-2.25\n2,1300.125\n", {"column": 2, "period": "1 s"}),
        ("t,offset\n0,1.5\n1000,-2.25\n2000,1300.125\n", TIMED | {"time_unit": "1 ms"}),
        (
            "t,offset\n2024-01-31 23:59:59,1.5\n2024-02-01 00:00:00,-2.25\n"
            "2024-02-01 00:00:01,1300.125",
            TIMED,
        ),
        ("t,offset\n10:00:59,1.5\n10:01:00,-2.25\n10:01:01,1300.125", TIMED),
        ("offset\n1,5\n-2,25\n1300,125\n", BY_NAME),
        ("1.5\r\r\n-2.25\r\r\n1300.125\r\r\n", {"period": "1 s"}),
        ("1,5\n-2,25\n1300,125\n", {"period": "1 s", "decimal": ","}),
        ("offset,note\n1.5,\n-2.25,door open\n1300.125,\n", BY_NAME),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_trace_loads_as_people_save_it(tmp_path, text, keys, encoding):
    time_s, offset_hz = load(tmp_path, text, keys, encoding)
    assert (list(time_s), list(offset_hz)) == ([0, 1, 2], VALUES)


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("t,offset\n0,1\n1,\n2,3\n", TIMED, "line 3: the value is missing"),
        ("t,offset\n0,NaN\n1,2\n2,3\n", TIMED, "line 2: the value is missing"),
        ("t,offset\n0,oops\n1,2\n2,3\n", TIMED, "line 2: 'oops' is not a number"),
        ("offset\n1\n2\n\n3\n4\n", BY_NAME, "line 4 is empty"),
        ("t,offset\n0,1\n1,2\n2,3\n9,4\n", TIMED, "line 5: a gap of 7 s"),
        ("t,offset\n0,1\n1,2\n1,3\n", TIMED, "line 4: the time .* does not increase"),
        ("t,offset\n0,1\n1,99999.00\n2,3\n", TIMED, "line 3: 99999 is a missing-value code"),
        ("t,offset\n0,1\n1,9.91E37\n2,3\n", TIMED, "missing-value code"),
        ("t,offset\n0,1\n1,-7\n2,3\n", TIMED | {"missing": -7}, "missing-value code"),
        ("t,offset\n0,4\n1,4\n2,4\n", TIMED, "constant"),
        ("t,offest\n0,1\n1,2\n", TIMED, "Did you mean 'offest'"),
        ("t,offset\n0,1\n1,2\n", {"column": 3, "period": "1 s"}, "from 1 to 2"),
        ("t,offset\n0,1\n1,2\n", {"period": "1 s"}, "has 2 columns"),
        ("t,offset\n0,1\n1,2\n2,3\nTotal,6\n", TIMED, "line 5: 'Total' is not a number"),
        ("t,offset\n0,1\n1,2,5\n2,3\n3,4\n", TIMED, "line 3 has 3 cells"),
        ("1,5\n2,25\n", {"period": "1 s"}, "one number or two"),
        ("t;offset\n0;1,500\n1;2,250\n", TIMED, "decimals or thousands"),
        ("t;offset\n0;1,5\n1;2.25\n", TIMED, "line 3: '2.25' is not a number"),
        ("t,offset\n#DIV/0!,1\n1,2\n2,3\n3,4\n", TIMED, "line 2: '#DIV/0!' is not a number"),
        ("offset\n1\n#VALUE!\n2\n3\n", BY_NAME, "line 3: '#VALUE!' is not a number"),
        ("t,offset\n45365.1,1\n45365.2,2\n", TIMED, "may not be seconds"),
        ("", BY_NAME, "no rows"),
    ],
)
def test_a_trace_that_would_be_misread_names_the_cause(tmp_path, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text, keys)


@pytest.mark.slow
@given(
    st.lists(st.floats(-900, 900), min_size=3, max_size=20, unique=True),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_any_values_survive_any_separator_and_decimal_mark(tmp_path_factory, values, marks):
    separator, point = marks
    rows = [f"{n}.0{separator}{value!r}".replace(".", point) for n, value in enumerate(values)]
    text = "\n".join([f"t{separator}offset", *rows])
    assert list(load(tmp_path_factory.mktemp("trace"), text, TIMED)[1]) == values


@pytest.mark.parametrize(
    ("array", "keys"),
    [
        (np.array(VALUES), {"period": "1 s"}),
        (np.column_stack([np.arange(3), VALUES]), {"time_column": 1, "column": 2}),
        (np.rec.fromarrays([np.arange(3), VALUES], names="t,offset"), TIMED),
    ],
)
def test_a_npy_file_loads(tmp_path, array, keys):
    np.save(tmp_path / "trace.npy", array)
    trace = Trace.model_validate({"kind": "trace", "file": tmp_path / "trace.npy", **keys})
    assert list(load_trace(trace)[1]) == VALUES


def test_a_trace_is_scaled_and_interpolated_and_must_cover_the_run(tmp_path):
    (tmp_path / "drift.csv").write_text("10\n30\n20\n")
    trace = {"kind": "trace", "file": str(tmp_path / "drift.csv"), "period": "10 ms"}
    config = {"sim": {"noise": [trace | {"scale": "1 kHz", "subtract": "first"}]}}
    larmor_hz = track(config, shots=201).larmor_hz - 18e9
    assert larmor_hz[[0, 50, 100, 200]] == pytest.approx([0, 1e4, 2e4, 1e4])
    with pytest.raises(InputError, match=r"ends at 20 ms, so it is shorter .* 201 shots at most"):
        track(config, shots=202)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "worst_khz"), [("fixed", 16), ("binary-search", 18), ("auto", 15)]
)
def test_a_real_magnetometer_record_is_tracked_unedited(
    cli, tmp_path, outside_data, kind, worst_khz
):
    (tmp_path / "usgs.toml").write_text(
        f"[controller]\nkind = '{kind}'\ngain = '9 kHz'\n[[sim.noise]]\nkind = 'trace'\n"
        f"file = '{outside_data / 'usgs_LLO20200106vsec.sec'}'\n"
        "column = 'LLOU'\nperiod = '1 ms'\nscale = '2800 Hz'\nsubtract = 'first'\n"
    )
    result = cli("run", "usgs.toml", "--shots", 144_000, "--seed", 1, "--out", "out", "--json")
    assert load_run("out").larmor_hz.std() == pytest.approx(188e3, rel=0.01)
    assert json.loads(result.out)["rms_error_hz"] < worst_khz * 1e3
    refused = cli("run", "usgs.toml", "--set", "sim.noise.0.column=LLONUL")
    assert (refused.code, "missing-value code" in refused.err) == (2, True)
