"""Command a service and follow its streams."""

import math
import os
import secrets
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec
import zmq

from atm_tracker.base.address import check_address, split_address
from atm_tracker.base.errors import InputError, ServiceError, ServiceTimeout, nearest
from atm_tracker.base.units import parse_quantity
from atm_tracker.noise.forecast import Forecast
from atm_tracker.service.connection import Route
from atm_tracker.service.messages import ALL, OPERATOR, TOPICS, Ambiguous, FullState, ServiceStatus
from atm_tracker.service.subscriber import Decoder, Message

_POLL_S = 0.01
_FLAG_SHOTS = 200  # A service of the first release flags a loss within this many shots.
_CONFIRM_SHOTS = 3000  # Evidence that takes longer than so many shots is not waited for.


@dataclass
class LockWatch:
    """The verdict of `Client.watch_lock`, filled in when its block ends."""

    held: bool = False
    reason: str = "the measurement has not ended"


class Client:
    """A service's client. It outlives a restart of the service.

    `keys` is the folder of CURVE keys, if the service has them. A command returns the status after
    it. A refused one raises `InputError` or `ServiceError`, and `timeout_s` of silence raises
    `ServiceTimeout`. While the service answers, slow instruments get `command_timeout_s`.

    Of a service with several qubits it commands `qubit`, or all with "*". With neither, a request
    that would be ambiguous raises `InputError`.
    """

    def __init__(
        self,
        control_address: str = "tcp://127.0.0.1:5556",
        *,
        qubit: str | None = None,
        keys: str | Path | None = None,
        timeout_s: float = 5.0,
        command_timeout_s: float = 120.0,
    ) -> None:
        self._timeout_s = _checked("timeout", timeout_s)
        self._patience_s = _checked("command_timeout", command_timeout_s)
        folder = None if keys is None else Path(keys)
        self._route = Route(check_address(control_address), folder, qubit)
        self._holder = OPERATOR

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to close."""

    def of(self, qubit: str) -> Self:
        """A client of the same service for this qubit, or for all with "*"."""
        client = copy(self)
        client._route = replace(self._route, qubit=qubit)
        return client

    def status(self) -> ServiceStatus:
        return _status(self._route.ask("status", self._timeout_s))

    def statuses(self) -> dict[str, ServiceStatus]:
        """The status of each of the service's qubits, by name."""
        try:
            status = self.status() if self._route.qubit is None else self.of(ALL).status()
        except Ambiguous:
            status = self.of(ALL).status()
        return status.qubits or {status.qubit: status}

    def forecast(self) -> Forecast:
        """Where the qubit will be, as `Tracker.forecast` says it. Each status has it too."""
        status = self.status()
        if status.qubits:
            raise InputError(
                f"forecast: it is of one qubit, as in client.of({next(iter(status.qubits))!r})."
            )
        if status.forecast is None:
            raise ServiceError("This service is of an earlier release, and gives no forecast.")
        return status.forecast

    def full_state(self) -> FullState:
        """The status with the config, the recent events, and where the streams are."""
        return msgspec.convert(self._route.ask("state", self._timeout_s), FullState)

    def hold(self) -> ServiceStatus:
        """Stop playing. When this returns, the instruments are free."""
        return self._command("hold")

    def resume(self) -> ServiceStatus:
        """End every hold, also those of other clients, or try again after a fault."""
        return self._command("resume")

    def retrack(self, shots: int, *, timeout_s: float = 60.0) -> ServiceStatus:
        """Run this many shots, then hold. `last_shot_locked` tells whether the carrier is good."""
        run_id = self._command("run", shots=shots, holder=self._holder).run_id
        status = self._wait(lambda now: not now.shots_left, timeout_s, f"{shots} shots")
        if (status.run_id, status.state) != (run_id, "held"):
            raise ServiceError(f"The run of {shots} shots was cut short: now {status.state}.")
        return status

    def set_carrier(self, carrier_hz: float) -> ServiceStatus:
        return self._command("set_carrier", carrier_hz=carrier_hz)

    def configure(self, **settings: Any) -> ServiceStatus:
        """Change keys of `[controller]`, as in `configure(gain="5 kHz")`."""
        return self._command("configure", settings=settings)

    def relock(self) -> ServiceStatus:
        return self._command("relock")

    def stop(self) -> ServiceStatus:
        """End the service. With several qubits, a client of one is refused."""
        return self._command("stop")

    def wait_until_locked(self, timeout_s: float = 60.0) -> ServiceStatus:
        """Wait for the lock, and for the service itself if it is not up yet."""
        return self._wait(lambda status: status.state == "locked", timeout_s, "the lock")

    @contextmanager
    def held(self) -> Iterator[ServiceStatus]:
        """Hold the tracker while the block uses the instruments.

        It resumes when the last such hold ends. If the hold did not last, because someone resumed
        or the service restarted, the block ends with a `ServiceError`.
        """
        outer, self._holder = self._holder, f"process-{os.getpid()}-{secrets.token_hex(3)}"
        try:
            status = self._command("hold", holder=self._holder)
            if status.state != "held":
                raise ServiceError(f"The instruments may not be free: {status.reason}.")
            yield status
            if self._holder not in self.status().holders:
                raise ServiceError("The hold was ended early, by a resume or by a restart.")
        except BaseException:
            with suppress(ServiceError):
                self._command("resume", holder=self._holder)
            raise
        else:
            self._command("resume", holder=self._holder)
        finally:
            self._holder = outer

    @contextmanager
    def watch_lock(self) -> Iterator[LockWatch]:
        """Say whether the tracker was locked throughout the block.

        A loss takes some shots to show, so the block's end waits until later shots confirm its own.
        """
        watch, state = LockWatch(), self.full_state()
        before, lag = state.status, math.ceil(_FLAG_SHOTS * state.config["lock"]["evidence"])
        yield watch
        try:
            end = self.status().shots

            def decided(now: ServiceStatus) -> bool:
                confirmed_to = now.shots - lag if now.confirmed_to is None else now.confirmed_to
                unbroken = (now.run_id, now.interruptions) == (before.run_id, before.interruptions)
                return confirmed_to >= end or now.state != "locked" or not unbroken

            rate_hz = parse_quantity(state.config["loop"]["shot_rate"], "frequency")
            timeout_s = max(60.0, self._timeout_s, _CONFIRM_SHOTS / rate_hz)
            after = self._wait(decided, timeout_s, "later shots to confirm the lock")
        except ServiceError as error:
            watch.reason = str(error)
            return
        if before.state != "locked":
            watch.reason = f"at the start it was {before.state}: {before.reason}"
        elif after.run_id != before.run_id:
            watch.reason = "the service restarted"
        elif after.state != "locked" or after.interruptions != before.interruptions:
            watch.reason = f"the lock was interrupted, and is now {after.state}: {after.reason}"
        else:
            watch.held, watch.reason = True, "locked throughout"

    def stream(
        self, topics: Iterable[str] = ("shots",), *, timeout_s: float | None = None
    ) -> Generator[Message, None, None]:
        """Yield the messages of these topics, with a `Gap` or a `Restart` wherever one is due.

        It raises `ServiceTimeout` when even the heartbeat has been silent for `timeout_s`.
        """
        asked = [topics] if isinstance(topics, str) else list(topics)
        for topic in set(asked) - set(TOPICS):
            raise InputError(f"topics: {topic!r} is unknown. {nearest(topic, TOPICS)}")
        wanted, timeout_s = (
            {"status": False} | dict.fromkeys(asked, True),
            _checked("timeout", timeout_s or self._timeout_s),
        )
        state = self.full_state()
        host, port = split_address(state.publish)
        host = split_address(self._route.address)[0] if host == "0.0.0.0" else host
        decoder = Decoder(state.status.run_id)
        with replace(self._route, address=f"tcp://{host}:{port}").connect(zmq.SUB) as socket:
            for topic in wanted:
                socket.subscribe(state.topic_prefix + topic)
            while socket.poll(round(timeout_s * 1000)):
                yield from decoder.decode(socket.recv_multipart(zmq.NOBLOCK), wanted)
        raise ServiceTimeout(f"No message from tcp://{host}:{port} for {timeout_s:g} s.")

    def _wait(
        self, done: Callable[[ServiceStatus], bool], timeout_s: float, what: str
    ) -> ServiceStatus:
        deadline_s, pause_s = time.monotonic() + timeout_s, _POLL_S
        while True:
            patience_s = min(self._timeout_s, max(0.2, deadline_s - time.monotonic()))
            try:
                status = _status(self._route.ask("status", patience_s))
                if done(status):
                    return status
                last = f"The tracker is {status.state}: {status.reason}."
            except ServiceTimeout as error:
                last = str(error)
            if not time.monotonic() < deadline_s:  # A NaN must not wait for ever.
                raise ServiceTimeout(f"Waited {timeout_s:g} s for {what}. {last}")
            time.sleep(pause_s := min(1.2 * pause_s, 0.25))

    def _command(self, command: str, /, **arguments: Any) -> ServiceStatus:
        result = self._route.command(command, arguments, self._timeout_s, self._patience_s)
        return _status(result)


def _status(result: Any) -> ServiceStatus:
    """Several qubits have no one carrier, and JSON has no NaN."""
    status = msgspec.convert(result, ServiceStatus)
    none = dict.fromkeys(("carrier_hz", "gain_hz", "outcome_rate"), math.nan)
    return msgspec.structs.replace(status, **none) if status.qubits else status


def _checked(name: str, timeout_s: float) -> float:
    if not 0 < timeout_s <= 86400:
        raise InputError(f"{name}: {timeout_s} must be above zero, and at most a day.")
    return timeout_s
