"""Track for a set length, and get the run back."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from atm_tracker.backends.seam import Backend
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.loop.group import open_trackers
from atm_tracker.loop.length import whole_shots
from atm_tracker.record.reader import load_run
from atm_tracker.record.run import Run

DEFAULT_SHOTS = 100_000


def track(
    config: ConfigSource = None,
    *,
    shots: float | None = None,
    duration_s: float | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    rule: Rule | None = None,
    backend: Backend | None = None,
    dry_run: bool = False,
) -> Run | Any:
    """Track for `shots` shots (100,000 by default) or `duration_s`, and return all of them.

    With no `config`, it tracks the demo's simulated qubit. The record is kept if `out` names a
    folder. Ctrl-C ends the run early and returns the shots so far, with the status "stopped".
    A config with `[[qubits]]` gives a dict of runs, by name.
    """
    config = load_config(config)
    if shots is None and duration_s is None:
        shots = DEFAULT_SHOTS
    options: dict[str, Any] = {"seed": seed, "rule": rule, "dry_run": dry_run}
    options["duration_s"] = length_s(config, shots, duration_s)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        tracker, _ = open_trackers(config, backend, out=folder, **options)
        with suppress(KeyboardInterrupt), tracker:
            tracker.run(shots, duration_s=duration_s)

        def load(record: Path) -> Run:
            return load_run(record)._with(folder=None) if out is None else load_run(record)

        return {name: load(folder / name) for name in config.qubits} or load(folder)


def length_s(config: Config, shots: float | None, duration_s: float | None) -> float | None:
    """How long a run takes on its slowest qubit."""
    rate_hz = min(each.loop.shot_rate_hz for each in config.each().values())
    return duration_s if shots is None else whole_shots(shots) / rate_hz
