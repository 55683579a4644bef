"""An SCPI instrument on a loopback socket."""

import re
import socket
import socketserver
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Protocol

from atm_drivers.twins.qcodes.wiring import TwinWiring

_STALL_S = 10.0  # how long a client may leave a reply unread
_END_OR_BLOCK = re.compile(rb"\n|,#([1-9])")
_COMMAND = re.compile(r'(?:[^;"]|"[^"]*")+')


class Refused(Exception):
    """A command that the instrument does not carry out. It goes into the error queue."""


class Silent(Refused):
    """A query that would wait for ever. Nothing more of its message is answered."""


class ScpiInstrument:
    """Keeps any setting that it is sent, under its short header, and gives it back when asked.

    A subclass gives some headers their meaning in `execute`.
    """

    def __init__(self, wiring: TwinWiring, identity: str, defaults: dict[str, str]) -> None:
        self._wiring, self._clock = wiring, wiring.clock
        self.settings = {"*IDN": identity, "*OPC": "1", **defaults}
        self.errors: deque[str] = deque(maxlen=20)
        self._overlapping: deque[tuple[float, Callable[[], None]]] = deque()

    def overlap(self, lag_s: float, effect: Callable[[], None]) -> None:
        """Let a command take effect only after `lag_s`, while later ones go on. *OPC? waits."""
        self._overlapping.append((self._clock.now_s() + lag_s, effect))
        self.catch_up()

    def catch_up(self) -> None:
        while self._overlapping and self._overlapping[0][0] <= self._clock.now_s():
            self._overlapping.popleft()[1]()

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        """Carry out one command, and return the reply if it is a query."""
        if header == "*OPC?" and self._overlapping:  # for the first of them only
            due_s, effect = self._overlapping.popleft()
            self._clock.sleep_until(due_s)
            effect()
        if header.startswith("SYST:ERR"):
            error = self.errors.popleft() if self.errors else '0,"No error"'
            return error.split(",")[0] if header.endswith("CODE?") else error
        if header.endswith("?"):
            return self.settings.get(header[:-1], "0")
        if header == "*CLS":
            self.errors.clear()
        else:
            self.settings[header] = argument
        return None

    def respond(self, message: str, block: bytes) -> bytes:
        """The reply to one message, which may hold several commands. It is empty if none is due."""
        replies = []
        for command in _COMMAND.findall(message):
            header, _, argument = command.strip().partition(" ")
            self.catch_up()
            try:
                replies.append(self.execute(_short(header), argument.strip(), block))
            except Silent:
                return b""
            except (Refused, ValueError) as error:
                self.errors.append(f'-200,"Execution error; {error}"')
        text = ";".join(reply for reply in replies if reply is not None)
        if not text:
            return b""
        # Only a query takes time. The host waits for it, so a seed fixes the order of events.
        self._wiring.spend_round_trip()
        return f"{text}\n".encode("latin-1")


class Outlet(Protocol):
    def sendall(self, reply: bytes, /) -> None: ...


class Server(socketserver.ThreadingTCPServer):
    """Serves `instrument` as a raw socket, on a free loopback port, until `close`."""

    daemon_threads = True
    address_form = "TCPIP0::127.0.0.1::{port}::SOCKET"

    def __init__(self, instrument: ScpiInstrument) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.instrument = instrument
        self.address = self.address_form.format(port=self.server_address[1])
        self._parser = threading.Lock()  # An instrument has one, however many connections.
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: socket.socket, client_address: object) -> None:  # type: ignore[override]
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        request.settimeout(_STALL_S)
        with suppress(OSError):
            self.converse(request)

    def converse(self, connection: socket.socket) -> None:
        self.parse(self.chunks(connection), connection)

    def chunks(self, connection: socket.socket) -> Iterator[bytes]:
        """What the client sends, until it or the server closes."""
        while self.socket.fileno() >= 0:
            with suppress(TimeoutError):
                if not (chunk := connection.recv(2**16)):
                    return
                yield chunk

    def parse(self, chunks: Iterable[bytes], outlet: Outlet) -> None:
        for message, block in _messages(chunks):
            with self._parser:
                self.exchange(outlet, message, block)

    def exchange(self, connection: Outlet, message: str, block: bytes) -> None:
        if reply := self.instrument.respond(message, block):
            connection.sendall(reply)

    def close(self) -> None:
        self.shutdown()
        self.server_close()


def _messages(chunks: Iterable[bytes]) -> Iterator[tuple[str, bytes]]:
    """Each message's text, and the binary block that it ends in, if any."""
    buffer = bytearray()
    for chunk in chunks:
        buffer += chunk
        while found := _END_OR_BLOCK.search(buffer):
            text = buffer[: found.start()].decode("latin-1")
            start = end = found.end()
            if found[1]:
                start += int(found[1])
                if len(buffer) < start:
                    break
                if len(buffer) < (end := start + int(buffer[found.end() : start])):
                    break
            block = bytes(buffer[start:end])
            del buffer[:end]
            if text.strip():
                yield text, block


@lru_cache(maxsize=1024)
def _short(header: str) -> str:
    """SCPI's short form: four letters of each word, or three where the fourth is a vowel."""

    def cut(word: re.Match[str]) -> str:
        return word[0][: 3 if word[0][3] in "AEIOU" else 4]

    return re.sub("[A-Z]{5,}", cut, header.upper().lstrip(":")).replace(":LEV:IMM", "")
