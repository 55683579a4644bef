"""Keep one VISA connection prompt, in step, and in the hands of one thread."""

import math
import socket
import threading
import traceback
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pyvisa
from pyvisa.constants import StatusCode
from pyvisa.resources import TCPIPSocket
from qcodes.instrument import Instrument, VisaInstrument

from atm_tracker.driver_api import BackendError

_MAX_STALE = 100
LONGEST_WAIT_MS = 180_000  # in place of a time-out of None
_LOCK_WAIT_MS = 1000
# These belong to a VISA session, so a new one has to be given them. Most are a serial port's.
_SESSION = (
    *("timeout", "read_termination", "send_end"),
    *("baud_rate", "data_bits", "parity", "stop_bits", "flow_control", "end_input"),
)


class _Locked(BackendError):
    pass


class Link:
    """The connection of one instrument. Its driver is left as it is."""

    def __init__(self, instrument: VisaInstrument, *, lock: bool) -> None:
        self.instrument = instrument
        self._may_lock, self._locked, self._endless = lock, False, False
        self._session: dict[str, object] = {}
        self._vendor: str | None = None
        """How the reply to *IDN? starts."""
        if type(instrument).get_idn is Instrument.get_idn:  # or else it may not know *IDN?
            self._vendor = instrument.IDN.cache.get()["vendor"]

    def claim(self) -> None:
        """Refuse all other threads: two that share a connection get each other's replies."""
        handle: Any = self.instrument.visa_handle
        owner, name = threading.get_ident(), self.instrument.name

        def write_raw(message: bytes) -> Any:
            if threading.get_ident() != owner:
                raise BackendError(f"The tracker is using {name} in another thread. Hold it first.")
            return type(handle).write_raw(handle, message)

        handle.write_raw = write_raw

    def release(self) -> None:
        if Instrument.is_valid(self.instrument):
            handle = self.instrument.visa_handle
            vars(handle).pop("write_raw", None)
            with suppress(Exception):  # The connection may be gone, and its lock with it.
                if self._endless:
                    handle.timeout = math.inf
                if self._locked:
                    handle.unlock()
        self._locked = self._endless = False

    def answers_opc(self) -> bool:
        """Whether *OPC? tells when its commands are done. A second try allows for a mishap."""
        for _ in range(2 if self._vendor else 0):
            with suppress(Exception):
                if self.instrument.ask("*OPC?").strip().lstrip("+") == "1":
                    return True
            self.resynchronise()
        return False

    def blamed(self, error: BaseException) -> bool:
        """Whether `error` came out of this connection."""
        frames = traceback.walk_tb(error.__traceback__)
        return any(frame.f_locals.get("self") is self.instrument.visa_handle for frame, _ in frames)

    def resynchronise(self) -> None:
        """Make sure that all earlier commands are done, and that no reply is still on its way.

        A device clear cannot do that on a socket: it only drops what has arrived. So we read up to
        a reply that we know. If none comes, old replies end with the old connection.
        """
        if self._vendor or not isinstance(self.instrument.visa_handle, TCPIPSocket):
            with suppress(Exception):  # pyvisa-py has errors of its own for VXI-11.
                return self._drain()
        self.reopen()

    def reopen(self) -> None:
        """Connect anew through the same handle, which the driver goes on using."""
        handle = self.instrument.visa_handle
        for name in _SESSION:
            with suppress(Exception):  # It may be closed already, or lack this one.
                self._session[name] = getattr(handle, name)
        with suppress(Exception):
            handle.close()
        self._locked = False
        try:
            handle.open()
            for name, value in self._session.items():
                with suppress(pyvisa.VisaIOError):  # Not all that can be read can be set.
                    setattr(handle, name, value)
            self._drain()
        except _Locked:
            raise
        except Exception as error:
            raise BackendError(f"{self.instrument.name} does not answer: {brief(error)}") from error

    def _drain(self) -> None:
        handle = self.instrument.visa_handle
        if math.isinf(handle.timeout):
            handle.timeout, self._endless = LONGEST_WAIT_MS, True
        self._lock()
        if isinstance(handle, TCPIPSocket):
            _send_at_once(handle)
        else:
            self.instrument.device_clear()  # ends a query that waits for a trigger
        if self._vendor:
            handle.write("*IDN?")
            replies = (handle.read(encoding="latin-1").strip() for _ in range(_MAX_STALE))
            if not any(reply.startswith(self._vendor) for reply in replies):
                raise BackendError("it keeps sending replies that nobody asked for")

    def _lock(self) -> None:
        """Keep other programs out, where the transport can. pyvisa-py's sockets cannot."""
        if self._locked or not self._may_lock:
            return
        try:
            self.instrument.visa_handle.lock_excl(_LOCK_WAIT_MS)
            self._locked = True
        except NotImplementedError:
            self._may_lock = False
        except pyvisa.VisaIOError as error:
            if error.error_code in (StatusCode.error_resource_locked, StatusCode.error_timeout):
                raise _Locked(
                    f"{self.instrument.name} is locked by another program. End or hold that one"
                ) from None
            self._may_lock = False


def links_to(instruments: Iterable[object], *, lock: bool) -> list[Link]:
    """One link for each VISA instrument among these."""
    visa = (each for each in dict.fromkeys(instruments) if isinstance(each, VisaInstrument))
    return [Link(each, lock=lock) for each in visa]


def brief(error: BaseException) -> str:
    """An error on one line. QCoDeS adds what it was doing to the error's arguments."""
    if isinstance(error, UnicodeDecodeError):
        return f"a reply is no text: {error.object[:40]!r}"
    parts = [part for part in error.args if isinstance(part, str)]
    return " ".join(", ".join(parts).split())[:400] or type(error).__name__


def _send_at_once(handle: TCPIPSocket) -> None:
    """Switch off Nagle's algorithm, which holds a query back for 40 ms after a write.

    Other VISA libraries do so by default. pyvisa-py does not, and refuses the attribute for it.
    """
    session = getattr(handle.visalib, "sessions", {}).get(handle.session)
    if isinstance(connection := getattr(session, "interface", None), socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
