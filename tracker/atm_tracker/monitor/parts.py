"""What the live view's pages are both made of."""

import html
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.layouts import row
from bokeh.models import CustomJS
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from atm_tracker.base.errors import InputError, ServiceError
from atm_tracker.service.client import Client

COLOURS = {
    "stale": "#555555",
    "fault": "#b2182b",
    "lost": "#b2182b",
    "searching": "#b35806",
    "held": "#2166ac",
    "locked": "#1b7837",
}
"""The worst state first."""
FILL: dict[str, Any] = {"sizing_mode": "stretch_width"}
REFRESH_MS = 400


def text(style: str = "", **options: Any) -> Div:
    sheets: Any = [".bk-clearfix {width: 100%}" + style]
    return Div(stylesheets=sheets, disable_math=True, **(FILL | options))


def banner(
    state: str, reason: str, details: Iterable[str] = (), warnings: Iterable[str] = ()
) -> str:
    return (
        f'<div style="background:{COLOURS[state]};color:white;padding:10px 16px;font-size:15px">'
        f'<b id="state" style="font-size:26px">{state}</b> &nbsp; {html.escape(reason)}'
        f"{''.join(f'<br>{html.escape(line)}' for line in details)}</div>"
    ) + "".join(
        '<div class="warning" style="background:#fee08b;padding:4px 16px;font-size:14px">'
        f"<b>warning</b> &nbsp; {html.escape(line)}</div>"
        for line in warnings
    )


def plot(title: str, x_label: str, y_label: str, height: int, **options: Any) -> Any:
    made: Any = figure(
        title=title,
        height=height,
        sizing_mode="stretch_width",
        tools="pan,box_zoom,reset,save",
        **options,
    )
    made.toolbar.logo, made.toolbar.autohide = None, True
    made.xaxis.axis_label, made.yaxis.axis_label = x_label, y_label
    return made


def keep_fresh(document: Document, refresh: Callable[[], None], top: Div, *states: Div) -> None:
    """If this process dies, nothing refreshes the page, and it would go on showing "locked"."""
    gone = {"top": top, "text": banner("stale", "the monitor has stopped"), "states": states}
    code = "top.text = text; for (const each of states) each.text = ''"
    document.js_on_event("connection_lost", CustomJS(args=gone, code=code))
    document.title = "atm-tracker"
    document.add_periodic_callback(refresh, REFRESH_MS)
    refresh()


class Buttons:
    """The commands, with the service's last refusal beside them."""

    def __init__(self, client: Client, whose: str = "") -> None:
        self._answer, self._said, buttons = Div(disable_math=True), "", []
        for action in (client.hold, client.resume, client.relock):
            buttons.append(Button(label=action.__name__.capitalize() + whose, width=110))
            buttons[-1].on_click(partial(self._press, action))
        self.row = row(*buttons, self._answer)

    def refresh(self) -> None:
        self._answer.text = html.escape(self._said)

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
