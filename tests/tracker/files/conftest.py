from pathlib import Path

import pytest

from atm_sim.config import Trace
from atm_sim.traces import load_trace


@pytest.fixture
def load(tmp_path):
    """Load a file, or a text that is written to one first, as a trace. Returns two lists."""

    def call(source, **keys):
        if not isinstance(source, Path):
            (tmp_path / "trace.csv").write_text(source, "utf-8")
            source = tmp_path / "trace.csv"
        keys = keys if "time_column" in keys else {"period": "1 s"} | keys
        trace = Trace.model_validate({"kind": "trace", "file": source, **keys})
        return tuple(array.tolist() for array in load_trace(trace))

    return call
