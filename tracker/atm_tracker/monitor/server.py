"""Serve the live view on loopback."""

import threading
from contextlib import suppress

from bokeh.document import Document
from bokeh.server.server import Server
from bokeh.settings import settings

from atm_tracker.base.errors import InputError
from atm_tracker.monitor.history import History
from atm_tracker.monitor.page import Page
from atm_tracker.service.client import Client


def serve_page(client: Client, port: int, *, open_browser: bool) -> None:
    """Serve until Ctrl-C."""
    history = History()

    def open_tab(document: Document) -> None:
        Page(history, client, document)

    settings.resources.set_value("server")  # Bokeh's scripts come from here, never from the web.
    try:
        server = Server({"/": open_tab}, address="127.0.0.1", port=port)
    except OSError as error:
        raise InputError(f"--port: {port} cannot be used: {error.strerror}.") from None
    server._tornado.websocket_origins.add(f"127.0.0.1:{server.port}")
    threading.Thread(target=history.follow, args=(client,), name="history", daemon=True).start()
    print(f"The live view is at http://127.0.0.1:{server.port}/", flush=True)
    server.start()
    if open_browser:
        server.io_loop.add_callback(server.show, "/")
    with suppress(KeyboardInterrupt):
        server.io_loop.start()
