"""Write an analysis as one self-contained HTML page, and as JSON."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import msgspec
from matplotlib.figure import Figure

from atm_tracker.analysis import figures
from atm_tracker.analysis.results import Analysis
from atm_tracker.analysis.wording import rows, with_error
from atm_tracker.files.outputs import check_new, create

_MAX_ROWS = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .3rem; font-size: 1.2rem }
img { width: 100% } p { color: #444; margin: .3rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1rem .2rem 0;
         border-bottom: 1px solid #e3e3e3 }
th, td:not(:last-child) { white-space: nowrap } td:first-child { width: 9rem }
.note { background: #fff6dd; color: inherit; padding: .4rem .7rem }
"""


def write_report(analysis: Analysis, path: str | Path) -> tuple[Path, Path]:
    """Write the new file `path`, ending in .html, and one beside it in .json. Returns both."""
    page, data = check_report(Path(path), "path")
    html = _page(analysis).encode()
    with create(page) as page_file, create(data) as data_file:
        page_file.write(html)
        data_file.write(to_json(analysis))
    return page, data


def check_report(page: Path, flag: str) -> tuple[Path, Path]:
    check_new(page, flag, (".html",))
    check_new(page.with_suffix(".json"), flag, (".json",))
    return page, page.with_suffix(".json")


def to_json(analysis: Analysis) -> bytes:
    return msgspec.json.format(msgspec.json.encode(analysis), indent=1) + b"\n"


def _page(analysis: Analysis) -> str:
    title = escape(f"Noise report: {analysis.qubit}")
    origin = (
        f"{'Simulated run' if analysis.simulated else 'Run'} {analysis.run_id}, started "
        f"{analysis.started[:19].replace('T', ' ')} UTC, {analysis.status}. "
        f"Analysed by atm-tracker {analysis.version}."
    )
    facts = [(label, _typeset(text)) for label, text in rows(analysis) if label != "note"]
    parts = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style></head><body><h1>{title}</h1><p>{escape(origin)}</p>",
        "<h2>Results</h2><p>Each ± is one standard error. A tone's amplitude is its peak.</p>",
        _table((), facts),
        *(f'<p class="note">{escape(note)}</p>' for note in analysis.notes),
        _section(
            "Trace", "The carrier's range in each slice of time.", figures.trace_figure(analysis)
        ),
    ]
    if analysis.spectra and analysis.loop:
        caption = (
            "The qubit's points have the loop's low-pass and the shot-noise floor removed. Their "
            "errors share the uncertainty of the edge's slope. A tone is spread over its band."
        )
        figure = figures.spectrum_figure(analysis, analysis.spectra, analysis.loop)
        parts.append(_section("Spectrum", caption, figure))
    if any(analysis.allan.deviation_hz):
        caption = "Of the locked carrier, jumps included. Within its response time the loop lags."
        parts.append(_section("Allan deviation", caption, figures.allan_figure(analysis)))
    if analysis.jumps:
        jumps = [
            (f"{jump.time_s:.4f}", _typeset(with_error(jump.size_hz, "frequency")))
            for jump in analysis.jumps
        ]
        parts += ["<h2>Jumps</h2>", _table(("time (s)", "size"), jumps)]
    events = [
        (
            f"{event.time_s:.4f}",
            f"{event.shot:,}",
            str(event.data.get("state", event.kind)),
            event.message,
        )
        for event in analysis.events
    ]
    parts += ["<h2>Events</h2>", _table(("time (s)", "shot", "event", "message"), events)]
    return "\n".join([*parts, "</body></html>\n"])


def _typeset(text: str) -> str:
    return text.replace("+-", "±").replace("rtHz", "√Hz").replace(" us", " µs")


def _section(title: str, caption: str, figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{source}">'


def _table(heading: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [row("th", heading)] * bool(heading) + [row("td", cells) for cells in body[:_MAX_ROWS]]
    more = len(body) - _MAX_ROWS
    return f"<table>{''.join(lines)}</table>" + f"<p>The JSON has {more:,} more.</p>" * (more > 0)
