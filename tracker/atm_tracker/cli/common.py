"""The arguments and the output that subcommands share."""

import json
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from atm_tracker.cli.window import stop_when_closed
from atm_tracker.config.loading import Config, load_config, parse_overrides

ConfigPath = Annotated[
    Path | None, Parameter(name="config", help="A TOML file. Without one, the demo is used.")
]
Overrides = Annotated[
    tuple[str, ...],
    Parameter(
        name="--set",
        negative=(),
        show_default=False,
        json_list=False,
        help='Set a config key, as in --set controller.gain="5 kHz". May be repeated.',
    ),
]
AsJson = Annotated[bool, Parameter(name="--json", negative=(), help="Print the result as JSON.")]
DryRun = Annotated[bool, Parameter(negative=(), help="Swap the instruments for their twins.")]
Seed = Annotated[int | None, Parameter(help="Fixes a simulated qubit's noise. Random by default.")]
Qubit = Annotated[str | None, Parameter(help="One of the config's [[qubits]], by name.")]
Switch = Annotated[bool, Parameter(negative=())]
Report = tuple[dict[str, Any], list[tuple[str, str]]]
"""A result for a script, and its rows for a person."""


def configured(path: Path | None, overrides: Iterable[str]) -> Config:
    return load_config(path, parse_overrides(overrides))


def new_run_folder() -> Path:
    """An unused folder under runs/, named after the time."""
    stamp = f"{datetime.now():%Y%m%d-%H%M%S}"
    names = (stamp if number == 1 else f"{stamp}-{number}" for number in count(1))
    return next(folder for name in names if not (folder := Path("runs", name)).exists())


def report(result: Mapping[str, Any], rows: Iterable[tuple[str, str]], as_json: bool) -> None:
    """Print `result` for a script, or `rows` of label and value for a person."""
    if as_json:
        print(json.dumps(result, indent=2, default=str, allow_nan=False))
        return
    rows = list(rows)
    width = max(len(label) for label, _ in rows) + 2
    print("\n".join(f"{label:<{width}}{value}" for label, value in rows))


def report_each(reports: Mapping[str, Report], common: Mapping[str, Any], as_json: bool) -> None:
    """`report` for several qubits: one JSON object, or a paragraph each."""
    if as_json:
        report({**common, "qubits": {name: each[0] for name, each in reports.items()}}, (), True)
        return
    for number, each in enumerate(reports.values()):
        print(end="\n" * bool(number))
        report(*each, False)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that a block is never cut short.

    A second one interrupts at once.
    """
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    names = [name for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    before = {name: signal.signal(getattr(signal, name), request) for name in names}
    try:
        with stop_when_closed(stop):
            yield stop
    finally:
        for name, handler in before.items():
            signal.signal(getattr(signal, name), handler)
