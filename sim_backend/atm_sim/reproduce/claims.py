"""A claim of the paper beside our result, and the table of them all."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# How close ours has to be, by how the paper states its number.
PRINTED = 1e-4
"""A constant, printed to four digits or more."""
SIMULATED = 0.05
"""A result given with "="."""
APPROXIMATE = 0.1
"""A result given with "≈", "~" or "∝", or in words."""


@dataclass(frozen=True)
class Claim:
    """One statement of the paper."""

    statement: str
    paper: str
    ours: str
    agrees: bool
    criterion: str
    """What `agrees` tests."""
    remark: str = ""
    """Why the two differ, or what else the comparison needs."""


Result = tuple[Figure, list[Claim]]


def near(
    statement: str,
    paper: float,
    ours: ArrayLike,
    unit: str = "",
    tolerance: float = APPROXIMATE,
    remark: str = "",
) -> Claim:
    """The claim that each of `ours` is `paper`, within a relative `tolerance`."""
    values, digits = np.atleast_1d(ours), 7 if tolerance == PRINTED else 3
    ends = dict.fromkeys(_shown(end, digits) for end in (values.min(), values.max()))
    return Claim(
        statement,
        f"{paper:g} {unit}".strip(),
        f"{' to '.join(ends)} {unit}".strip(),
        bool((np.abs(values / paper - 1) <= tolerance).all()),
        f"within {100 * tolerance:g} %",
        remark,
    )


def log_slope(x: ArrayLike, y: ArrayLike) -> float:
    """The exponent of the power law that fits y against x best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def as_text(claims: Sequence[tuple[int, Claim]]) -> str:
    """Aligned columns for a terminal, then the remarks. Each claim comes with its figure."""
    rows = [("", "fig", "claim", "paper", "ours", "agrees")]
    rows += [
        (str(row), str(figure), c.statement, c.paper, c.ours, "yes" if c.agrees else "NO")
        for row, (figure, c) in enumerate(claims, start=1)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    agreeing = sum(claim.agrees for _, claim in claims)
    lines += ["", f"{agreeing} of {len(claims)} claims agree.", ""]
    lines += [textwrap.fill(text, 100, subsequent_indent="    ") for text in _remarks(claims, "")]
    return "\n".join(lines)


def as_markdown(claims: Sequence[tuple[int, Claim]]) -> str:
    """The same as Markdown, with each claim's criterion."""
    lines = ["| | figure | claim | paper | ours | agrees | criterion |", "|---" * 7 + "|"]
    for row, (figure, c) in enumerate(claims, start=1):
        verdict = "yes" if c.agrees else "**no**"
        cells = (str(row), str(figure), c.statement, c.paper, c.ours, verdict, c.criterion)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, "", *_remarks(claims, "- "), ""])


def _remarks(claims: Sequence[tuple[int, Claim]], bullet: str) -> Iterable[str]:
    numbered = enumerate((claim.remark for _, claim in claims), start=1)
    return (f"{bullet}({row}) {remark}" for row, remark in numbered if remark)


def _shown(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")
