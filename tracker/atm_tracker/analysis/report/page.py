"""Write an analysis as one self-contained HTML page, and as JSON."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import msgspec

from atm_tracker.analysis.device.results import DeviceAnalysis
from atm_tracker.analysis.report import device_figures, device_wording, figures
from atm_tracker.analysis.report.wording import rows, with_error
from atm_tracker.analysis.results import Analysis
from atm_tracker.base.units import hz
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
summary { cursor: pointer; font-weight: 600; padding: .3rem 0 }
.note { background: #fff6dd; color: inherit; padding: .4rem .7rem }
"""


def write_report(analysis: Analysis | DeviceAnalysis, path: str | Path) -> tuple[Path, Path]:
    """Write the new file `path`, ending in .html, and one beside it in .json. Returns both."""
    page, data = check_report(Path(path), "path")
    if isinstance(analysis, Analysis):
        html = _page(analysis.qubit, _origin(analysis), _qubit_parts(analysis))
    else:
        html = _device_page(analysis)
    with create(page) as page_file, create(data) as data_file:
        page_file.write(html.encode())
        data_file.write(to_json(analysis))
    return page, data


def check_report(page: Path, flag: str) -> tuple[Path, Path]:
    check_new(page, flag, (".html",))
    check_new(page.with_suffix(".json"), flag, (".json",))
    return page, page.with_suffix(".json")


def to_json(analysis: Analysis | DeviceAnalysis) -> bytes:
    return msgspec.json.format(msgspec.json.encode(analysis), indent=1) + b"\n"


def _page(title: str, origin: str, parts: list[str]) -> str:
    title = escape(f"Noise report: {title}")
    head = [
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>',
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style></head><body><h1>{title}</h1><p>{escape(origin)}</p>",
    ]
    return "\n".join([*head, *parts, "</body></html>\n"])


def _device_page(analysis: DeviceAnalysis) -> str:
    parts = [
        *_results(device_wording.rows(analysis)),
        *map(_section, device_figures.panels(analysis)),
    ]
    jumps = [
        (
            f"{jump.time_s:.4f}",
            ", ".join(pair.qubits),
            ", ".join(hz(size, 3) for size in jump.sizes_hz),
        )
        for pair in analysis.pairs
        for jump in pair.jumps
    ]
    if jumps:
        jumps.sort(key=lambda row: float(row[0]))
        parts += ["<h2>Jumps that coincide</h2>", _table(("time (s)", "qubits", "sizes"), jumps)]
    parts.append("<h2>Each qubit</h2>")
    pictures = len(analysis.qubits) <= device_figures.MAX_DRAWN
    for name, one in analysis.qubits.items():
        parts += [f"<details><summary>{escape(name)}</summary><p>{escape(_origin(one))}</p>"]
        parts += [*_qubit_parts(one, pictures), "</details>"]
    origin = f"Analysed by atm-tracker {analysis.version}."
    return _page(f"{len(analysis.qubits)} qubits", origin, parts)


def _origin(analysis: Analysis) -> str:
    return (
        f"{'Simulated run' if analysis.simulated else 'Run'} {analysis.run_id}, started "
        f"{analysis.started[:19].replace('T', ' ')} UTC, {analysis.status}. "
        f"Analysed by atm-tracker {analysis.version}."
    )


def _results(lines: list[tuple[str, str]]) -> list[str]:
    return [
        "<h2>Results</h2><p>Each ± is one standard error. A tone's amplitude is its peak.</p>",
        _table((), [(label, _typeset(text)) for label, text in lines if label != "note"]),
        *(f'<p class="note">{escape(text)}</p>' for label, text in lines if label == "note"),
    ]


def _qubit_parts(analysis: Analysis, pictures: bool = True) -> list[str]:
    parts = [
        *_results(rows(analysis)),
        *map(_section, figures.panels(analysis) if pictures else ()),
    ]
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
    return [*parts, "<h2>Events</h2>", _table(("time (s)", "shot", "event", "message"), events)]


def _typeset(text: str) -> str:
    return text.replace("+-", "±").replace("rtHz", "√Hz").replace(" us", " µs")


def _section(panel: figures.Panel) -> str:
    title, caption, picture = escape(panel.title), panel.caption, io.BytesIO()
    figures.stacked([panel]).savefig(picture, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{source}">'


def _table(heading: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [row("th", heading)] * bool(heading) + [row("td", cells) for cells in body[:_MAX_ROWS]]
    more = len(body) - _MAX_ROWS
    return f"<table>{''.join(lines)}</table>" + f"<p>The JSON has {more:,} more.</p>" * (more > 0)
