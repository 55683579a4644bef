"""CURVE keys: one pair for the service, and one that its clients share."""

from pathlib import Path

import zmq
from zmq.utils import z85

from atm_tracker.base.errors import InputError
from atm_tracker.files.outputs import create
from atm_tracker.files.text import read_text

_FILES = [f"{side}.{part}" for side in ("service", "client") for part in ("key", "key_secret")]


def make_keys(folder: Path) -> None:
    """Write both pairs. A client needs service.key, client.key and client.key_secret."""
    for name in _FILES:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists. Give a new folder.")
    for name, key in zip(_FILES, (*zmq.curve_keypair(), *zmq.curve_keypair()), strict=True):
        with create(folder / name) as file:
            (folder / name).chmod(0o600 if name.endswith("secret") else 0o644)
            file.write(key + b"\n")


def read_key(folder: Path, name: str) -> bytes:
    key = read_text(folder / name, 1000).strip().encode()
    if len(key) != 40 or set(key) - set(z85.Z85CHARS):
        raise InputError(f"{folder / name}: this is no key as `atm-tracker keys` writes them.")
    return key


def secure_client(socket: zmq.Socket[bytes], folder: Path) -> None:
    socket.curve_serverkey = read_key(folder, "service.key")
    socket.curve_publickey = read_key(folder, "client.key")
    socket.curve_secretkey = read_key(folder, "client.key_secret")


class Gatekeeper:
    """Decides over ZAP who may connect: the client key, or anyone if there are no keys.

    pyzmq's own needs tornado on Windows.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], folder: Path | None) -> None:
        self._folder = folder
        self._admitted = (
            [b"CURVE", z85.decode(read_key(folder, "client.key"))] if folder else [b"NULL"]
        )
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Call this before `socket` is bound."""
        if self._folder:
            socket.curve_secretkey = read_key(self._folder, "service.key_secret")
            socket.curve_server = True
        # Without a domain, libzmq takes whatever does not greet it for ZMTP 1.0, even a browser.
        socket.zap_domain = b"atm-tracker"
        socket.zap_enforce_domain = True

    def answer(self) -> None:
        version, request, _, _, _, *credentials = self.socket.recv_multipart(zmq.NOBLOCK)
        code = b"200" if credentials == self._admitted else b"400"
        self.socket.send_multipart([version, request, code, b"", b"", b""])
