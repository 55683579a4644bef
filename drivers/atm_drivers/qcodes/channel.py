"""One qubit's parameters and methods, for the instrument or for a channel of it."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any

from qcodes.instrument import InstrumentBase, InstrumentChannel
from qcodes.parameters import Parameter, ParameterBase
from qcodes.validators import Numbers

from atm_drivers.qcodes.carrier import frequency_parameter
from atm_tracker import Client, Forecast, Status, Tracker
from atm_tracker.driver_api import BackendError, InputError, hz

_MORE_SHOTS = 50  # enough, as a rule, to show the lock anew
_WAITING_SHOTS = 500  # between two looks at the clock
_BUSY_S = 600.0  # for how long to wait for another thread's retrack
_SLOWEST_SHOT_S = 0.1  # for how long to wait for a service


class OneQubit(InstrumentBase):
    """`_follow` gives it its parameters."""

    frequency: Parameter
    lock_state: Parameter
    locked: Parameter
    """Whether it is locked, or was when it was held."""
    gain: Parameter
    """Reads the mean step in the last block. Setting it switches to that fixed gain."""
    shots: Parameter
    contrast: Parameter
    false_up: Parameter
    false_down: Parameter
    edge_width: Parameter
    _busy: threading.Lock
    """One for the whole instrument."""
    _tracker: Tracker | Client

    def _follow(self, tracker: Tracker | Client) -> None:
        self._tracker, self._targets = tracker, dict[ParameterBase, float]()
        self._duration_s: float | None = None
        self._pushed_hz: float | None = None
        self._followers = list[Callable[[float], None]]()  # the measurements that are open
        self.metadata["config"] = (
            tracker.config.resolved()
            if isinstance(tracker, Tracker)
            else tracker.full_state().config
        )

        def add(name: str, field: str, label: str, **more: Any) -> Any:
            more.setdefault("set_cmd", False)
            return self.add_parameter(
                name, get_cmd=lambda: getattr(self._status(), field), label=label, **more
            )

        self.frequency = add("frequency", "carrier_hz", "Tracked frequency", unit="Hz")
        self.lock_state = add("lock_state", "state", "Lock state")
        self.locked = self.add_parameter("locked", get_cmd=lambda: is_good(self._status()))
        self.gain = add("gain", "gain_hz", "Gain", unit="Hz", set_cmd=self._fix, vals=Numbers(0))
        self.shots = add("shots", "shots", "Shots played")

        def measured(name: str, field: str, label: str, **more: Any) -> Any:
            """NaN until the check shots can tell, as a dataset takes no None."""
            return add(
                name, field, label, get_parser=lambda x: math.nan if x is None else x, **more
            )

        self.contrast = measured("contrast", "contrast", "Readout contrast")
        self.false_up = measured("false_up", "false_up", "False ones")
        self.false_down = measured("false_down", "false_down", "False zeros")
        self.edge_width = measured("edge_width", "edge_width_hz", "Effective edge width", unit="Hz")

    def forecast(self) -> Forecast:
        """Where the qubit will be, and how surely. It plays no shot."""
        with self._alone():
            return self._tracker.forecast()

    def push_to(
        self, parameter: ParameterBase, offset_hz: float = 0.0, *, duration_s: float | None = None
    ) -> None:
        """From now on, `retrack` and `push` set `parameter` to the frequency plus `offset_hz`.

        With `duration_s`, this qubit's frequency is the forecast's best constant for so long.
        """
        if not math.isfinite(offset_hz):
            raise InputError(f"offset_hz: {offset_hz} must be finite.")
        check_times(duration_s)
        self._targets[frequency_parameter(parameter, "parameter")] = offset_hz
        self._duration_s = self._duration_s if duration_s is None else duration_s

    def push(self, *, duration_s: float | None = None) -> float:
        """Set those parameters now, and return the frequency. It refuses without a lock."""
        check_times(duration_s)
        return self._push(self._status(), duration_s)

    def retrack(
        self,
        shots: int = 50,
        *,
        max_shots: int = 5000,
        duration_s: float | None = None,
        wait_s: float = 0.0,
    ) -> float:
        """Track for `shots` shots, or on until they show a lock. Then hold, and push.

        It gives up after `max_shots`, but not before `wait_s`. `duration_s` is that of `push_to`.
        """
        check_times(duration_s, wait_s)
        with self._alone():
            status = self._until_good(shots, max_shots, wait_s)
        return self._push(status, duration_s)

    def retrack_for(
        self,
        duration_s: float,
        max_error_hz: float,
        *,
        constant: bool = True,
        max_shots: int = 50_000,
        wait_s: float = 0.0,
    ) -> Forecast:
        """`Tracker.retrack_for`, which then pushes the best constant for `duration_s`."""
        check_times(duration_s, wait_s)
        tracker, until_s = self._own_tracker("retrack_for"), time.monotonic() + wait_s
        play = partial(
            tracker.retrack_for, duration_s, max_error_hz, constant=constant, max_shots=max_shots
        )
        with self._alone():
            try:
                forecast = play()
            except BackendError:
                if (left_s := until_s - time.monotonic()) <= 0:
                    raise
                self._refuse_unless_good(self._until_good(_MORE_SHOTS, 0, left_s))
                forecast = play()
        self._push(tracker.status, duration_s)
        return forecast

    def action(
        self,
        shots: int = 50,
        *,
        max_shots: int = 5000,
        duration_s: float | None = None,
        wait_s: float = 0.0,
    ) -> Callable[[], None]:
        """`retrack` as a function for the `post_actions` of a sweep."""
        check_times(duration_s, wait_s)
        # A subclass's own `retrack` may not know the newer two.
        more: dict[str, Any] = {} if duration_s is None else {"duration_s": duration_s}
        more |= {"wait_s": wait_s} if wait_s else {}

        def retrack() -> None:
            self.retrack(shots, max_shots=max_shots, **more)

        return retrack

    @contextmanager
    def measurement(self, label: str, /, **values: Any) -> Iterator[None]:
        """`Tracker.measurement`. By default it plays at the frequency that was pushed last."""
        tracker = self._own_tracker("measurement")
        follows = values.get("frequency_hz") is None and values.get("forecast") is None
        if follows:
            values["frequency_hz"] = self._pushed_hz
        with tracker.measurement(label, **values) as marked:
            self._followers += [marked.use] * follows
            try:
                yield
            finally:
                if follows:
                    self._followers.remove(marked.use)

    def resume(self) -> None:
        """Let the service track on its own again. `retrack` leaves it held."""
        if isinstance(self._tracker, Tracker):
            raise InputError(
                f"{self.full_name} has a tracker of its own, which plays only in retrack."
            )
        self._tracker.resume()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._busy.acquire(timeout=_BUSY_S):
            raise BackendError(
                f"{self.full_name} has been busy in another thread for {_BUSY_S:g} s."
            )
        try:
            yield
        finally:
            self._busy.release()

    def _status(self) -> Status:
        tracker = self._tracker
        return tracker.status if isinstance(tracker, Tracker) else tracker.status()

    def _own_tracker(self, method: str) -> Tracker:
        if isinstance(self._tracker, Client):
            raise InputError(
                f"{method}: {self.full_name} is attached to a service. This needs a tracker of "
                "its own, from a config."
            )
        return self._tracker

    def _until_good(self, shots: int, max_shots: int, wait_s: float) -> Status:
        until_s = time.monotonic() + wait_s
        status, played = self._play(shots), shots
        while not is_good(status) and played < max_shots:
            more = min(max(played // 4, _MORE_SHOTS), max_shots - played)
            status, played = self._play(more), played + more
        if not is_good(status) and time.monotonic() < until_s:
            self.log.warning("It is not locked, and tracks on for up to %g s.", wait_s)
            while not is_good(status) and time.monotonic() < until_s:
                status = self._play(_WAITING_SHOTS)
        return status

    def _play(self, shots: int) -> Status:
        if isinstance(self._tracker, Client):
            return self._tracker.retrack(shots, timeout_s=60 + shots * _SLOWEST_SHOT_S)
        try:
            return self._tracker.retrack(shots)
        except BaseException:
            self._tracker.hold()
            raise

    def _refuse_unless_good(self, status: Status) -> None:
        if not is_good(status):
            why = "its last shots showed no lock" if status.state == "held" else status.reason
            trouble = self._tracker.trouble if isinstance(self._tracker, Tracker) else None
            raise BackendError(f"{self.full_name} is not locked: {trouble or why}.")

    def _push(self, status: Status, duration_s: float | None) -> float:
        self._refuse_unless_good(status)
        frequency_hz = status.carrier_hz
        if (duration_s := self._duration_s if duration_s is None else duration_s) is not None:
            frequency_hz = self.forecast().best_for(duration_s)[0]
        if math.isnan(frequency_hz):
            raise BackendError(f"{self.full_name} has no forecast, as its lock is in doubt.")
        for parameter, offset_hz in self._targets.items():
            parameter.set(frequency_hz + offset_hz)
        self.frequency.cache.set(status.carrier_hz)  # for snapshots that do not update
        self._pushed_hz = frequency_hz
        for use in self._followers:
            use(frequency_hz)
        return frequency_hz

    def _fix(self, gain_hz: float) -> None:
        with self._alone():
            self._tracker.configure(kind="fixed", gain=hz(gain_hz, None))


class QubitChannel(OneQubit, InstrumentChannel):
    """One of several qubits. On a service, its `retrack` leaves the others tracking."""

    def __init__(self, parent: OneQubit, name: str, tracker: Tracker | Client) -> None:
        super().__init__(parent, name)
        self._busy = parent._busy
        self._follow(tracker)


def check_times(duration_s: Any, wait_s: Any = 0.0) -> None:
    """Before any shot is played, or a sweep begins."""
    if duration_s is not None and not (
        isinstance(duration_s, Real) and 0 <= float(duration_s) < math.inf
    ):
        raise InputError(f"duration_s: {duration_s!r:.60} must be a finite number of s, 0 or more.")
    if not (isinstance(wait_s, Real) and float(wait_s) >= 0):
        raise InputError(f"wait_s: {wait_s!r:.60} must be a number of s, 0 or more, or math.inf.")


def is_good(status: Status) -> bool:
    return status.state == "locked" or (status.state == "held" and status.last_shot_locked)
