"""`compile`. Each sequencer's part comes from the entry points `atm_tracker.compilers`."""

import json
import sys
from pathlib import Path

from atm_tracker.backends.compiled import Compiled as Compiled
from atm_tracker.base.plugins import load_plugin, plugins
from atm_tracker.cli.common import AsJson, ConfigPath, Overrides, configured, report
from atm_tracker.files.outputs import check_unused, create

_USUAL_TARGET = "zurich"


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
    kind = next(iter(loaded.each().values())).backend.kind
    target = kind if kind in compilers else _USUAL_TARGET
    with load_plugin("compilers", target) as compiler:
        compiled: Compiled = compiler(loaded)
    files = compiled.files | {"report.json": json.dumps(compiled.result, indent=2) + "\n"}
    for name, content in files.items():
        with create(out / name) as file:
            file.write(content.encode("utf-8") if isinstance(content, str) else content)
    for warning in compiled.result["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    rows = [*compiled.rows, ("files", f"{out}: {', '.join(files)}")]
    report(compiled.result | {"folder": out, "files": list(files)}, rows, as_json)
