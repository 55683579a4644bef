"""`compare`."""

import json
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from rich.console import Console
from rich.progress import Progress

from atm_sim.compare.schedule import parse_schedule
from atm_sim.compare.study import MAX_SEEDS, compare_controllers
from atm_sim.compare.workers import processes
from atm_tracker.base.errors import InputError
from atm_tracker.cli.common import AsJson, Overrides, Qubit, new_run_folder
from atm_tracker.config.loading import parse_overrides
from atm_tracker.files.outputs import check_unused, create

_MAX_JOBS = 61  # Windows can wait for no more processes.
_USUAL_JOBS = 8  # Each worker holds about 300 MB.
Names = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False, json_list=False)]


def compare(
    source: Path | None = None,
    /,
    *,
    qubit: Qubit = None,
    scenarios: Names = (),
    controllers: Names = (),
    share: Names = (),
    block: str | None = None,
    shots: int | None = None,
    seeds: int = 3,
    first_seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: Path | None = None,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Run controllers side by side on identical simulated noise. No instrument is touched.

    Parameters
    ----------
    source
        A TOML config or the folder of a recorded run. Without one, the built-in scenarios are used.
    scenarios
        Built-in scenarios, with commas between, such as walk,pink,rare-jumps.
    controllers
        Those to run, with commas between, such as auto,bayes,fixed. All by default.
    share
        Track in turns with these shares of the time, as in "10 %,1 %", and judge the user's shots.
    block
        For how long the user's shots run without a break, as in "10 ms" or "1 ms to 1 s".
    shots
        The length of each run. 100,000 by default, and in turns 5,000 of the tracker's own.
    seeds
        How many draws of the noise to average over.
    first_seed
        The seed of the first draw.
    jobs
        How many processes to use. By default one a core, up to 8.
    scheduler
        A Dask scheduler's address, such as tcp://127.0.0.1:8786. Its workers then do the work.
    out
        A new folder for compare.json and compare.png. By default one under runs/.
    """
    if scheduler is not None and jobs is not None:
        raise InputError("--jobs: with --scheduler, the cluster's workers do the work. Give one.")
    jobs = min(os.cpu_count() or 1, _USUAL_JOBS) if jobs is None else jobs
    for flag, value, most in (("--jobs", jobs, _MAX_JOBS), ("--seeds", seeds, MAX_SEEDS)):
        if not 1 <= value <= most:
            raise InputError(f"{flag}: {value} must be from 1 to {most:,}.")
    if first_seed < 0:
        raise InputError(f"--first-seed: {first_seed} must be 0 or more.")
    shares: list[str | None] = [*_split(share)]
    schedules = [one for text in shares or [None] if (one := parse_schedule(block, text))]
    check_unused(folder := out or new_run_folder())
    with (
        processes(jobs) if jobs > 1 and scheduler is None else nullcontext() as executor,
        Progress(console=Console(stderr=True), transient=True) as bar,
    ):
        task = bar.add_task("comparing", total=None)
        comparison = compare_controllers(
            source,
            qubit=qubit,
            scenarios=_split(scenarios),
            controllers=_split(controllers),
            shots=shots,
            seeds=range(first_seed, first_seed + seeds),
            schedules=schedules,
            overrides=parse_overrides(overrides),
            executor=executor,
            scheduler=scheduler,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    text = json.dumps(comparison.to_dict(), indent=2, allow_nan=False)
    print(text if as_json else comparison)  # first, so that a full disk loses nothing
    with create(folder / "compare.json") as file:
        file.write(text.encode())
    comparison.plot(folder / "compare.png")
    print(f"Saved compare.json and compare.png in {folder}", file=sys.stderr)


def _split(lists: tuple[str, ...]) -> list[str]:
    return [name.strip() for names in lists for name in names.split(",")]
