"""The live view's page."""

import html
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from atm_tracker.base.errors import InputError, ServiceError, ServiceTimeout
from atm_tracker.base.units import hz
from atm_tracker.monitor.history import COLUMNS, History
from atm_tracker.service.client import Client
from atm_tracker.service.messages import ServiceStatus
from atm_tracker.service.wording import health_rows, warning_lines

_COLOURS = {
    "locked": "#1b7837",
    "searching": "#b35806",
    "lost": "#b2182b",
    "held": "#2166ac",
    "fault": "#b2182b",
    "stale": "#555555",
}
_REFRESH_MS = 400


def _banner(
    state: str, reason: str, details: Iterable[str] = (), warnings: Iterable[str] = ()
) -> str:
    return (
        f'<div style="background:{_COLOURS[state]};color:white;padding:10px 16px;font-size:15px">'
        f'<b id="state" style="font-size:26px">{state}</b> &nbsp; {html.escape(reason)}'
        f"{''.join(f'<br>{html.escape(line)}' for line in details)}</div>"
    ) + "".join(
        '<div class="warning" style="background:#fee08b;padding:4px 16px;font-size:14px">'
        f"<b>warning</b> &nbsp; {html.escape(line)}</div>"
        for line in warnings
    )


def _details(status: ServiceStatus, silent_s: float) -> list[str]:
    facts = [
        status.qubit + " (simulated)" * status.simulated,
        hz(status.carrier_hz, 11),
        f"{status.shots:,} shots",
        f"data age {status.data_age_s + silent_s:.1f} s",
        *[f"held by {', '.join(status.holders)}"] * bool(status.holders),
    ]
    return [" · ".join(facts), " · ".join(map(" ".join, health_rows(status)))]


def _plot(title: str, x_label: str, y_label: str, height: int, **options: Any) -> Any:
    plot: Any = figure(
        title=title,
        height=height,
        sizing_mode="stretch_width",
        tools="pan,box_zoom,reset,save",
        **options,
    )
    plot.toolbar.logo, plot.toolbar.autohide = None, True
    plot.xaxis.axis_label, plot.yaxis.axis_label = x_label, y_label
    return plot


