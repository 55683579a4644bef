"""An SCPI instrument behind VXI-11, the protocol of a `TCPIP::…::INSTR` address, on loopback."""

import socket
import struct
import threading
import time
from collections.abc import Iterable, Iterator

from atm_drivers.twins.qcodes.scpi import ScpiInstrument, Server

_CREATE_LINK, _WRITE, _READ, _CLEAR, _LOCK, _UNLOCK, _DESTROY_LINK = 10, 11, 12, 15, 18, 19, 23
_UNSUPPORTED, _LOCKED_BY_ANOTHER, _TIMED_OUT = 8, 11, 15
_END_FLAG, _COUNT_REACHED, _END_REACHED = 8, 1, 4
_LAST_FRAGMENT = 1 << 31
_CALL_HEADER = 40  # bytes, with no credentials
_MAX_WRITE = 2**16


class _Link:
    """One client's message so far, and the reply that it has not read."""

    def __init__(self) -> None:
        self.message, self.reply = b"", b""

    def sendall(self, reply: bytes) -> None:
        self.reply += reply


class Vxi11Server(Server):
    """The core channel only. The address names its port, so no port mapper is needed."""

    address_form = "TCPIP0::127.0.0.1,{port}::inst0::INSTR"

    def __init__(self, instrument: ScpiInstrument) -> None:
        self._holder: _Link | None = None
        self._locking = threading.Lock()
        super().__init__(instrument)

    def converse(self, connection: socket.socket) -> None:
        link = _Link()
        try:
            for call in _records(self.chunks(connection)):
                number, procedure = struct.unpack_from(">I16xI", call)
                reply = _words(number, 1, 0, 0, 0, 0)  # a reply: accepted, and carried out
                reply += self._call(link, procedure, call[_CALL_HEADER:])
                connection.sendall(_words(_LAST_FRAGMENT | len(reply)) + reply)
        finally:
            self._call(link, _UNLOCK, b"")

    def _call(self, link: _Link, procedure: int, arguments: bytes) -> bytes:
        if procedure == _CREATE_LINK:
            return _words(0, 1, 0, _MAX_WRITE)
        with self._locking:
            barred = self._holder not in (None, link)
            if procedure in (_LOCK, _UNLOCK, _DESTROY_LINK) and not barred:
                self._holder = link if procedure == _LOCK else None
                return _words(0)
        if procedure == _DESTROY_LINK:
            return _words(0)
        if barred:
            return _words(_LOCKED_BY_ANOTHER, *{_WRITE: (0,), _READ: (0, 0)}.get(procedure, ()))
        if procedure == _WRITE:
            flags, size = struct.unpack_from(">12xII", arguments)
            link.message += arguments[20 : 20 + size]
            if flags & _END_FLAG:
                message, link.message, link.reply = link.message, b"", b""  # An unread one is lost.
                self.parse([message + b"\n"], link)
            return _words(0, size)
        if procedure == _READ:
            size, timeout_ms = struct.unpack_from(">4xII", arguments)
            if not link.reply:
                time.sleep(timeout_ms / 1000)
                return _words(_TIMED_OUT, 0, 0)
            data, link.reply = link.reply[:size], link.reply[size:]
            reason = _COUNT_REACHED if link.reply else _END_REACHED
            return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)
        if procedure == _CLEAR:
            link.message = link.reply = b""
            return _words(0)
        return _words(_UNSUPPORTED)


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}I", *numbers)


def _records(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The remote procedure calls in a stream. Each is fragments with their lengths in front."""
    buffer, record = bytearray(), b""
    for chunk in chunks:
        buffer += chunk
        while len(buffer) >= 4:
            last, size = divmod(int.from_bytes(buffer[:4]), _LAST_FRAGMENT)
            if len(buffer) < 4 + size:
                break
            record += buffer[4 : 4 + size]
            del buffer[: 4 + size]
            if last:
                yield record
                record = b""
