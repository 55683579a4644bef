"""`serve`."""

import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from rich.console import Console

from atm_tracker.base.units import hz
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
from atm_tracker.cli.monitor import require_bokeh
from atm_tracker.config import Config
from atm_tracker.record.reader import last_locked_carrier_hz
from atm_tracker.service.server import Service


def serve(
    config: ConfigPath = None,
    /,
    *,
    out: Path | None = None,
    resume: Path | None = None,
    seed: Seed = None,
    dry_run: DryRun = False,
    monitor: Switch = False,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Track in real time until stopped, with ZMQ streams and commands.

    Parameters
    ----------
    out
        A new folder for the record. By default one under runs/, named after the time.
    resume
        The folder of an earlier run. Start from its last locked carrier.
    monitor
        Also start the live view, as a process of its own.
    """
    loaded, folder = configured(config, overrides), out or new_run_folder()
    if monitor:
        require_bokeh()
    if resume:
        loaded = _resumed(loaded, resume)
    with stop_requests() as stop, EventLog(Console(stderr=True)) as log, ExitStack() as stack:
        service = Service(loaded, out=folder, seed=seed, dry_run=dry_run)
        log.follow(service.trackers)
        result = {
            "publish": service.publish_address,
            "control": service.control_address,
            "record": str(folder),
            "run_id": next(iter(service.trackers.values())).info.run_id,
        }
        names = [("qubits", list(loaded.qubits))] * bool(loaded.qubits)
        rows = [*result.items(), *((label, ", ".join(each)) for label, each in names)]
        report(result | dict(names), rows, as_json)
        sys.stdout.flush()
        if monitor:
            address = service.control_address.replace("0.0.0.0", "127.0.0.1")
            command = [sys.executable, "-m", "atm_tracker", "monitor", "--control", address]
            keys = ["--keys", str(loaded.stream.keys)] if loaded.stream.keys else []
            stack.callback(_end, subprocess.Popen(command + keys))
        service.serve(stop)


def _resumed(config: Config, folder: Path) -> Config:
    start = {}
    for name, own in config.qubits.items() or [("", config)]:
        whose = f"qubits.{name}." if name else ""
        start[f"{whose}loop.carrier"] = hz(last_locked_carrier_hz(folder / name), None)
        if (sim := own.resolved().get("sim")) is not None:  # It must not follow the carrier.
            start[f"{whose}sim.larmor"] = sim.get("larmor", hz(own.loop.carrier_hz, None))
    return config.replace(start)


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()  # The live view has nothing to save.
    with suppress(subprocess.TimeoutExpired):
        process.wait(5)
