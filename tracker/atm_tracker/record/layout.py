"""The record's format, as both the writer and the reader need it. docs/record.md describes it."""

import inspect
import platform
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import msgspec
import numpy as np

from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.grid import Grid
from atm_tracker.config import Config
from atm_tracker.control.rules import Rule

FORMAT_VERSION = 3
INFO, EVENTS, CLOCK, WRITER_LOCK = "run.json", "events.jsonl", "clock.npy", "writer.lock"
SEGMENT = "shots-{:012d}.npy"  # named after its first shot
SEGMENT_SHOTS = 2**24
CLOCK_ROW = np.dtype([("shot", "<i8"), ("time_s", "<f8"), ("period_s", "<f8")])
BESIDE, WALL = "beside.npy", "wall.npy"
BESIDE_ROW = np.dtype([("shot", "<i8"), ("offset", "<i4"), ("check", "?")])
WALL_ROW = np.dtype([("time_s", "<f8"), ("origin_unix_s", "<f8")])
CONFIRMED = "confirmed.npy"
CONFIRMED_ROW = np.dtype([("shot", "<i8"), ("stop", "<i8")])
TURNS, PATTERNS = "turns.npy", "turns.jsonl"
TURN_ROW = np.dtype([("shot", "<i8"), ("pattern", "<u2")])
RESERVE = "reserve"
LATE_UNIT_S = 1e-6
SIGMA_STEPS_PER_OCTAVE = 10
_PACKAGES = ("atm-tracker", "numpy", "scipy", "numba", "zhinst-core", "zhinst-toolkit", "qcodes")


class RunInfo(msgspec.Struct, frozen=True, kw_only=True):
    """The contents of run.json."""

    format_version: int = FORMAT_VERSION
    run_id: str
    qubit: str
    started: str
    """UTC, in ISO format."""
    status: str = "running"
    """"running", "finished", "stopped" or "failed". A reader may find it "interrupted"."""
    seed: int
    dry_run: bool
    backend: str
    """The class that played the shots. It need not be the config's, if it was passed in Python."""
    grid: Grid
    reference_hz: float
    """What the stored Larmor frequencies are relative to."""
    evenly_spaced: bool
    config: dict[str, Any]
    rule: dict[str, Any] | None = None
    """The source and values of a rule that the config does not pin down."""
    versions: dict[str, str]
    virtual_clock: bool = False
    """Whether the shots' times are a simulation's, which does not keep pace with the wall clock."""
    confirmed_to: int | None = None
    """The number of the first shot for which no later evidence came. Known once the run ends."""


def describe(
    config: Config, options: Options, backend: Backend, rule: Rule | None, *, virtual_clock: bool
) -> RunInfo:
    """The description of a run that starts now."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    own: dict[str, Any] | None = None
    if rule is not None:
        source = rule.function.__name__
        with suppress(OSError):
            source = inspect.getsource(rule.function)
        own = {"source": source, "registers": {**rule.registers}, "settings": {**rule.settings}}
        own |= {"scout": rule.scout} if rule.scout else {}
    elif config.controller.kind == "custom" and config.controller.file:
        own = {"source": config.controller.file.read_text("utf-8", errors="replace")}
    return RunInfo(
        run_id=uuid.uuid4().hex,
        qubit=config.qubit.name,
        started=datetime.now(UTC).isoformat(),
        seed=options.seed,
        dry_run=options.dry_run,
        backend=type(backend).__name__,
        grid=backend.grid,
        reference_hz=config.loop.carrier_hz,
        evenly_spaced=backend.evenly_spaced,
        config=config.resolved(),
        rule=own,
        versions=versions,
        virtual_clock=virtual_clock,
    )


@cache
def shot_row(*, late: bool, sigma: bool, larmor: bool) -> np.dtype[np.void]:
    """One shot on disk: 5 bytes, and up to 3 more, besides the simulator's truth."""
    fields = [("carrier", "<i4"), ("flags", "u1")]
    fields += [("late_us", "<i2")] * late + [("sigma", "u1")] * sigma
    return np.dtype(fields + [("larmor_offset_hz", "<f4")] * larmor)
