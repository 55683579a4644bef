"""The live view's first page, where the service has several qubits."""

import html
from collections import Counter
from collections.abc import Mapping
from itertools import cycle
from typing import Any
from urllib.parse import quote

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource
from bokeh.palettes import Category10_10

from atm_tracker.base.errors import ServiceTimeout
from atm_tracker.base.units import hz
from atm_tracker.monitor.history import COLUMNS, History
from atm_tracker.monitor.parts import COLOURS, FILL, Buttons, banner, keep_fresh, plot, text
from atm_tracker.service.client import Client
from atm_tracker.service.messages import ALL
from atm_tracker.service.wording import warning_lines

_POINTS = 6000  # in the plot, for all qubits together
_STYLE = """
.line {height: 30px; line-height: 30px; font-size: 14px; display: flex; gap: 12px;
       white-space: nowrap; border-bottom: 1px solid #ddd}
.line > * {flex: none; overflow: hidden; text-overflow: ellipsis}
.line > :last-child {flex: 1 1 0; width: 0}
.state {color: white; text-align: center; font-weight: bold}
.warning {background: #fee08b; padding: 2px 4px}
"""
_HEADINGS = {"state": 90, "carrier": 140, "gain": 70, "contrast": 70, "remarks": 0}


def _line(cells: list[str]) -> str:
    sized = zip(cells, _HEADINGS.values(), strict=True)
    spans = (f'<div style="min-width:{width}px">{cell}</div>' for cell, width in sized)
    return f'<div class="line">{"".join(spans)}</div>'


def _cells(history: History) -> list[str]:
    state, reason = history.headline()
    badge = f'<div class="state" style="background:{COLOURS[state]}">{state}</div>'
    if (status := history.status) is None:
        return [badge, "", "", "", html.escape(reason)]
    remarks = [] if state == "locked" else [html.escape(reason)]
    if warnings := warning_lines(status):
        remarks.append(f'<span class="warning">{html.escape(warnings[0])}</span>')
    contrast = "" if status.contrast is None else f"{status.contrast:.2f}"
    return [badge, hz(status.carrier_hz, 11), hz(status.gain_hz, 2), contrast, " ".join(remarks)]


class Overview:
    """One browser tab: a line for each qubit, and their carriers in one plot."""

    def __init__(self, qubits: Mapping[str, History], client: Client, document: Document) -> None:
        self._qubits = qubits
        self._colours = [colour for _, colour in zip(qubits, cycle(Category10_10))]
        self._banner, self._table = text(), text(_STYLE)
        # The links stand apart, as a click is lost on text that is replaced meanwhile.
        links = text(_STYLE, sizing_mode=None, width=min(30 + 9 * max(map(len, qubits)), 200) + 30)
        links.text = '<div class="line"><b>qubit</b></div>' + "".join(
            f'<div class="line"><span style="color:{colour}">■</span>'
            f'<a href="?qubit={quote(name, safe="")}">{html.escape(name)}</a></div>'
            for name, colour in zip(qubits, self._colours, strict=True)
        )
        self._traces = ColumnDataSource({"time_s": [], "offset_khz": [], "colour": []})
        drift = plot("Carriers while locked", "time (s)", "carrier − its mean (kHz)", 340)
        drift.multi_line("time_s", "offset_khz", color="colour", source=self._traces)
        self._buttons = Buttons(client.of(ALL), " all")
        table = row(links, self._table, **FILL)
        document.add_root(column(self._banner, self._buttons.row, table, drift, **FILL))
        keep_fresh(document, self._refresh, self._banner, self._table)

    def _refresh(self) -> None:
        self._buttons.refresh()
        lines, states = [_line([f"<b>{heading}</b>" for heading in _HEADINGS])], Counter[str]()
        traces: dict[str, Any] = {"time_s": [], "offset_khz": [], "colour": self._colours}
        simulated = False
        try:
            for history in self._qubits.values():
                with history.still():
                    lines.append(_line(_cells(history)))
                    states[history.headline()[0]] += 1
                    simulated |= bool(history.status and history.status.simulated)
                    time_s, offset_khz = self._trace(history)
                traces["time_s"].append(time_s)
                traces["offset_khz"].append(offset_khz)
        except ServiceTimeout as error:
            self._banner.text, self._table.text = banner("stale", str(error)), ""
            return
        order = [state for state in COLOURS if state in states]
        counts = ", ".join(f"{states[state]} {state}" for state in order)
        whole = f"{len(self._qubits)} {'simulated ' * simulated}qubits: {counts}"
        self._banner.text, self._table.text = banner(order[0], whole), "".join(lines)
        self._traces.data = traces

    def _trace(self, history: History) -> tuple[Any, Any]:
        """Means of neighbouring points. One that was not locked leaves a gap."""
        points = np.array(history.points).reshape(-1, len(COLUMNS))[:, :2]
        size = 1 + len(points) * len(self._qubits) // _POINTS
        time_s, carrier_hz = points[len(points) % size :].reshape(-1, size, 2).mean(axis=1).T
        known = carrier_hz[np.isfinite(carrier_hz)]
        return time_s, (carrier_hz - (known.mean() if len(known) else 0)) / 1e3
