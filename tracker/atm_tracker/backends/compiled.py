"""What a back end's entry point in `atm_tracker.compilers` returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Compiled:
    """What `atm-tracker compile` writes and prints for a `Config`."""

    files: dict[str, str | bytes]
    """Their contents by name. A name may start with a folder, as in "Q1/tracker.seqc"."""
    result: dict[str, Any]
    """For report.json and `--json`. It has a `format_version`, and a list of `warnings`."""
    rows: list[tuple[str, str]]
    """The same for reading, as labels and texts."""
