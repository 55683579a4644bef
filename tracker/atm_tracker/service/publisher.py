"""The thread that publishes shots, status, events and logs."""

import logging
import threading
import time
from collections.abc import Sequence

import msgspec
import zmq

from atm_tracker.service.feed import Feed
from atm_tracker.service.messages import PROTOCOL, Header, Log
from atm_tracker.service.sockets import JOIN_S

_BATCH_S = 0.02


class Publisher(logging.Handler):
    """Sends what the feeds hold. As a handler for `logging`, it gives each feed every record.

    With `named_topics` a topic starts with its qubit, as in "Q1/shots". A subscriber that expects
    one qubit then gets nothing, rather than a mixture.
    """

    def __init__(
        self, socket: zmq.Socket[bytes], feeds: Sequence[Feed], *, named_topics: bool
    ) -> None:
        super().__init__(logging.WARNING)
        self._socket, self._feeds, self._named = socket, feeds, named_topics
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._work, name="publisher", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        log = Log(
            record.levelname,
            record.name,
            self.format(record)[:2000].encode(errors="replace").decode(),
        )
        for feed in self._feeds:
            feed.add_log(log)

    def finish(self) -> None:
        """Send what is left, and end the thread."""
        self._stop.set()
        self._thread.join(JOIN_S)

    def _work(self) -> None:
        stopping = False
        while not stopping:
            stopping = self._stop.wait(_BATCH_S)
            for feed in self._feeds:
                try:
                    self._send(feed, last=stopping)
                except Exception:  # The sequence numbers show the loss. The stream has to go on.
                    logging.getLogger(__name__).exception("A message could not be published.")

    def _send(self, feed: Feed, *, last: bool) -> None:
        run_id, qubit = feed.info.run_id, feed.info.qubit
        for topic, sequence, body, arrays in feed.outgoing(last=last):
            header = Header(PROTOCOL, run_id, qubit, sequence, time.time(), body)
            name = f"{qubit}/{topic}" if self._named else topic
            frames = [name.encode(), msgspec.json.encode(header)]
            self._socket.send_multipart(frames + [array.tobytes() for array in arrays])
