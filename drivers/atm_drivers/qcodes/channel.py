"""One qubit's parameters and methods, for the instrument or for a channel of it."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qcodes.instrument import InstrumentBase, InstrumentChannel
from qcodes.parameters import Parameter, ParameterBase
from qcodes.validators import Numbers

from atm_drivers.qcodes.carrier import frequency_parameter
from atm_tracker import Client, Status, Tracker
from atm_tracker.driver_api import BackendError, InputError, hz

_MORE_SHOTS = 50  # enough, as a rule, to show the lock anew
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
        self.locked = self.add_parameter("locked", get_cmd=lambda: _is_good(self._status()))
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

    def push_to(self, parameter: ParameterBase, offset_hz: float = 0.0) -> None:
        """From now on, `retrack` and `push` set `parameter` to the frequency plus `offset_hz`."""
        if not math.isfinite(offset_hz):
            raise InputError(f"offset_hz: {offset_hz} must be finite.")
        self._targets[frequency_parameter(parameter, "parameter")] = offset_hz

    def push(self) -> float:
        """Set those parameters now, and return the frequency. It refuses without a lock."""
        return self._push(self._status())

    def retrack(self, shots: int = 50, *, max_shots: int = 5000) -> float:
        """Track for `shots` shots, or on until they show a lock. Then hold, and push."""
        with self._alone():
            status = self._until_good(shots, max_shots)
        return self._push(status)

    def action(self, shots: int = 50, *, max_shots: int = 5000) -> Callable[[], None]:
        """`retrack` as a function for the `post_actions` of a sweep."""

        def retrack() -> None:
            self.retrack(shots, max_shots=max_shots)

        return retrack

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

    def _until_good(self, shots: int, max_shots: int) -> Status:
        status, played = self._play(shots), shots
        while not _is_good(status) and played < max_shots:
            more = min(max(played // 4, _MORE_SHOTS), max_shots - played)
            status, played = self._play(more), played + more
        return status

    def _play(self, shots: int) -> Status:
        if isinstance(self._tracker, Client):
            return self._tracker.retrack(shots, timeout_s=60 + shots * _SLOWEST_SHOT_S)
        try:
            return self._tracker.retrack(shots)
        except BaseException:
            self._tracker.hold()
            raise

    def _push(self, status: Status) -> float:
        if not _is_good(status):
            why = "its last shots showed no lock" if status.state == "held" else status.reason
            trouble = self._tracker.trouble if isinstance(self._tracker, Tracker) else None
            raise BackendError(f"{self.full_name} is not locked: {trouble or why}.")
        for parameter, offset_hz in self._targets.items():
            parameter.set(status.carrier_hz + offset_hz)
        self.frequency.cache.set(status.carrier_hz)  # for snapshots that do not update
        return status.carrier_hz

    def _fix(self, gain_hz: float) -> None:
        with self._alone():
            self._tracker.configure(kind="fixed", gain=hz(gain_hz, None))


class QubitChannel(OneQubit, InstrumentChannel):
    """One of several qubits. On a service, its `retrack` leaves the others tracking."""

    def __init__(self, parent: OneQubit, name: str, tracker: Tracker | Client) -> None:
        super().__init__(parent, name)
        self._busy = parent._busy
        self._follow(tracker)


def _is_good(status: Status) -> bool:
    return status.state == "locked" or (status.state == "held" and status.last_shot_locked)
