"""The thread that takes requests. It answers questions itself, and queues commands for the loop."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec
import zmq

from atm_tracker.base.errors import InputError, ServiceError
from atm_tracker.service import messages
from atm_tracker.service.messages import MAX_REQUEST_BYTES, PROTOCOL, Ambiguous, Command, Reply
from atm_tracker.service.sockets import JOIN_S, Sockets

_REST_S = 0.002  # after each request, so that a flood cannot take the interpreter from the loop
_EXPIRY_S = 4.0  # A client that is silent for so long has given up, and expects nothing to happen.
_MAX_WAITING = 16
_Envelope = list[bytes]


@dataclass
class _Waiting:
    envelope: _Envelope
    command: Command
    heard_s: float
    """When its client last sent anything."""


class Control:
    """`answer` is called in this thread for status and state. The rest goes to `serve`."""

    def __init__(
        self, sockets: Sockets, run_id: str, qubit: str, answer: Callable[[Command], Any]
    ) -> None:
        self._socket, self._gatekeeper = sockets.control, sockets.gatekeeper
        self._head, self._answer = (PROTOCOL, run_id, qubit), answer
        self._commands = queue.SimpleQueue[_Waiting]()
        self._replies = deque[_Envelope]()
        self._unanswered = deque[_Waiting]()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._work, name="control", daemon=True)
        self._thread.start()

    def serve(self, carry_out: Callable[[Command], Any], most: int, wait_s: float) -> None:
        """In the loop's thread: carry out the oldest commands, `most` of them at most."""
        with suppress(queue.Empty):
            self._serve_one(self._commands.get(wait_s > 0, wait_s), carry_out)
            for _ in range(most - 1):
                self._serve_one(self._commands.get_nowait(), carry_out)

    def _serve_one(self, waiting: _Waiting, carry_out: Callable[[Command], Any]) -> None:
        def act() -> Any:
            command, silent_s = waiting.command, time.monotonic() - waiting.heard_s
            if silent_s > _EXPIRY_S and not isinstance(command, messages.Stop):
                raise ServiceError("The loop was busy for too long, so the command was dropped.")
            return carry_out(command)

        self._replies.append([*waiting.envelope, self._reply(act)])

    def finish(self) -> None:
        self._stop.set()
        self._thread.join(JOIN_S)

    def _work(self) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._gatekeeper.socket, zmq.POLLIN)
        while self._replies or not self._stop.is_set():
            ready = dict(poller.poll(2 if self._unanswered else 100))
            if self._gatekeeper.socket in ready:
                self._gatekeeper.answer()
            if self._socket in ready:
                self._take(self._socket.recv_multipart(zmq.NOBLOCK, copy=False))
            while self._replies:
                self._socket.send_multipart(self._replies.popleft())
                self._unanswered.popleft()
            if ready:
                time.sleep(_REST_S)

    def _take(self, frames: list[zmq.Frame]) -> None:
        # A REQ socket puts an empty frame after the sender's identity. A DEALER may not.
        split = 2 if len(frames) > 2 and not len(frames[1]) else 1
        envelope, queued = [frame.bytes for frame in frames[:split]], False
        for waiting in self._unanswered:
            if waiting.envelope[0] == envelope[0]:
                waiting.heard_s = time.monotonic()

        def act() -> Any:
            nonlocal queued
            command = _decode(frames[split:])
            if isinstance(command, messages.GetStatus | messages.GetState):
                return self._answer(command)
            if len(self._unanswered) >= _MAX_WAITING:
                raise ServiceError(f"{_MAX_WAITING} commands are waiting already. Try again.")
            self._unanswered.append(_Waiting(envelope, command, time.monotonic()))
            self._commands.put(self._unanswered[-1])
            queued = True

        reply = self._reply(act)
        if not queued:
            self._socket.send_multipart([*envelope, reply])

    def _reply(self, act: Callable[[], Any]) -> bytes:
        try:
            result = act()
            return msgspec.json.encode(Reply(*self._head, time.time(), True, result))
        except Exception as error:  # No request may end the service.
            text, bad = str(error)[:2000] or repr(error), isinstance(error, InputError)
            ambiguous = isinstance(error, Ambiguous)
            reply = Reply(*self._head, time.time(), False, None, text, bad, ambiguous)
            return msgspec.json.encode(reply)


def _decode(frames: list[zmq.Frame]) -> Command:
    if len(frames) != 1:
        raise InputError(f"A request is one frame of JSON, and this has {len(frames)}.")
    if len(frames[0]) > MAX_REQUEST_BYTES:
        raise InputError(
            f"The request has {len(frames[0]):,} bytes. The limit is {MAX_REQUEST_BYTES:,}."
        )
    try:
        command: Command = messages.decode_request(frames[0].bytes)
    except (ValueError, msgspec.MsgspecError, RecursionError) as error:
        raise InputError(
            f'Bad request {frames[0].bytes[:80]!r}: {error}. A request looks like {{"command": '
            f'"status"}}. Commands: {", ".join(messages.COMMANDS)}.'
        ) from None
    return command
