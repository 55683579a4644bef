"""The tracker as a service: the loop in real time, with streams and commands around it."""

import logging
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from atm_tracker.backends.seam import Backend
from atm_tracker.base.errors import InputError, RuleError, ServiceError
from atm_tracker.config.group import named
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.loop.forecaster import compile_forecast
from atm_tracker.loop.group import TrackerGroup, open_trackers
from atm_tracker.loop.tracker import Tracker
from atm_tracker.service import messages
from atm_tracker.service.control import Control
from atm_tracker.service.messages import ALL, Command, FullState, ServiceStatus
from atm_tracker.service.publisher import Publisher
from atm_tracker.service.served import ServedQubit, summary
from atm_tracker.service.sockets import Sockets

_FORECAST_SHOTS_PER_S = 20_000  # of all qubits. Their forecasts then take about a tenth of a core
_STOP_S = 120.0  # for the back end to end its block and close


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
        self._record = None if out is None else Path(out).absolute()
        self._stop, self._subfolders = threading.Event(), bool(config.qubits)
        self._failure: Exception | None = None
        # First, so that a port in use leaves no empty record.
        sockets = Sockets(config.stream, len(config.each()))
        try:
            options: dict[str, Any] = {"out": out, "seed": seed, "rule": rule, "dry_run": dry_run}
            compile_forecast(next(iter(config.each().values())))
            self._loop, self.trackers = open_trackers(config, backend, real_time=True, **options)
        except BaseException:
            sockets.close()
            raise
        first = next(iter(self.trackers.values()))
        simulated = backend is None and (dry_run or first.config.backend.kind == "sim")
        round_s = self._loop.backends.round_s if isinstance(self._loop, TrackerGroup) else 0.0
        self._qubits = {
            name: ServedQubit(tracker, simulated=simulated, round_s=round_s)
            for name, tracker in self.trackers.items()
        }
        for tracker in self.trackers.values():
            tracker._engine.supervisor.forecaster.shots_per_s = _FORECAST_SHOTS_PER_S / len(
                self._qubits
            )
        self.publish_address, self.control_address = (
            sockets.publish_address,
            sockets.control_address,
        )
        feeds = [qubit.feed for qubit in self._qubits.values()]
        self._publisher = Publisher(sockets.publish, feeds, named_topics=len(feeds) > 1)
        self._publisher.start()
        whose = ALL if len(feeds) > 1 else first.info.qubit
        self._control = Control(sockets, first.info.run_id, whose, self._answer)
        logging.getLogger().addHandler(self._publisher)
        self._closing = ExitStack()
        self._closing.callback(sockets.close)
        self._closing.callback(self._control.finish)
        self._closing.callback(self._publisher.finish)
        self._closing.callback(logging.getLogger().removeHandler, self._publisher)
        for qubit in self._qubits.values():  # The last heartbeat is not "locked".
            self._closing.callback(setattr, qubit, "ended", True)

    @property
    def tracker(self) -> Tracker:
        """That of the only qubit. `trackers` has them all, by name."""
        return self.trackers[self._loop.config.one().qubit.name]

    def serve(self, stop: threading.Event | None = None) -> None:
        """Track until a `stop` command comes or `stop` is set. Then close everything."""
        loop, qubits = self._loop, self._qubits
        with self._closing, loop:
            while not (self._stop.is_set() or (stop and stop.is_set())):
                with suppress(RuleError):  # That qubit shows it as a fault, and waits for a resume.
                    if isinstance(loop, TrackerGroup):
                        loop.step({name: qubit.left for name, qubit in qubits.items()})
                    else:
                        loop.step(qubits[loop.info.qubit].left())
                for qubit in qubits.values():
                    qubit.after_turn()
                idle = all(tracker.idle for tracker in self.trackers.values())
                self._control.serve(self._carry_out, len(qubits), 0.05 if idle else 0.0)
            for tracker in self.trackers.values():
                tracker.log("command", "stop", command="stop")
            loop.close("stopped")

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

    def _addressed(self, command: Command) -> dict[str, ServedQubit]:
        """The qubits that `command` is for."""
        if command.qubit is not None and command.qubit != ALL:
            qubit = self._qubits[named(command.qubit, self._qubits)]
            if isinstance(command, messages.Stop) and len(self._qubits) > 1:
                raise InputError(f"stop: it ends all qubits. To stop {command.qubit}, hold it.")
            return {command.qubit: qubit}
        if len(self._qubits) > 1:
            messages.refuse_if_ambiguous(command, list(self._qubits))
        return self._qubits

    def _status(self, command: Command) -> ServiceStatus:
        statuses = {name: qubit.status() for name, qubit in self._addressed(command).items()}
        return summary(statuses) if len(statuses) > 1 else statuses.popitem()[1]

    def _answer(self, command: Command) -> ServiceStatus | FullState:
        if isinstance(command, messages.GetStatus):
            return self._status(command)
        ((name, qubit),) = self._addressed(command).items()
        return FullState(
            qubit.status(),
            self.publish_address,
            str(self._record / (name * self._subfolders)) if self._record else None,
            qubit.tracker.config.resolved(),
            list(qubit.feed.recent_events),
            dict(qubit.feed.sequences),
            f"{name}/" * (len(self._qubits) > 1),
        )

    def _carry_out(self, command: Command) -> ServiceStatus:
        qubits, refusals = self._addressed(command), dict[str, Exception]()
        if isinstance(command, messages.Stop):
            self._stop.set()
        for name, qubit in qubits.items():
            try:
                qubit.carry_out(command)
            except (InputError, ServiceError) as error:
                if len(qubits) == 1:
                    raise
                refusals[name] = error
        for name, refusal in refusals.items():
            done = ", ".join(other for other in qubits if other not in refusals)
            raise type(refusal)(f"{name}: {refusal} It was done for {done or 'no qubit'}.")
        return self._status(command)
