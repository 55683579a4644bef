"""The live view's page."""

import html
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from atm_tracker.base.errors import InputError, ServiceError
from atm_tracker.base.units import hz
from atm_tracker.monitor.history import COLUMNS, History
from atm_tracker.service.client import Client

_COLOURS = {
    "locked": "#1b7837",
    "searching": "#b35806",
    "lost": "#b2182b",
    "held": "#2166ac",
    "fault": "#b2182b",
    "stale": "#555555",
}
_REFRESH_MS = 400


def _banner(state: str, reason: str, details: str) -> str:
    return (
        f'<div style="background:{_COLOURS[state]};color:white;padding:10px 16px;font-size:15px">'
        f'<b id="state" style="font-size:26px">{state}</b> &nbsp; {html.escape(reason)}'
        f"<br>{html.escape(details)}</div>"
    )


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
        self._trace = ColumnDataSource({name: [] for name in COLUMNS})
        self._psd = ColumnDataSource({"frequency_hz": [], "psd": []})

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
        psd.line("frequency_hz", "psd", source=self._psd, line_width=2)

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
        gone = {"banner": self._banner, "text": _banner("stale", "the monitor has stopped", "")}
        document.js_on_event("connection_lost", CustomJS(args=gone, code="banner.text = text"))
        document.add_periodic_callback(self._refresh, _REFRESH_MS)
        self._refresh()

    def _press(self, action: Callable[[], object]) -> None:
        try:
            action()
            self._answer.text = ""
        except (InputError, ServiceError) as error:
            self._answer.text = html.escape(str(error))

    def _refresh(self) -> None:
        history = self._history
        with history.lock:
            status, headline, lines = history.status, history.headline(), list(history.lines)
            silent_s = time.monotonic() - history.heard_s
            points = np.array(history.points).reshape(-1, len(COLUMNS)).T
            spectrum = history.spectrum.result() if history.spectrum else None
        details = ""
        if status:
            if status.run_id != self._run_id:
                self._run_id, self._reference_hz = status.run_id, round(status.carrier_hz, -6)
                self._carrier.yaxis.axis_label = f"carrier − {hz(self._reference_hz, None)} (kHz)"
            details = (
                f"{status.qubit}{' (simulated)' * status.simulated} · "
                f"{hz(status.carrier_hz, 11)} · {status.shots:,} shots · "
                f"data age {status.data_age_s + silent_s:.1f} s"
                + f" · held by {', '.join(status.holders)}"
                * bool(status.holders)
            )
        self._banner.text = _banner(*headline, details)
        self._events.text = f"<pre>{html.escape(chr(10).join(reversed(lines)))}</pre>"
        self._events.disable_math = self._banner.disable_math = self._answer.disable_math = True
        points[1:4] -= self._reference_hz
        points[1:5] /= 1e3
        self._trace.data = dict(zip(COLUMNS, points, strict=True))
        self._psd.data = {
            "frequency_hz": spectrum.frequency_hz if spectrum else [],
            "psd": spectrum.psd if spectrum else [],
        }
