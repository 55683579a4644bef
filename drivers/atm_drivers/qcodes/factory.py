"""`qcodes.factory`: a lab's function that makes the parts for which we have no driver."""

import runpy
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from atm_drivers.qcodes.link import brief
from atm_tracker.driver_api import BackendError, Config, InputError, nearest, read_text

PARTS = ("awg", "carrier", "readout", "arm", "trigger", "instruments", "close")
_MAX_BYTES = 1_000_000


def check_factory(factory: str) -> None:
    """Look for the function, and run none of its file."""
    file, _, name = factory.rpartition(":")
    try:
        code = compile(read_text(Path(file), _MAX_BYTES), file, "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"qcodes.factory: {error}") from None
    if name not in code.co_names:
        raise InputError(f"qcodes.factory: {file} has no function {name!r}.")


def call_factory(factory: str, config: Config, instrument: Callable[[str], Any]) -> dict[str, Any]:
    """The parts that it returns. `instrument` opens one of the Station by name."""
    check_factory(factory)
    file, _, name = factory.rpartition(":")
    try:
        parts = runpy.run_path(file)[name](config, instrument)
    except (InputError, BackendError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
        where = file + "".join(lines[-1:])
        raise InputError(
            f"qcodes.factory: {where}: {type(error).__name__}: {brief(error)}"
        ) from error
    if not isinstance(parts, Mapping):
        raise InputError(
            f"qcodes.factory: {name} returned {type(parts).__name__}. "
            f"It must return a dict with some of the keys {', '.join(PARTS)}."
        )
    for key in parts.keys() - PARTS:
        raise InputError(f"qcodes.factory: {name} returned {key!r}. {nearest(str(key), PARTS)}")
    for key in parts.keys() & ("arm", "trigger", "close"):
        if not callable(parts[key]):
            raise InputError(f"qcodes.factory: {key} is {parts[key]!r}, and must be a function.")
    return dict(parts)
