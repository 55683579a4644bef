"""`reproduce`."""

import sys
from dataclasses import asdict
from pathlib import Path

from atm_sim.reproduce.claims import as_text
from atm_sim.reproduce.paper import FIGURES, TABLE, reproduce_paper
from atm_tracker.cli.common import AsJson, report


def reproduce(*, out: Path, as_json: AsJson = False) -> None:
    """Recompute the ATM paper's eight figures, and set each of its claims beside our result.

    Parameters
    ----------
    out
        The folder for the figures and for claims.md.
    """
    claims = reproduce_paper(out, on_saved=lambda path: print(f"wrote {path}", file=sys.stderr))
    if as_json:
        rows = [{"figure": figure} | asdict(claim) for figure, claim in claims]
        report({"claims": rows, "files": [out / name for name in (*FIGURES, TABLE)]}, (), as_json)
    else:
        print(as_text(claims))
