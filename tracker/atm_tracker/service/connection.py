"""A client's sockets: one request and its reply, with a deadline on every step."""

import atexit
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import zmq

from atm_tracker.base.errors import InputError, ServiceError, ServiceTimeout
from atm_tracker.service.keys import secure_client
from atm_tracker.service.messages import Ambiguous, Reply

_REMINDER_S = 1.0  # between the status requests that show a service that we still wait
_REUSE_S = 2.0  # A connection that has been idle for longer may be dead without our knowing.
_STATUS = b'{"command":"status"}'
Socket = zmq.Socket[bytes]


class _Context(zmq.Context[Socket]):
    """Our own, so that a user's `zmq.Context.instance().term()` does not wait for our sockets."""

    _instance = None


# Making sockets in quick succession uses up Windows' ports, and can abort libzmq there.
# So a connection is kept from one question to the next: by process and route, with its last use.
_kept: dict[tuple[int, "Route"], tuple[Socket, float]] = {}


@atexit.register
def _close_kept() -> None:
    while _kept:
        _kept.popitem()[1][0].close()


@dataclass(frozen=True)
class Route:
    """How to reach a service. Any thread may use it."""

    address: str
    keys: Path | None
    qubit: str | None = None

    def connect(self, kind: int) -> Socket:
        socket = _Context.instance().socket(kind)
        try:
            socket.linger = 0  # A command that was never delivered must not be, later.
            if self.keys:
                secure_client(socket, self.keys)
            socket.connect(self.address)
        except BaseException as error:
            socket.close()
            if isinstance(error, zmq.ZMQError):
                raise InputError(f"{self.address!r} must name one host and one port.") from None
            raise
        return socket

    def ask(self, question: str, timeout_s: float) -> Any:
        """The answer to `status` or `state`, which a service gives without its loop."""
        key, now_s = (os.getpid(), self), time.monotonic()
        for other, (_, used_s) in _kept.copy().items():
            if now_s - used_s > _REUSE_S and (idle := _kept.pop(other, None)):
                idle[0].close()
        kept = _kept.pop(key, None)
        socket = kept[0] if kept else self.connect(zmq.DEALER)
        try:
            sent = _send(socket, [b"", self._encode(question, {})], timeout_s)
            if not (sent and socket.poll(_ms(now_s + timeout_s - time.monotonic()))):
                raise self._silence(question, timeout_s)
            reply = self._decode(socket.recv_multipart(zmq.NOBLOCK))
        except BaseException:
            socket.close()
            raise
        if _kept.setdefault(key, (socket, time.monotonic()))[0] is not socket:
            socket.close()
        return reply.result

    def command(
        self, name: str, arguments: dict[str, Any], timeout_s: float, patience_s: float
    ) -> Any:
        """Have the loop do something. That may take `patience_s`, while the service answers.

        Meanwhile we ask for the status on the same connection. Those requests lack the empty
        first frame, and so do their replies, which tells them from the command's.
        """
        request, run_id = [b"", self._encode(name, arguments)], None
        with self.connect(zmq.DEALER) as socket:
            start_s = heard_s = time.monotonic()
            sent = _send(socket, request, timeout_s) and _send(socket, [_STATUS], timeout_s)
            while sent and socket.poll(_ms(heard_s + timeout_s - time.monotonic())):
                reply = self._decode(frames := socket.recv_multipart(zmq.NOBLOCK))
                if len(frames) > 1:
                    return reply.result
                if reply.run_id != (run_id := run_id or reply.run_id):
                    raise ServiceError(f"The service restarted before it answered {name!r}.")
                socket.poll(_ms(min(_REMINDER_S, timeout_s / 2)))
                heard_s = time.monotonic()
                if heard_s - start_s < patience_s - timeout_s:
                    _send(socket, [_STATUS], 0)
        if run_id and heard_s - start_s >= patience_s - timeout_s:
            raise ServiceTimeout(
                f"The service at {self.address} has not finished {name!r} after "
                f"{time.monotonic() - start_s:.3g} s, and may yet. An instrument may have hung."
            )
        raise self._silence(name, timeout_s)

    def _silence(self, name: str, timeout_s: float) -> ServiceTimeout:
        return ServiceTimeout(
            f"No answer to {name!r} from {self.address} within {timeout_s:.3g} s. "
            "Is the service running there, and with the same keys?"
        )

    def _decode(self, frames: list[bytes]) -> Reply:
        try:
            reply = msgspec.json.decode(frames[-1], type=Reply)
        except msgspec.MsgspecError:
            raise ServiceError(f"What answers at {self.address} is no atm-tracker.") from None
        if not reply.ok and len(frames) > 1:  # A reminder only has to be answered.
            kind = Ambiguous if reply.ambiguous else InputError if reply.bad_input else ServiceError
            raise kind(reply.error)
        return reply

    def _encode(self, command: str, arguments: dict[str, Any]) -> bytes:
        whose = {} if self.qubit is None else {"qubit": self.qubit}
        return msgspec.json.encode({"command": command, **whose, **arguments}, enc_hook=_plain)


def _send(socket: Socket, frames: list[bytes], timeout_s: float) -> bool:
    """Once a service has refused our key, the socket has no peer, and a send would never end."""
    socket.sndtimeo = _ms(timeout_s)
    try:
        socket.send_multipart(frames)
    except zmq.Again:
        return False
    return True


def _ms(time_s: float) -> int:
    """To ZMQ, a negative time-out means none."""
    return max(round(time_s * 1000), 0)


def _plain(value: Any) -> Any:
    """numpy's scalars as Python's."""
    if not hasattr(value, "item"):
        raise InputError(f"{value!r} cannot be sent. It must be a number or text.")
    return value.item()
