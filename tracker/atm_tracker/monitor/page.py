"""The live view's page for one qubit."""

import html
import time

import numpy as np
from bokeh.core.properties import value
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource

from atm_tracker.base.errors import ServiceTimeout
from atm_tracker.base.units import hz
from atm_tracker.monitor.history import COLUMNS, History
from atm_tracker.monitor.parts import FILL, Buttons, banner, keep_fresh, plot, text
from atm_tracker.service.client import Client
from atm_tracker.service.messages import ServiceStatus
from atm_tracker.service.wording import health_rows, warning_lines


def _details(status: ServiceStatus, silent_s: float) -> list[str]:
    facts = [
        status.qubit + " (simulated)" * status.simulated,
        hz(status.carrier_hz, 11),
        f"{status.shots:,} shots",
        f"data age {status.data_age_s + silent_s:.1f} s",
        *[f"held by {', '.join(status.holders)}"] * bool(status.holders),
    ]
    return [" · ".join(facts), " · ".join(map(" ".join, health_rows(status)))]


class Page:
    """One browser tab."""

    def __init__(
        self, history: History, client: Client, document: Document, *, one_of_several: bool = False
    ) -> None:
        self._history, self._reference_hz, self._run_id = history, 0.0, ""
        self._banner, self._events, self._buttons = text(), text(), Buttons(client)
        self._trace = ColumnDataSource({name: [] for name in COLUMNS})
        self._psd = ColumnDataSource({"frequency_hz": [], "psd": []})
        self._floor = ColumnDataSource({"frequency_hz": [], "floor": []})
        self._bandwidth = ColumnDataSource({"bandwidth_hz": []})

        self._carrier = plot("Carrier while locked: mean and extremes", "time (s)", "", 280)
        self._carrier.segment(
            "time_s", "low_hz", "time_s", "high_hz", source=self._trace, alpha=0.3
        )
        self._carrier.line("time_s", "carrier_hz", source=self._trace, line_width=2)
        shared = {"x_range": self._carrier.x_range}
        gain = plot("Gain", "time (s)", "mean step (kHz)", 200, **shared)
        gain.line("time_s", "gain_hz", source=self._trace)
        gain.y_range.start = 0
        rate = plot("Outcome rate", "time (s)", "share of ones", 200, y_range=(0, 1), **shared)
        rate.line("time_s", "outcome_rate", source=self._trace)
        logs = {"x_axis_type": "log", "y_axis_type": "log"}
        psd = plot("Spectrum of the carrier", "frequency (Hz)", "PSD (Hz²/Hz)", 280, **logs)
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

        rows = [row(self._carrier, psd, **FILL), row(gain, rate, **FILL)]
        back = [text(text='<a href="./">← all qubits</a>')] if one_of_several else []
        document.add_root(
            column(*back, self._banner, self._buttons.row, *rows, self._events, **FILL)
        )
        keep_fresh(document, self._refresh, self._banner)

    def _refresh(self) -> None:
        self._buttons.refresh()
        try:
            with self._history.still():
                self._show_status()
                self._show_trace()
                self._show_spectrum()
        except ServiceTimeout as error:
            self._banner.text = banner("stale", str(error))

    def _show_status(self) -> None:
        history, details, warnings = self._history, [], []
        if status := history.status:
            details = _details(status, time.monotonic() - history.heard_s)
            warnings = warning_lines(status)
        self._banner.text = banner(*history.headline(), details, warnings)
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
