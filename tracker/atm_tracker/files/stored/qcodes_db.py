"""The runs in a QCoDeS database. It is only read: qcodes itself would upgrade an old one."""

import io
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from atm_tracker.files.stored.entry import Array, Entry, Refused, check_size

_DEADLINE_S = 120


def qcodes_entries(path: Path) -> Iterator[Entry]:
    """`run7/signal` for what was measured, and `run7/signal/time` for each of its setpoints."""
    with closing(_connect(path)) as database:
        tables = {
            row[0] for row in database.execute("SELECT name FROM sqlite_master WHERE rootpage")
        }
        if not tables >= {"runs", "layouts", "dependencies"}:
            raise Refused("it is an SQLite database, but not one of QCoDeS")
        rows = database.execute(
            "SELECT layout_id, run_id, result_table_name, parameter, unit "
            "FROM layouts JOIN runs USING (run_id) ORDER BY run_id DESC, layout_id"
        ).fetchall()
        pairs = database.execute("SELECT dependent, independent FROM dependencies").fetchall()
    parameters = {row[0]: row[1:] for row in rows if row[2] in tables}
    setpoints: dict[int, list[int]] = {}
    for dependent, independent in pairs:
        setpoints.setdefault(dependent, []).append(independent)
    swept = {independent for _, independent in pairs}
    for key, (run, table, name, unit) in parameters.items():
        if key not in swept:
            yield Entry(
                f"run{run}/{name}", None, partial(_load, path, table, name, name), unit or ""
            )
            for *_, axis, axis_unit in (parameters[other] for other in setpoints.get(key, ())):
                load = partial(_load, path, table, axis, name)
                yield Entry(f"run{run}/{name}/{axis}", None, load, axis_unit or "", axis=True)


def _connect(path: Path) -> sqlite3.Connection:
    # With no journal beside it nobody is writing, and "immutable" then leaves no files behind.
    path = path.resolve()
    in_use = any(Path(f"{path}-{journal}").exists() for journal in ("wal", "journal"))
    # "file://server/share" is no address for SQLite, but "file:////server/share" is.
    address = path.as_uri().replace(
        "file://", "file:////" if path.drive[:2] == r"\\" else "file://"
    )
    database = sqlite3.connect(f"{address}?mode=ro&immutable={int(not in_use)}", uri=True)
    end = time.monotonic() + _DEADLINE_S
    database.set_progress_handler(lambda: time.monotonic() > end, 100_000)
    return database


def _load(path: Path, table: str, name: str, measured: str) -> Array:
    """Each measured parameter has rows of its own, in which its setpoints are repeated."""
    table, name, measured = (f"`{word.replace('`', '``')}`" for word in (table, name, measured))
    rows = f"FROM {table} WHERE {measured} IS NOT NULL"
    with closing(_connect(path)) as database:
        count, blob_bytes = database.execute(
            f"SELECT count(*), total(length({name}) * (typeof({name}) = 'blob')) {rows}"
        ).fetchone()
        check_size(max(int(blob_bytes), 8 * count))
        cells = (row[0] for row in database.execute(f"SELECT {name} {rows} ORDER BY id"))
        if blob_bytes:  # arrays and complex numbers, each in the .npy format
            arrays = [
                np.lib.format.read_array(io.BytesIO(cell), allow_pickle=False) for cell in cells
            ]
            if len({array.shape for array in arrays}) > 1:
                raise Refused("its arrays differ in length")
            return np.stack(arrays)
        try:
            return np.fromiter((np.nan if cell is None else float(cell) for cell in cells), float)
        except ValueError:
            raise Refused("it holds text, not numbers") from None
