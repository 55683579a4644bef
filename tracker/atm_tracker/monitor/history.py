"""What the live view remembers of a service. All of it is bounded."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from atm_tracker.base.errors import InputError, ServiceError, ServiceTimeout
from atm_tracker.base.status import Event
from atm_tracker.monitor.spectrum import PAUSE_SHOTS, CarrierSpectrum
from atm_tracker.service.client import Client
from atm_tracker.service.messages import TOPICS, Log, ServiceStatus
from atm_tracker.service.subscriber import Gap, Message, Restart, Shots

POINTS = 3000  # one for each 0.1 s: five minutes
STALE_S = 2.0
COLUMNS = ("time_s", "carrier_hz", "low_hz", "high_hz", "gain_hz", "outcome_rate")
_POINT_S = 0.1


class History:
    """Follows a service in a thread. Read it inside `with history.still():`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.status: ServiceStatus | None = None
        self.heard_s = -np.inf
        self.points = deque[tuple[float, ...]](maxlen=POINTS)
        self.lines = deque[str](maxlen=12)
        self.run_id = ""
        self._forget()

    @contextmanager
    def still(self) -> Iterator[None]:
        """Keep the other thread out meanwhile."""
        if not self._lock.acquire(timeout=STALE_S):
            raise ServiceTimeout("the monitor does not keep up")
        try:
            yield
        finally:
            self._lock.release()

    def follow(self, client: Client) -> None:
        """Never returns. It waits for a service, or a qubit, that is not there."""
        while True:
            with suppress(InputError, ServiceError):
                state = client.full_state()
                with self.still():
                    self.lines.clear()
                    self.take(state.status)
                    for event in state.events:
                        self.take(event)
                for live in client.stream(TOPICS):
                    with self.still():
                        self.take(live)
            time.sleep(0.2)

    def headline(self) -> tuple[str, str]:
        """The state and its reason. A silent service is stale, whatever it said last."""
        silent_s = time.monotonic() - self.heard_s
        if self.status is None:
            return "stale", "no word from the service yet"
        if silent_s > STALE_S:
            return "stale", f"no word from the service for {silent_s:.0f} s"
        return self.status.state, self.status.reason

    def take(self, message: Message) -> None:
        match message:
            case ServiceStatus() | Restart() if message.run_id != self.run_id:
                self.run_id = message.run_id
                self._forget()
                self.take(message)
            case ServiceStatus():
                self.status, self.heard_s = message, time.monotonic()
            case Shots():
                self.spectrum.add(message)
                self._add_to_trace(message)
            case Event():
                self._note(
                    message.data.get("state", message.kind), message.message, message.unix_time_s
                )
            case Log():
                self._note(message.level.lower(), message.message, time.time())
            case Gap(topic="shots"):
                self._note("view", f"missed {message.shots:,} shots", time.time())

    def _note(self, label: str, text: str, unix_time_s: float) -> None:
        self.lines.append(
            f"{time.strftime('%H:%M:%S', time.localtime(unix_time_s))}  {label}: {text}"
        )

    def _forget(self) -> None:
        self.points.clear()
        self.spectrum = CarrierSpectrum()
        self._batch: list[Shots] = []

    def _add_to_trace(self, shots: Shots) -> None:
        if self._batch and shots.time_s[0] - self._batch[0].time_s[0] >= _POINT_S:
            carrier_hz, locked, outcome, time_s, check = (
                np.concatenate([getattr(part, name) for part in self._batch])
                for name in ("carrier_hz", "locked", "outcome", "time_s", "check")
            )
            good = carrier_hz[locked] if locked.any() else np.array([np.nan])
            steps = np.diff(carrier_hz)[locked[1:] & (locked & ~check)[:-1]]
            gain_hz = np.abs(steps).mean() if len(steps) else np.nan
            self.points.append(
                (time_s[-1], good.mean(), good.min(), good.max(), gain_hz, outcome.mean())
            )
            if shots.time_s[0] - time_s[-1] > max(
                5 * _POINT_S, PAUSE_SHOTS * self.spectrum.period_s
            ):
                self.points.append((time_s[-1], *[np.nan] * 5))  # no line across a hold
            self._batch = []
        self._batch.append(shots)
