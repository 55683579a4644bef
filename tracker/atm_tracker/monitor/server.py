"""Serve the live view on loopback."""

import threading
from contextlib import suppress

from bokeh.document import Document
from bokeh.server.server import Server
from bokeh.settings import settings
from tornado.httputil import HTTPHeaders
from tornado.web import OutputTransform

from atm_tracker.base.errors import InputError
from atm_tracker.monitor.history import History
from atm_tracker.monitor.page import Page
from atm_tracker.service.client import Client


class _NoFraming(OutputTransform):
    """Another site could frame the page in disguise, and draw a click onto Resume."""

    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = "frame-ancestors 'none'"
        headers["X-Frame-Options"] = "DENY"
        return status_code, headers, chunk


def serve_page(client: Client, port: int, *, open_browser: bool) -> None:
    """Serve until Ctrl-C."""
    history = History()

    def open_tab(document: Document) -> None:
        Page(history, client, document)

    settings.resources.set_value("server")  # Bokeh's scripts come from here, never from the web.
    try:
        server = Server({"/": open_tab}, address="127.0.0.1", port=port, transforms=[_NoFraming])
    except OSError as error:
        raise InputError(f"--port: {port} cannot be used: {error.strerror}.") from None
    # Set like this, it also overrules BOKEH_ALLOW_WS_ORIGIN, which may be there for other apps.
    hosts = ("127.0.0.1", "localhost")
    settings.allowed_ws_origin.set_value([f"{host}:{server.port}" for host in hosts])
    threading.Thread(target=history.follow, args=(client,), name="history", daemon=True).start()
    print(f"The live view is at http://127.0.0.1:{server.port}/", flush=True)
    server.start()
    if open_browser:
        server.io_loop.add_callback(server.show, "/")
    with suppress(KeyboardInterrupt):
        server.io_loop.start()
