"""Save a run as a QCoDeS dataset."""

import json
from pathlib import Path

import msgspec
import numpy as np
from qcodes.dataset import DataSetProtocol, Measurement
from qcodes.dataset.experiment_container import Experiment

from atm_tracker import Run
from atm_tracker.driver_api import InputError
from atm_tracker.record.reader import Record

FORMAT_VERSION = 1
MAX_SHOTS = 10_000_000
_COLUMNS = {
    "carrier_hz": ("Carrier", "Hz"),
    "played_hz": ("Played frequency", "Hz"),
    "outcome": ("Outcome", ""),
    "probe": ("Probe", ""),
    "locked": ("Locked", ""),
    "check_shot": ("Check shot", ""),
    "confirmed": ("Lock confirmed", ""),
    "shot": ("Shot", ""),
    "larmor_hz": ("True Larmor frequency", "Hz"),
    "sigma_hz": ("Uncertainty", "Hz"),
}
_FIELDS = {"check_shot": "check"}  # QCoDeS cannot read back a column named with an SQL keyword.


def save_run(
    run: Run | str | Path, experiment: Experiment | None = None, *, name: str = "atm-tracker"
) -> DataSetProtocol:
    """Add a run, or the one in this folder, to `experiment`, by default the latest.

    The dataset has the run's arrays against `time_s`. Its metadata "atm_tracker" is JSON with the
    format version, the run's description and its events.
    """
    source = run if isinstance(run, Run) else Record(Path(run))
    if not 0 < len(source) <= MAX_SHOTS:
        raise InputError(
            f"run: has {len(source):,} shots, and a dataset takes 1 to {MAX_SHOTS:,}. "
            "Save a long one in parts, from load_run(folder, start, stop)."
        )
    run = source if isinstance(source, Run) else source.read(None, None)
    measurement = Measurement(experiment, name=name)
    measurement.register_custom_parameter("time_s", "Time", "s", paramtype="array")
    results = [("time_s", run.time_s)]
    for column, (label, unit) in _COLUMNS.items():
        if (values := getattr(run, _FIELDS.get(column, column))) is not None:
            measurement.register_custom_parameter(
                column, label, unit, setpoints=["time_s"], paramtype="array"
            )
            results.append((column, values.astype(np.uint8) if values.dtype == bool else values))
    described = {"format_version": FORMAT_VERSION, "run": run.info, "events": run.events}
    with measurement.run() as saver:
        saver.add_result(*results)
        saver.dataset.add_metadata("atm_tracker", json.dumps(msgspec.to_builtins(described)))
    return saver.dataset
