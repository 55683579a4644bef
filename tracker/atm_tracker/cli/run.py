"""`run`."""

import time
from dataclasses import asdict
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import parse_option
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Seed,
    Switch,
    configured,
    new_run_folder,
    report,
    stop_requests,
)
from atm_tracker.cli.event_log import EventLog
from atm_tracker.loop.track import DEFAULT_SHOTS
from atm_tracker.loop.tracker import Tracker
from atm_tracker.record.reader import Record
from atm_tracker.record.summary import summarise

_MAX_SHOTS = 10**12 - 1


def run(
    config: ConfigPath = None,
    /,
    *,
    shots: int | None = None,
    duration: str | None = None,
    seed: Seed = None,
    out: Path | None = None,
    dry_run: DryRun = False,
    no_plot: Switch = False,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Track a qubit, record every shot, and print a summary. Ctrl-C ends the run early.

    Parameters
    ----------
    shots
        How many shots to play. 100,000 by default.
    duration
        How long to run instead, such as "10 min".
    out
        A new folder for the record. By default one under runs/, named after the time.
    no_plot
        Do not save run.png.
    """
    loaded, folder = configured(config, overrides), out or new_run_folder()
    if shots is not None and duration is not None:
        raise InputError("--shots and --duration: give only one of them.")
    duration_s = None if duration is None else parse_option("--duration", duration, "time")
    if duration_s is None:
        shots = DEFAULT_SHOTS if shots is None else shots
        if not 1 <= shots <= _MAX_SHOTS:
            raise InputError(f"--shots: {shots} must be from 1 to {_MAX_SHOTS:,}.")
    length_s = duration_s or (shots or 0) / loaded.loop.shot_rate_hz
    console = Console(stderr=True)
    with (
        stop_requests() as stop,
        EventLog(console, troubles_only=True) as log,
        Tracker(loaded, out=folder, seed=seed, dry_run=dry_run, duration_s=length_s) as tracker,
        Progress(console=console, transient=True) as progress,
    ):
        tracker.add_sink(log)
        task = progress.add_task("", total=shots or duration_s)
        started_s = time.perf_counter()
        for status in tracker.blocks(shots, duration_s=duration_s):
            done = status.shots if shots else status.time_s
            progress.update(task, completed=done, description=f"{status.state:<9}")
            if stop.is_set():
                tracker.log("command", "stopped by a signal", command="stop")
                break
        tracker.close("stopped" if stop.is_set() else "finished")
    speed, status = tracker.status.shots / (time.perf_counter() - started_s), tracker.status

    record = Record(folder)
    summary = summarise(record.chunks())
    result = asdict(summary) | {"shots_per_second": speed, "seed": tracker.info.seed}
    result |= {"state": status.state, "reason": status.reason, "status": record.info.status}
    simulated = dry_run or loaded.backend.kind == "sim"
    rows = [("qubit", loaded.qubit.name + " (simulated)" * simulated), *summary.rows()]
    rows += [("speed", f"{speed:,.0f} shots a second")]
    if status.state != "locked":
        rows.append(("at the end", f"{status.state}: {status.reason}"))
    rows.append(("record", f"{folder} (seed {tracker.info.seed}, {record.info.status})"))
    picture = None if no_plot or not len(record) else folder / "run.png"
    if picture:
        from atm_tracker.plots.figures import save
        from atm_tracker.plots.run import plot_run

        save(plot_run(record.chunks(), len(record)), picture)
        rows.append(("plot", str(picture)))
    report(result | {"record": folder, "plot": picture}, rows, as_json)
    if tracker.trouble and not status.locked_shots:
        raise BackendError(f"The tracker never locked: {tracker.trouble}.")
