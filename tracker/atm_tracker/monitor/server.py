"""Serve the live view on loopback."""

from contextlib import suppress
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.models import CustomJS
from bokeh.server.server import Server
from bokeh.settings import settings
from tornado.httputil import HTTPHeaders
from tornado.web import OutputTransform

from atm_tracker.base.errors import InputError
from atm_tracker.monitor.overview import Overview
from atm_tracker.monitor.page import Page
from atm_tracker.monitor.parts import REFRESH_MS, text
from atm_tracker.monitor.qubits import Qubits
from atm_tracker.service.client import Client


class _NoFraming(OutputTransform):
    """Another site could frame the page in disguise, and draw a click onto Resume."""

    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = "frame-ancestors 'none'"
        headers["X-Frame-Options"] = "DENY"
        return status_code, headers, chunk


def _open_tab(qubits: Qubits, document: Document) -> None:
    session: Any = document.session_context
    name = session.request.arguments.get("qubit", [b""])[0].decode(errors="replace")
    several = qubits.several
    if name in several:
        Page(several[name], qubits.client.of(name), document, one_of_several=True)
    elif several:
        Overview(several, qubits.client, document)
    else:
        Page(qubits.only, qubits.client, document)
    outdated = text(visible=False)
    outdated.js_on_change("text", CustomJS(code="location.reload()"))
    document.add_root(outdated)

    def reload_for_other_qubits() -> None:
        if list(qubits.several) != list(several):
            outdated.text += "."

    document.add_periodic_callback(reload_for_other_qubits, 5 * REFRESH_MS)


def serve_page(client: Client, port: int, *, open_browser: bool) -> None:
    """Serve until Ctrl-C."""
    open_tab = partial(_open_tab, Qubits(client))
    settings.resources.set_value("server")  # Bokeh's scripts come from here, never from the web.
    try:
        server = Server({"/": open_tab}, address="127.0.0.1", port=port, transforms=[_NoFraming])
    except OSError as error:
        raise InputError(f"--port: {port} cannot be used: {error.strerror}.") from None
    # Set like this, it also overrules BOKEH_ALLOW_WS_ORIGIN, which may be there for other apps.
    hosts = ("127.0.0.1", "localhost")
    settings.allowed_ws_origin.set_value([f"{host}:{server.port}" for host in hosts])
    print(f"The live view is at http://127.0.0.1:{server.port}/", flush=True)
    server.start()
    if open_browser:
        server.io_loop.add_callback(server.show, "/")
    with suppress(KeyboardInterrupt):
        server.io_loop.start()
