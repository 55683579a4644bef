"""The thread that publishes shots, status, events and logs."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import msgspec
import numpy as np
import zmq
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.status import Event
from atm_tracker.record.layout import RunInfo
from atm_tracker.service.messages import (
    PROTOCOL,
    TOPICS,
    Header,
    Log,
    RecentWarning,
    ServiceStatus,
    ShotsBody,
)
from atm_tracker.service.sockets import JOIN_S

_BATCH_S = 0.02
_HEARTBEAT_S = 0.25
_KEPT_WARNINGS = 3
_Shots = tuple[int, Block, Bools]


class Publisher(logging.Handler):
    """A sink for the loop, and a handler for `logging`. Handing it something never waits."""

    def __init__(
        self, socket: zmq.Socket[bytes], info: RunInfo, status: Callable[[], ServiceStatus]
    ) -> None:
        super().__init__(logging.WARNING)
        self._socket, self._info, self._status = socket, info, status
        self._blocks = deque[_Shots](maxlen=1000)
        self._notes = deque[tuple[str, int, Event | Log]](maxlen=10_000)
        self.sequences = dict.fromkeys(TOPICS, 0)
        self.recent_events = deque[Event](maxlen=100)
        self._warnings: dict[str, tuple[str, float]] = {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._work, name="publisher", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        self._blocks.append((first_shot, block, locked))

    def add_event(self, event: Event) -> None:
        self.recent_events.append(event)
        if event.kind == "warning":
            # One that repeats, with whatever numbers, must not push the others out.
            sort = re.sub(r"[\d.,]+", "", event.message)
            others = [item for item in self._warnings.items() if item[0] != sort]
            newest = {sort: (event.message[:500], time.monotonic())}
            self._warnings = dict(others[1 - _KEPT_WARNINGS :]) | newest
        self._notes.append(("events", self._number("events"), event))

    def warnings(self) -> list[RecentWarning]:
        return [
            RecentWarning(text, time.monotonic() - at_s) for text, at_s in self._warnings.values()
        ]

    def emit(self, record: logging.LogRecord) -> None:
        log = Log(record.levelname, record.name, self.format(record)[:2000])
        self._notes.append(("logs", self._number("logs"), log))

    def finish(self) -> None:
        """Send what is left, and end the thread."""
        self._stop.set()
        self._thread.join(JOIN_S)

    def _number(self, topic: str) -> int:
        """A message is numbered before it can be dropped, so that every loss shows."""
        self.sequences[topic] += 1
        return self.sequences[topic] - 1

    def _work(self) -> None:
        beat_s, stopping = 0.0, False
        while not stopping:
            stopping = self._stop.wait(_BATCH_S)
            for first_shot, arrays in self._batches():
                dtypes = {name: array.dtype.str for name, array in arrays.items()}
                body = ShotsBody(first_shot, len(arrays["outcome"]), dtypes)
                self._send("shots", self._number("shots"), body, *arrays.values())
            news = len(self._notes)
            for _ in range(news):
                self._send(*self._notes.popleft())
            if news or stopping or time.monotonic() - beat_s >= _HEARTBEAT_S:
                beat_s = time.monotonic()
                self._send("status", self._number("status"), self._status())

    def _batches(self) -> Iterator[tuple[int, dict[str, NDArray[Any]]]]:
        """The waiting blocks, joined wherever they follow each other and hold the same arrays."""
        waiting, before, to_hz = [], 0, self._info.grid.to_hz
        for _ in range(len(self._blocks)):
            first_shot, block, locked = self._blocks.popleft()
            arrays = {
                "time_s": block.time_s,
                "carrier_hz": to_hz(block.estimates().astype(np.float64)),
                "outcome": block.outcome,
                "probe": block.probe,
                "locked": locked,
                "larmor_hz": block.larmor_hz,
                "sigma_hz": block.sigma_hz,
                "played_hz": to_hz(block.carrier.astype(np.float64)),
                "check": block.checks(),
            }
            present = {name: array for name, array in arrays.items() if array is not None}
            waiting.append(((first_shot - before, tuple(present)), first_shot, present))
            before += len(block)
        for (_, names), group in groupby(waiting, key=lambda item: item[0]):
            _, firsts, parts = zip(*group, strict=True)
            yield firsts[0], {name: np.concatenate([p[name] for p in parts]) for name in names}

    def _send(self, topic: str, sequence: int, body: object, *arrays: NDArray[Any]) -> None:
        header = Header(PROTOCOL, self._info.run_id, self._info.qubit, sequence, time.time(), body)
        frames = [topic.encode(), msgspec.json.encode(header), *(a.tobytes() for a in arrays)]
        self._socket.send_multipart(frames)
