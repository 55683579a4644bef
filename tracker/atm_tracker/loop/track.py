"""Track for a set length, and get the run back."""

import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from atm_tracker.backends.seam import Backend
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.loop.length import whole_shots
from atm_tracker.loop.tracker import Tracker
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
) -> Run:
    """Track for `shots` shots (100,000 by default) or `duration_s`, and return all of them.

    With no `config`, it tracks the demo's simulated qubit. The record is kept if `out` names a
    folder. Ctrl-C ends the run early and returns the shots so far, with the status "stopped".
    """
    config = load_config(config)
    if shots is None and duration_s is None:
        shots = DEFAULT_SHOTS
    length_s = duration_s if shots is None else whole_shots(shots) / config.loop.shot_rate_hz
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        tracker = Tracker(
            config,
            out=folder,
            seed=seed,
            rule=rule,
            backend=backend,
            dry_run=dry_run,
            duration_s=length_s,
        )
        with suppress(KeyboardInterrupt), tracker:
            tracker.run(shots, duration_s=duration_s)
        run = load_run(folder)
    return replace(run, folder=None) if out is None else run
