"""`Tracker`: the commands that a user gives the loop."""

from collections.abc import Callable, Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from atm_tracker.backends.seam import Backend, Options, choose_seed, open_backend
from atm_tracker.base.errors import InputError, nearest
from atm_tracker.base.status import Status
from atm_tracker.base.units import hz
from atm_tracker.config.controller import KEYS_BY_KIND
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.files.outputs import check_unused
from atm_tracker.loop.engine import Engine
from atm_tracker.loop.journal import Sink
from atm_tracker.loop.measurement import Measurement
from atm_tracker.loop.turn_length import retrack_for
from atm_tracker.noise.forecast import Forecast
from atm_tracker.record.layout import RunInfo


def closing_status(kind: type[BaseException] | None) -> str:
    """A record's status after a `with` block that ended with this exception."""
    return "finished" if not kind else "failed" if issubclass(kind, Exception) else "stopped"


class Tracker:
    """Tracks one qubit. It plays shots only inside `run`, `retrack` and `step`.

    `config` is anything that `load_config` takes. With `out`, every shot is recorded in that new
    folder. `rule` replaces the configured controller, and `backend` the configured back end.
    `duration_s` lets a back end refuse at once a run that it could not finish.
    Use it in a `with` block, or call `close`. It is not thread-safe, but `status` may be read from
    any thread.

    >>> with Tracker(seed=1) as tracker:
    ...     tracker.run(1000).state
    ...     tracker.retrack(50).last_shot_locked
    'locked'
    True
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
        real_time: bool = False,
        duration_s: float | None = None,
    ) -> None:
        config = load_config(config)
        if config.qubits:
            raise InputError(
                f"config: it has [[qubits]], {', '.join(config.qubits)}. Track them with "
                "TrackerGroup, or one of them with Tracker(config.qubits[name])."
            )
        if out is not None:
            check_unused(Path(out))
        options = Options(choose_seed(seed), dry_run, real_time, duration_s)
        opened = open_backend(config, options, backend)
        try:
            simulated = config.backend.kind == "sim" and backend is None
            self._engine = Engine(config, options, opened, rule, simulated=simulated)
            self._step: Callable[[int | None], int] = self._engine.step
            if out is not None:
                self._engine.record(Path(out))
        except BaseException:
            opened.close()
            raise

    @classmethod
    def _of(cls, engine: Engine, step: Callable[[int | None], int]) -> Self:
        """The front of one qubit of a group, whose turns `step` keeps to."""
        tracker = cls.__new__(cls)
        tracker._engine, tracker._step = engine, step
        return tracker

    @property
    def config(self) -> Config:
        return self._engine.config

    @property
    def backend(self) -> Backend:
        return self._engine.backend

    @property
    def info(self) -> RunInfo:
        return self._engine.info

    @property
    def status(self) -> Status:
        return self._engine.status

    def add_sink(self, sink: Sink) -> None:
        """Hand every block and event to `sink` too."""
        self._engine.journal.sinks.append(sink)

    @property
    def trouble(self) -> str | None:
        """Why the search fails, once a whole pass of it has."""
        return self._engine.supervisor.trouble

    @property
    def idle(self) -> bool:
        """Whether `step` would do nothing: it is held, or out of retries, or its job has ended."""
        return self._engine.idle

    def run(self, shots: float | None = None, *, duration_s: float | None = None) -> Status:
        """Play this many more shots, or for this long. Raises `BackendError` if retries run out."""
        for _ in self.blocks(shots, duration_s=duration_s):
            pass
        return self.status

    def blocks(
        self, shots: float | None = None, *, duration_s: float | None = None
    ) -> Iterable[Status]:
        """`run`, with a pause after each block in which the caller gets the status."""
        length = self._engine.length(shots, duration_s)
        if self.idle and not self.backend.ended:
            self.resume()
        while (left := length.left()) > 0 and not self.backend.ended:
            self.step(left)
            self._engine.raise_if_given_up()
            yield self.status

    def retrack(self, shots: float) -> Status:
        """Run `shots` shots, then hold. `last_shot_locked` tells whether the carrier is good."""
        try:
            self.run(shots)
        finally:
            self.hold()
        return self.status

    def retrack_for(
        self,
        duration_s: float,
        max_error_hz: float,
        *,
        constant: bool = False,
        max_shots: float = 50_000,
    ) -> Forecast:
        """Play as few shots as the next `duration_s` need, perhaps none. Then hold.

        The forecast that it returns is locked, and valid for so long within `max_error_hz`. With
        `constant`, that is the rms error of its `best_for(duration_s)`. It raises `InputError`,
        with the least error, if no number of shots would do, and `BackendError` without a lock.
        """
        return retrack_for(
            self._engine, self.retrack, duration_s, max_error_hz, constant, max_shots
        )

    def forecast(self) -> Forecast:
        """Where the qubit will be, and how surely. It plays no shot."""
        return self._engine.forecast(self._engine.now_s())

    def measurement(
        self,
        label: str,
        /,
        *,
        frequency_hz: float | None = None,
        forecast: Forecast | None = None,
        **values: Any,
    ) -> Measurement:
        """Mark the body of a `with` block as a stretch of yours, for `Run.measurements`.

        It plays at `frequency_hz`, or follows `forecast`, or else plays at the carrier that is
        held. `values` become columns of the table. What cannot be stored raises `InputError`.
        """
        return Measurement(self._engine, label, frequency_hz, forecast, values)

    def step(self, max_shots: int | None = None) -> int:
        """Run one block, or one try to recover from a fault. Returns the number of shots."""
        return self._step(max_shots)

    def hold(self) -> None:
        """Stop playing, and leave the instruments to others."""
        self._engine.hold()

    def resume(self) -> None:
        """End a hold, or try again after a fault. After a long one, the lock is shown anew."""
        self._engine.resume()

    def relock(self) -> None:
        """Search anew from the last good carrier. A held tracker does so once it resumes."""
        self._engine.relock()

    def set_carrier(self, carrier_hz: float) -> None:
        """Go on from this carrier, with a search if the qubit is not there."""
        carrier = self.backend.grid.to_carrier(carrier_hz)
        message = f"set the carrier to {hz(carrier_hz, 12)}"
        self._engine.set_carrier(carrier, message, carrier_hz=float(carrier_hz))

    def configure(self, /, **settings: Any) -> None:
        """Change keys of `[controller]`, as in `configure(gain="5 kHz")`."""
        if self._engine.rule is not None:
            raise InputError("controller: this tracker runs a rule that was passed in Python.")
        config = self.config.replace({f"controller.{key}": v for key, v in settings.items()})
        kind = config.controller.kind
        # `file` is code to run, so it can come from the config file only.
        valid = ["kind", *(key for key in KEYS_BY_KIND[kind] if key != "file")]
        for key in settings.keys() - valid:
            raise InputError(f"controller.{key}: cannot be set for {kind!r}. {nearest(key, valid)}")
        self._engine.configure(config, settings)

    def log(self, kind: str, message: str, **data: Any) -> None:
        """Add an event to the record and the stream. What cannot be stored raises `InputError`."""
        self._engine.journal.log(kind, message, **data)

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the record with this status."""
        self._engine.close(status)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.close(closing_status(kind))
