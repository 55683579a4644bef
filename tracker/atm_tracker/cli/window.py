"""Stop cleanly when a Windows console's window is closed."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_CLOSE = 2  # CTRL_CLOSE_EVENT. Those above it are a log-off and a shutdown.
_GRACE_S = 5.0  # Windows ends the process after this long, or as soon as the handler returns.


@contextmanager
def stop_when_closed(stop: threading.Event) -> Iterator[None]:
    """Set `stop`, and keep Windows waiting until the block has given the instruments back."""
    done = threading.Event()

    def handle(event: int) -> bool:
        if event >= _CLOSE:
            stop.set()
            done.wait(_GRACE_S)
        return event >= _CLOSE

    with ExitStack() as stack:
        if sys.platform == "win32":
            handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
            stack.callback(ctypes.windll.kernel32.SetConsoleCtrlHandler, handler, False)
        stack.callback(done.set)
        yield
