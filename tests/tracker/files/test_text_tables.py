"""Units, times, rows that are not data, impossible values, and the fast path."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_tracker import InputError
from atm_tracker.files import tables

LARMOR = [18e9 + offset for offset in (2765, 9338, 11981, 1556, 8799, 12370, 8074)]
TIMED = {"time_column": 1}


def table(heading, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([heading, *rows]) + "\n"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table("0", LARMOR), {}),
        (table("7", LARMOR), {}),
        (table("Wed Jan 31 13:00:00 2024", LARMOR), {}),
        (table("Jan 31, 2024", range(7), LARMOR), {"column": 2}),
        (table(",0", range(7), LARMOR), {"column": 2}),
        (table(",0", range(7), map(int, LARMOR)), {"column": 2}),
        (table("0,1", np.arange(7.0), LARMOR), TIMED),
        (table("0,1", np.arange(7.0) + 5, LARMOR), TIMED),
        (table("7", range(7), LARMOR), TIMED),
        (table("7 2", np.arange(7.0), LARMOR, separator=" "), TIMED),
        (table("Instrument,counter\nGate,0.1\ntime,f", range(7), LARMOR), TIMED),
        (table("Instrument,counter\nGate,0.1\nRange,10\n\ntime,f", range(7), LARMOR), TIMED),
    ],
)
def test_numbers_above_the_rows_are_no_samples(load, text, keys):
    assert load(text, subtract="none", **keys) == (list(range(7)), LARMOR)


def test_a_first_row_that_only_looks_like_a_heading_stays_a_sample(load):
    assert load("0\n5\n3\n-2\n")[1] == [0, 5, 3, -2]
    assert load("0\n0.5\n0.25\n-2\n")[1] == [0, 0.5, 0.25, -2]
    assert load("3\n5\n3\n-2\n")[1] == [3, 5, 3, -2]
    assert load("t,f\n0,1\n1.0,2.0\n2.0,4.0\n", **TIMED)[1] == [1, 2, 4]


@pytest.mark.parametrize(
    ("heading", "seconds", "hertz"),
    [
        ("time (milliseconds),offset_hz", 1e-3, 1),
        ("time (s),detuning (MHz)", 1, 1e6),
        ("t [µs],df [kHz]", 1e-6, 1e3),
        ("t / ps,f in GHz", 1e-12, 1e9),
        ("time_hr,q1_kHz", 3600, 1e3),
        ("timeMs,freqMHz", 1e-3, 1e6),
        ("day,offset from 18 GHz (mHz)", 86400, 1e-3),
        ("MJD,offset at 18 GHz", 86400, 1),
        ("time,offset\nmin,kHz", 60, 1e3),
        ("Day,one\nrate (kHz): 10,gate (ms): 1\nt,f", 1, 1),
        ("time_ms,0", 1e-3, 1),
        ("time (UTC),qubit_A (fit)", 1, 1),
    ],
)
def test_a_unit_in_a_heading_is_used_unless_the_config_gives_one(load, heading, seconds, hertz):
    text = table(heading, [0, 1, 2], [0.1, 0.2, 0.4])
    times, values = load(text, **TIMED)
    assert (times[1], values[1]) == pytest.approx((seconds, 0.2 * hertz), rel=1e-12, abs=0)
    assert load(text, time_unit="2 s", scale="10 Hz", **TIMED) == ([0, 2, 4], [1, 2, 4])


@pytest.mark.parametrize(
    ("heading", "start", "step", "key"),
    [
        *(
            (f"t,{name}", 0, 1, "scale")
            for name in ("B (nT)", "B [T]", "w (rad/s)", "f_mhz", "f (10 kHz)", "drift (Hz/s)")
        ),
        ("ticks,f", 0, 1, "time_unit"),
        ("t (10 ms),f", 0, 1, "time_unit"),
        ("t,f", 1.7e12, 100, "time_unit"),
        ("t,f", 739_000.5, 1e-5, "time_unit"),
        ("t,f", 60_400.5, 1e-5, "time_unit"),
        ("timestamp,f", 0, 6e6, "time_unit"),
    ],
)
def test_a_unit_that_is_not_certain_is_asked_about(load, heading, start, step, key):
    with pytest.raises(InputError, match=f"^{key}: "):
        load(table(heading, start + step * np.arange(3), [1, 2, 4]), **TIMED)


@pytest.mark.parametrize(
    ("form", "heading"),
    [
        ("%Y-%m-%d %H:%M:%S {}", "date time f"),
        ("%d.%m.%Y;%H:%M:%S;{}", "date;time;f"),
        ("%H:%M:%S,{}", "time,f"),
        ("%m/%d/%Y %I:%M:%S %p,{}", "time,f"),
        ("%d/%m/%y %H:%M:%S,{}", "time,f"),
        ("%d-%b-%Y %H:%M:%S,{}", "time,f"),
        ('"%B %d, %Y %I:%M:%S %p",{}', "time,f"),
        ("%a %b %d %H:%M:%S %Y,{}", "time,f"),
        ("%Y-%m-%dT%H:%M:%S.%f+01:00,{}", "time,f"),
    ],
)
def test_dates_and_times_run_on_past_midnight(load, form, heading):
    start = datetime(2024, 1, 31, 23, 59, 58)
    rows = [(start + timedelta(seconds=n)).strftime(form).format(10 * n) for n in range(4)]
    assert load(table(heading, rows), time_column="time") == ([0, 1, 2, 3], [0, 10, 20, 30])


def test_a_pandas_timedelta_and_a_change_of_zone_are_read(load):
    text = "t,f\n0 days 23:59:59,1\n1 days 00:00:00,2\n1 days 00:00:01,4\n"
    assert load(text, **TIMED)[0] == [0, 1, 2]
    assert load("t,f\n2024-03-31 01:59:59+01:00,1\n2024-03-31 03:00:00+02:00,2", **TIMED)[0] == [
        0,
        1,
    ]


def test_day_and_month_are_asked_about_only_where_it_matters(load):
    assert load("t,f\n1/2/2024 1:00:00 PM,1\n1/2/2024 1:00:01 PM,2\n", **TIMED)[0] == [0, 1]
    text = "t,f\n1/2/2024 11:59:59 PM,1\n2/2/2024 12:00:00 AM,2\n"
    with pytest.raises(InputError, match=r"line 3: '2/2/2024' .* date_order"):
        load(text, **TIMED)
    assert load(text, date_order="dmy", **TIMED)[0] == [0, 1]


BLOCK = "% Time (s); {} (Hz)\n0.0; 1\n0.1; 2\n0.2; 4\n"


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("0\n-12.0\n7.5\n3.25\n", {}, "line 1: '0' can be the heading that pandas writes"),
        (BLOCK.format("A") + BLOCK.format("B"), {"column": 2}, "line 5 is a second heading"),
        (BLOCK.format("A") * 2, {"column": 2}, "line 5 is a second heading"),
        ("t,a\n0,1\n1,2\n\nt,b\n0,5\n1,6\n2,7\n", {"column": 2}, "line 5 is a second heading"),
        ("0 1\n1 2\n2 4\n\n\n0 5\n1 6\n", {"column": 2}, "line 6: the first column starts again"),
        ("n,f\n0,1\n1,2\n2,4\nTotal,7\n", {"column": "f"}, "line 5: 'Total'"),
        ("n,f\na,1\nb,2\nc,4\nMean,2.3\n", {"column": "f"}, "line 5: 'Mean'"),
        ("n,f\n0,1\n1,2\n2,4\n,7\n", {"column": "f"}, "line 5: .* totals"),
        ("f\n10\n11\n12\n11\n10\n54\n", {}, "line 7: 54 is the sum"),
        (table("f", [*LARMOR, 0, *LARMOR]), {"subtract": "mean"}, "line 9: 0 cannot be right"),
        (table("f", [8e6 + 1, 8e6, -3, 8e6 + 2]), {"subtract": "first"}, "line 4: -3 cannot be"),
        (table("f (THz)", [384.2301, -4, 384.2302]), {"subtract": "first"}, "line 3: -4 cannot"),
        (table("f", LARMOR), {}, 'near 18 GHz.* subtract = "first"'),
        (table(",".join("1" * 12), [",".join("25" * 6)]), {"column": 2}, "transpose"),
    ],
)
def test_what_cannot_be_a_sample_is_named_by_its_line(load, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(text, **keys)


def test_true_jumps_and_a_logger_that_repeats_its_heading_are_read(load):
    assert load(table("f", jumps := [5, 0, 117e6, 117e6 + 3, 117e6, 0, 117e6]))[1] == jumps
    assert load("# t,f\n0,1\n1,2\n# t,f\n2,4\n# warm, again\n3,8\n", **TIMED)[1] == [1, 2, 4, 8]


ODD = [
    "",
    "# note",
    "# 1{0}2",
    "Total{0}5",
    "7",
    "7{0}8{0}9",
    "{0}",
    "7{0}",
    "7{0}oops",
    '"7"{0}"8"',
]


@pytest.mark.slow
@given(
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    odd=st.lists(st.tuples(st.integers(5, 70), st.sampled_from(ODD)), max_size=2),
    columns=st.sampled_from([[0], [1], [0, 1]]),
    width=st.sampled_from([1, 2, 2]),
)
def test_numpy_reads_a_piece_just_as_the_careful_reader_does(
    tmp_path_factory, marks, odd, columns, width
):
    separator, point = marks
    rows = [separator.join([f"{n}.5", f"{n / 7!r}"][:width]).replace(".", point) for n in range(80)]
    for at, line in odd:
        rows.insert(at, line.format(separator))
    path = tmp_path_factory.mktemp("pieces") / "table.txt"
    path.write_text(table(separator.join("tf"[:width]), rows))

    def read(piece):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tables, "PIECE", piece)
            try:
                found = tables.TextTable(path)
                values = found.numbers([n for n in columns if n < width] or [0])
            except InputError:
                return None
        return values.tobytes(), [found.where(row) for row in range(len(values))]

    assert read(40) == read(10**6)


@pytest.mark.slow
@pytest.mark.parametrize("stamped", [False, True])
def test_a_long_file_is_parsed_by_numpy_and_still_names_its_lines(load, monkeypatch, stamped):
    values, careful, number = (
        np.random.default_rng(1).normal(size=12_000).tolist(),
        [],
        tables.number,
    )
    times = np.arange(12_000).astype("datetime64[s]" if stamped else int)
    monkeypatch.setattr(tables, "number", lambda *cell: careful.append(cell) or number(*cell))
    assert load(table("t,f", times, values), **TIMED) == (list(range(12_000)), values)
    assert len(careful) < 12_000
    values[7000] = 9.9e37
    with pytest.raises(InputError, match="line 7002: "):
        load(table("t,f", times, values), **TIMED)