class Page:
    """One browser tab."""

    def __init__(self, history: History, client: Client, document: Document) -> None:
        self._history, self._reference_hz, self._run_id = history, 0.0, ""
        fill: dict[str, Any] = {"sizing_mode": "stretch_width"}
        self._banner = Div(stylesheets=[".bk-clearfix {width: 100%}"], **fill)
        self._events, self._answer = Div(**fill), Div()
        self._events.disable_math = self._banner.disable_math = self._answer.disable_math = True
        self._said = ""
        self._trace = ColumnDataSource({name: [] for name in COLUMNS})
        self._psd = ColumnDataSource({"frequency_hz": [], "psd": []})
        self._floor = ColumnDataSource({"frequency_hz": [], "floor": []})
        self._bandwidth = ColumnDataSource({"bandwidth_hz": []})

        self._carrier = _plot("Carrier while locked: mean and extremes", "time (s)", "", 280)
        self._carrier.segment(
            "time_s", "low_hz", "time_s", "high_hz", source=self._trace, alpha=0.3
        )
        self._carrier.line("time_s", "carrier_hz", source=self._trace, line_width=2)
        shared = {"x_range": self._carrier.x_range}
        gain = _plot("Gain", "time (s)", "mean step (kHz)", 200, **shared)
        gain.line("time_s", "gain_hz", source=self._trace)
        gain.y_range.start = 0
        rate = _plot("Outcome rate", "time (s)", "share of ones", 200, y_range=(0, 1), **shared)
        rate.line("time_s", "outcome_rate", source=self._trace)
        logs = {"x_axis_type": "log", "y_axis_type": "log"}
        psd = _plot("Spectrum of the carrier", "frequency (Hz)", "PSD (Hz²/Hz)", 280, **logs)
        psd.line("frequency_hz", "psd", source=self._psd, line_width=2, legend_label="carrier")
        grey = {"line_color": "#555555", "line_width": 2}
        psd.line(
            "frequency_hz",
            "floor",
            source=self._floor,
            line_dash="dashed",
            legend_label="floor",
            **grey,
        )
        psd.vspan(
            "bandwidth_hz", source=self._bandwidth, line_color="#b35806", legend_label="bandwidth"
        )
        psd.legend.update(location="bottom_left", label_text_font_size="12px", spacing=0, padding=4)
        self._floor_label, self._bandwidth_label = psd.legend.items[1:]

        buttons = []
        for label, action in (
            ("Hold", client.hold),
            ("Resume", client.resume),
            ("Relock", client.relock),
        ):
            buttons.append(Button(label=label, width=110))
            buttons[-1].on_click(partial(self._press, action))
        rows = [row(self._carrier, psd, **fill), row(gain, rate, **fill)]
        document.add_root(
            column(self._banner, row(*buttons, self._answer), *rows, self._events, **fill)
        )
        document.title = "atm-tracker"
        # If this process dies, nothing refreshes the page, and it would go on showing "locked".
        gone = {"banner": self._banner, "text": _banner("stale", "the monitor has stopped")}
        document.js_on_event("connection_lost", CustomJS(args=gone, code="banner.text = text"))
        document.add_periodic_callback(self._refresh, _REFRESH_MS)
        self._refresh()

    def _press(self, action: Callable[[], object]) -> None:
        """In a thread: slow instruments must not freeze the page on its last state."""

        def send() -> None:
            try:
                action()
                self._said = ""
            except (InputError, ServiceError) as error:
                self._said = str(error)

        self._said = "waiting for the service"
        threading.Thread(target=send, name="button", daemon=True).start()

    def _refresh(self) -> None:
        self._answer.text = html.escape(self._said)
        try:
            with self._history.still():
                self._show_status()
                self._show_trace()
                self._show_spectrum()
        except ServiceTimeout as error:
            self._banner.text = _banner("stale", str(error))

    def _show_status(self) -> None:
        history, details, warnings = self._history, [], []
        if status := history.status:
            details = _details(status, time.monotonic() - history.heard_s)
            warnings = warning_lines(status)
        self._banner.text = _banner(*history.headline(), details, warnings)
        self._events.text = f"<pre>{html.escape(chr(10).join(reversed(history.lines)))}</pre>"

    def _show_trace(self) -> None:
        if (status := self._history.status) and status.run_id != self._run_id:
            self._run_id, self._reference_hz = status.run_id, round(status.carrier_hz, -6)
            self._carrier.yaxis.axis_label = f"carrier − {hz(self._reference_hz, None)} (kHz)"
        points = np.array(self._history.points).reshape(-1, len(COLUMNS)).T
        points[1:4] -= self._reference_hz
        points[1:5] /= 1e3
        self._trace.data = dict(zip(COLUMNS, points, strict=True))

    def _show_spectrum(self) -> None:
        status, found, floor = self._history.status, self._history.spectrum.result(), None
        at_hz, psd = (found.frequency_hz, found.psd) if found else (np.zeros(0), np.zeros(0))
        if status and status.edge_width_hz and status.contrast and len(at_hz):
            floor = self._history.spectrum.floor(at_hz, status.edge_width_hz, status.contrast)
        self._psd.data = {"frequency_hz": at_hz, "psd": psd}
        self._floor.data = {
            "frequency_hz": at_hz if floor else [],
            "floor": floor.psd if floor else [],
        }
        self._bandwidth.data = {"bandwidth_hz": [floor.bandwidth_hz] if floor else []}
        self._floor_label.label = value("shot-noise floor" if floor else "floor: not measured yet")
        self._bandwidth_label.visible = bool(floor)
        if floor:
            self._bandwidth_label.label = value(f"loop bandwidth, {hz(floor.bandwidth_hz, 2)}")
