"""What one qubit has to publish, from the loop's handing it on until it is sent."""

import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.status import Event
from atm_tracker.record.layout import RunInfo
from atm_tracker.service.messages import TOPICS, Log, RecentWarning, ServiceStatus, ShotsBody

_HEARTBEAT_S = 0.25
_KEPT_WARNINGS = 3
_Shots = tuple[int, Block, Bools]
Outgoing = tuple[str, int, object, list[NDArray[Any]]]
"""A message's topic, number, body and arrays."""


class Feed:
    """A sink for the loop. Handing it something never waits."""

    def __init__(self, info: RunInfo, status: Callable[[], ServiceStatus]) -> None:
        self.info, self._status, self._beat_s = info, status, 0.0
        self._blocks = deque[_Shots](maxlen=1000)
        self._notes = deque[tuple[str, int, Event | Log]](maxlen=10_000)
        self.sequences = dict.fromkeys(TOPICS, 0)
        self.recent_events = deque[Event](maxlen=100)
        self._warnings: dict[str, tuple[str, float]] = {}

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

    def add_log(self, log: Log) -> None:
        self._notes.append(("logs", self._number("logs"), log))

    def outgoing(self, *, last: bool) -> Iterator[Outgoing]:
        """All that waits, and the status if there is news or a heartbeat is due."""
        for first_shot, arrays in self._batches():
            dtypes = {name: array.dtype.str for name, array in arrays.items()}
            body = ShotsBody(first_shot, len(arrays["outcome"]), dtypes)
            yield "shots", self._number("shots"), body, list(arrays.values())
        news = len(self._notes)
        for _ in range(news):
            yield *self._notes.popleft(), []
        if news or last or time.monotonic() - self._beat_s >= _HEARTBEAT_S:
            self._beat_s = time.monotonic()
            yield "status", self._number("status"), self._status(), []

    def _number(self, topic: str) -> int:
        """A message is numbered before it can be dropped, so that every loss shows."""
        self.sequences[topic] += 1
        return self.sequences[topic] - 1

    def _batches(self) -> Iterator[tuple[int, dict[str, NDArray[Any]]]]:
        """The waiting blocks, joined wherever they follow each other and hold the same arrays."""
        waiting, before, to_hz = [], 0, self.info.grid.to_hz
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
