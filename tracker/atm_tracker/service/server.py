"""The tracker as a service: the loop in real time, with streams and commands around it."""

import logging
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import msgspec

from atm_tracker.backends.seam import Backend
from atm_tracker.base.errors import ServiceError
from atm_tracker.base.units import seconds
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.loop.tracker import Tracker
from atm_tracker.service import messages
from atm_tracker.service.control import Control
from atm_tracker.service.messages import OPERATOR, Command, FullState, ServiceStatus
from atm_tracker.service.publisher import Publisher
from atm_tracker.service.sockets import Sockets

_STALL_S = 2.0
_STOP_S = 120.0  # for the back end to end its block and close
_MAX_HOLDERS = 100


class Service:
    """Binds the addresses of `[stream]` and opens the back end. The arguments are `Tracker`'s.

    Call `serve`, or use it in a `with` block, which serves in a thread until the block ends.
    """

    def __init__(
        self,
        config: ConfigSource = None,
        *,
        out: str | Path | None = None,
        seed: int | None = None,
        rule: Rule | None = None,
        backend: Backend | None = None,
        dry_run: bool = False,
    ) -> None:
        config = load_config(config)
        self._record = None if out is None else str(Path(out).absolute())
        self._holders, self._shots_left, self._stalls = list[str](), 0, 0
        self._stall_s = _STALL_S + 3 / config.loop.shot_rate_hz
        self._stop, self._ended, self._commanded = threading.Event(), False, False
        self._failure: Exception | None = None
        sockets = Sockets(config.stream)  # first, so that a port in use leaves no empty record
        try:
            self.tracker = Tracker(
                config,
                out=out,
                seed=seed,
                rule=rule,
                backend=backend,
                dry_run=dry_run,
                real_time=True,
            )
        except BaseException:
            sockets.close()
            raise
        self._simulated = backend is None and (dry_run or config.backend.kind == "sim")
        self._fresh_s = time.monotonic()
        self.publish_address, self.control_address = (
            sockets.publish_address,
            sockets.control_address,
        )
        self._publisher = Publisher(sockets.publish, self.tracker.info, self._status)
        self._publisher.start()
        self.tracker.add_sink(self._publisher)
        self._control = Control(sockets, self.tracker.info, self._answer)
        logging.getLogger().addHandler(self._publisher)
        self._closing = ExitStack()
        self._closing.callback(sockets.close)
        self._closing.callback(self._control.finish)
        self._closing.callback(self._publisher.finish)
        self._closing.callback(logging.getLogger().removeHandler, self._publisher)
        self._closing.callback(setattr, self, "_ended", True)  # The last heartbeat is not "locked".

    def serve(self, stop: threading.Event | None = None) -> None:
        """Track until a `stop` command comes or `stop` is set. Then close everything."""
        tracker = self.tracker
        with self._closing, tracker:
            while not (self._stop.is_set() or (stop and stop.is_set())):
                was_locked = tracker.status.state == "locked"
                if done := tracker.step(self._shots_left or None):
                    self._stalls += was_locked and time.monotonic() - self._fresh_s > self._stall_s
                    self._fresh_s = time.monotonic()
                if self._shots_left:
                    if done >= self._shots_left:
                        tracker.hold()
                    self._shots_left = max(self._shots_left - done, 0)
                self._control.serve_one(self._carry_out, 0.05 if tracker.idle else 0.0)
            tracker.log("command", "stop", command="stop")
            tracker.close("stopped")

    def __enter__(self) -> Self:
        def serve() -> None:
            try:
                self.serve()
            except Exception as error:
                self._failure = error

        self._thread = threading.Thread(target=serve, name="service", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(_STOP_S)
        if self._thread.is_alive():
            raise ServiceError(
                f"The service has not stopped after {_STOP_S:g} s. An instrument or the disk may "
                "have hung, and the outputs may still be on."
            )
        if self._failure:
            raise self._failure

    def _status(self) -> ServiceStatus:
        shots_left = self._shots_left  # read first: zero must not come with an older state
        fields = msgspec.structs.asdict(self.tracker.status)
        age_s = time.monotonic() - self._fresh_s
        fields["interruptions"] += self._stalls
        if self._ended:
            fields |= {"state": "held", "reason": "the service has stopped"}
        elif fields["state"] == "locked" and age_s > self._stall_s:
            reason = f"the back end has given no shots for {seconds(age_s, 2)}"
            reason += ", and is busy with a command" * self._commanded
            fields |= {"state": "fault", "reason": reason, "last_shot_locked": False}
        return ServiceStatus(
            **fields,
            run_id=self.tracker.info.run_id,
            qubit=self.tracker.info.qubit,
            simulated=self._simulated,
            data_age_s=age_s,
            holders=list(self._holders),
            shots_left=shots_left,
            warnings=tuple(self._publisher.warnings()),
        )

    def _answer(self, command: Command) -> ServiceStatus | FullState:
        if isinstance(command, messages.GetStatus):
            return self._status()
        return FullState(
            self._status(),
            self.publish_address,
            self._record,
            self.tracker.config.resolved(),
            list(self._publisher.recent_events),
            dict(self._publisher.sequences),
        )

    def _carry_out(self, command: Command) -> ServiceStatus:
        self._commanded, before = True, (self._holders, self._shots_left)
        try:
            self._obey(command)
        except Exception:  # A refused command leaves no hold behind.
            self._holders, self._shots_left = before
            raise
        finally:
            self._commanded = False
        return self._status()

    def _obey(self, command: Command) -> None:
        tracker = self.tracker
        match command:
            case messages.Hold(holder):
                self._add_holder(holder)
                tracker.hold()
                self._shots_left = 0
            case messages.Resume(holder):
                self._holders = [name for name in self._holders if holder not in (name, None)]
                if self._holders:
                    message = f"{holder} ended its hold; still held by {', '.join(self._holders)}"
                    tracker.log("command", message, command="resume", holder=holder)
                else:
                    tracker.resume()
                    self._shots_left = 0
            case messages.RunShots(shots, holder):
                self._refuse_if_in_use(holder)
                self._add_holder(holder)
                tracker.log("command", f"run {shots} shots, then hold", command="run", shots=shots)
                self._shots_left = shots
                tracker.resume()
            case messages.SetCarrier(carrier_hz):
                tracker.set_carrier(carrier_hz)
            case messages.Configure(settings):
                self._refuse_if_in_use(OPERATOR)  # It may upload to the instruments.
                tracker.configure(**settings)
            case messages.Relock():
                tracker.relock()
            case messages.Stop():
                self._stop.set()

    def _add_holder(self, holder: str) -> None:
        if holder not in self._holders:
            if len(self._holders) >= _MAX_HOLDERS:
                raise ServiceError(f"There are {_MAX_HOLDERS} holds already. Resume to end them.")
            self._holders = [*self._holders, holder]

    def _refuse_if_in_use(self, asker: str) -> None:
        if others := set(self._holders) - {asker, OPERATOR}:
            raise ServiceError(f"The instruments are held by {', '.join(sorted(others))}.")
