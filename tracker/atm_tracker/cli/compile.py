"""`compile`. Each sequencer's part comes from the entry points `atm_tracker.compilers`."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atm_tracker.base.errors import InputError
from atm_tracker.base.plugins import plugins
from atm_tracker.cli.common import AsJson, ConfigPath, Overrides, configured, report
from atm_tracker.files.outputs import check_unused, create

_USUAL_TARGET = "zurich"


@dataclass(frozen=True)
class Compiled:
    """What an entry point makes of a `Config`."""

    files: dict[str, str | bytes]
    result: dict[str, Any]
    """For report.json and `--json`. It has a `format_version`, and a list of `warnings`."""
    rows: list[tuple[str, str]]
    """The same, for reading."""


def compile(
    config: ConfigPath = None, /, *, out: Path, overrides: Overrides = (), as_json: AsJson = False
) -> None:
    """Write the program for the config's sequencer, and check it against the Python rule.

    A back end that has no sequencer gets the program for Zurich Instruments.

    Parameters
    ----------
    out
        A new folder for the program and all that is uploaded with it.
    """
    loaded, compilers = configured(config, overrides), plugins("compilers")
    check_unused(out)
    kind = next(iter(loaded.qubits.values()), loaded).backend.kind
    target = kind if kind in compilers else _USUAL_TARGET
    try:
        compiled: Compiled = compilers[target].load()(loaded)
    except ModuleNotFoundError:
        raise InputError(
            f"compile needs the vendor's compiler. Install atm-tracker[{target}]."
        ) from None
    files = compiled.files | {"report.json": json.dumps(compiled.result, indent=2) + "\n"}
    for name, content in files.items():
        with create(out / name) as file:
            file.write(content.encode("utf-8") if isinstance(content, str) else content)
    for warning in compiled.result["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    rows = [*compiled.rows, ("files", f"{out}: {', '.join(files)}")]
    report(compiled.result | {"folder": out, "files": list(files)}, rows, as_json)
