"""An SCPI instrument on a loopback socket."""

import re
import socket
import socketserver
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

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

    def __init__(self, identity: str, defaults: dict[str, str]) -> None:
        self.settings = {"*IDN": identity, "*OPC": "1", **defaults}
        self.errors: deque[str] = deque(maxlen=20)

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        """Carry out one command, and return the reply if it is a query."""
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
            try:
                replies.append(self.execute(_short(header), argument.strip(), block))
            except Silent:
                return b""
            except (Refused, ValueError) as error:
                self.errors.append(f'-200,"Execution error; {error}"')
        text = ";".join(reply for reply in replies if reply is not None)
        return f"{text}\n".encode("latin-1") if text else b""


class Server(socketserver.ThreadingTCPServer):
    """Serves `instrument` on a free loopback port until `close`."""

    daemon_threads = True

    def __init__(self, instrument: ScpiInstrument) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.instrument = instrument
        self.address = f"TCPIP0::127.0.0.1::{self.server_address[1]}::SOCKET"
        self._parser = threading.Lock()  # An instrument has one, however many connections.
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: socket.socket, client_address: object) -> None:  # type: ignore[override]
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            for message, block in _messages(request):
                with self._parser:
                    self.exchange(request, message, block)

    def exchange(self, connection: socket.socket, message: str, block: bytes) -> None:
        if reply := self.instrument.respond(message, block):
            connection.sendall(reply)

    def close(self) -> None:
        self.shutdown()
        self.server_close()


def _messages(connection: socket.socket) -> Iterator[tuple[str, bytes]]:
    """Each message's text, and the binary block that it ends in, if any."""
    buffer = bytearray()
    while chunk := connection.recv(2**16):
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

    return re.sub("[A-Z]{5,}", cut, header.upper().lstrip(":"))
