"""`run`."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Status
from atm_tracker.base.units import parse_option
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Report,
    Seed,
    Switch,
    configured,
    new_run_folder,
    report,
    report_each,
    stop_requests,
)
from atm_tracker.cli.event_log import EventLog
from atm_tracker.loop.group import open_trackers
from atm_tracker.loop.track import DEFAULT_SHOTS, length_s
from atm_tracker.loop.tracker import Tracker
from atm_tracker.record.reader import Record
from atm_tracker.record.run import Run
from atm_tracker.record.summary import RunningSummary, summarise

_MAX_SHOTS = 10**12 - 1
_CHUNK = 2**17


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
    """Track the qubits, record every shot, and print a summary. Ctrl-C ends the run early.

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
    console, options = Console(stderr=True), {"out": folder, "seed": seed, "dry_run": dry_run}
    with stop_requests() as stop, EventLog(console, troubles_only=True) as log:
        length = length_s(loaded, shots, duration_s)
        loop, trackers = open_trackers(loaded, None, duration_s=length, **options)
        with loop, Progress(console=console, transient=True) as progress:
            log.follow(trackers)
            task = progress.add_task("", total=shots or duration_s)
            started_s = time.perf_counter()
            play = loop.blocks if isinstance(loop, Tracker) else loop.rounds
            for _ in play(shots, duration_s=duration_s):
                statuses = [tracker.status for tracker in trackers.values()]
                done = max(status.shots if shots else status.time_s for status in statuses)
                progress.update(task, completed=done, description=_doing(statuses))
                if stop.is_set():
                    for tracker in trackers.values():
                        tracker.log("command", "stopped by a signal", command="stop")
                    break
            loop.close("stopped" if stop.is_set() else "finished")
    elapsed_s = time.perf_counter() - started_s
    reports = {
        name: _outcome(tracker, folder / name if loaded.qubits else folder, elapsed_s, no_plot)
        for name, tracker in trackers.items()
    }
    if isinstance(loop, Tracker):
        report(*reports[loop.info.qubit], as_json)
        if loop.trouble and not loop.status.locked_shots:
            raise BackendError(f"The tracker never locked: {loop.trouble}.")
        return
    report_each(reports, {"record": folder}, as_json)
    never = [
        f"{name} never locked: {tracker.trouble}."
        for name, tracker in trackers.items()
        if tracker.trouble and not tracker.status.locked_shots
    ]
    if failures := "\n".join(filter(None, [loop.faults(), *never])):
        raise BackendError(failures)


def _doing(statuses: list[Status]) -> str:
    locked = sum(status.state == "locked" for status in statuses)
    return f"{locked} of {len(statuses)} locked" if statuses[1:] else f"{statuses[0].state:<9}"


def _outcome(tracker: Tracker, folder: Path, elapsed_s: float, no_plot: bool) -> Report:
    """One qubit's summary. Its plot is saved on the way."""
    speed, status = tracker.status.shots / elapsed_s, tracker.status
    record = Record(folder)
    picture, sums = None if no_plot or not len(record) else folder / "run.png", RunningSummary()

    def summed() -> Iterator[Run]:
        """So that the record is read only once."""
        for chunk in record.chunks(_CHUNK):
            sums.add(chunk)
            yield chunk

    if picture:
        from atm_tracker.plots.figures import save
        from atm_tracker.plots.run import plot_run

        save(plot_run(summed(), len(record)), picture)
    summary = sums.result() if picture else summarise(record.chunks(_CHUNK))
    result = asdict(summary) | {"shots_per_second": speed, "seed": tracker.info.seed}
    result |= {"state": status.state, "reason": status.reason, "status": record.info.status}
    simulated = tracker.info.dry_run or tracker.config.backend.kind == "sim"
    rows = [("qubit", tracker.info.qubit + " (simulated)" * simulated), *summary.rows()]
    rows += [("speed", f"{speed:,.0f} shots a second")]
    if status.state != "locked":
        rows.append(("at the end", f"{status.state}: {status.reason}"))
    rows.append(("record", f"{folder} (seed {tracker.info.seed}, {record.info.status})"))
    if picture:
        rows.append(("plot", str(picture)))
    return result | {"record": folder, "plot": picture}, rows
