"""Mark a stretch of the user's in the record, with the frequency that it was played at."""

import math
import time
from numbers import Real
from types import TracebackType
from typing import Any, Self

from atm_tracker.backends.seam import Block
from atm_tracker.base.arrays import Bools
from atm_tracker.base.errors import InputError
from atm_tracker.base.status import Event
from atm_tracker.loop.engine import Engine
from atm_tracker.noise.forecast import Forecast
from atm_tracker.record.events import plain_entry
from atm_tracker.record.measurement import COLUMNS, KIND, MAX_CHANGES


class Measurement:
    """What `Tracker.measurement` returns. It serves one `with` block."""

    def __init__(
        self,
        engine: Engine,
        label: str,
        frequency_hz: float | None,
        forecast: Forecast | None,
        values: dict[str, Any],
    ) -> None:
        if not isinstance(label, str):
            raise InputError(f"label: {label!r:.60} must be text.")
        for key in values.keys() & COLUMNS:
            raise InputError(f"{key}: the table has a column of this name. Choose another.")
        if forecast is not None and not isinstance(forecast, Forecast):
            raise InputError(f"forecast: {forecast!r:.60} must be what `forecast()` returned.")
        if frequency_hz is not None and forecast is not None:
            raise InputError("frequency_hz, forecast: give the one that was used, and not both.")
        _, self._label, self._values = plain_entry(KIND, label, values)
        self._engine, self._forecast = engine, forecast
        self._given_hz = None if frequency_hz is None else _checked(frequency_hz)
        self._changes = list[tuple[float, float | None]]()
        self._open = False

    def use(self, frequency_hz: float) -> None:
        """From now on, the body plays at this frequency."""
        if not self._open or self._forecast:
            raise InputError("use: it is for the body of a measurement that was given no forecast.")
        self._given_hz = _checked(frequency_hz)
        self._change(self._engine.now_s(), self._given_hz)

    def __enter__(self) -> Self:
        if self._changes:
            raise InputError("measurement: each one serves one `with` block. Make a new one.")
        engine = self._engine
        self._refuse_if_closed()
        self._changes.append((engine.now_s(), self._given_hz or engine.status.carrier_hz))
        engine.journal.sinks.append(self)
        self._open = True
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        engine, start_s, self._open = self._engine, self._changes[0][0], False
        engine.journal.sinks.remove(self)
        if not kind:
            self._refuse_if_closed()
        stop_s = max(engine.now_s(), start_s)
        data: dict[str, Any] = {"start_s": start_s, "stop_s": stop_s, "values": self._values}
        if forecast := self._forecast:
            times_s = max(start_s, forecast.time_s) + forecast.samples_of(stop_s - start_s)
            mean_hz = float(forecast.frequency_at(times_s)[0].mean())
            self._changes = [(time_s, hz and mean_hz) for time_s, hz in self._changes]
            data["tones"] = [
                (one.frequency_hz, one.amplitude_hz, one.phase_deg) for one in forecast.tones
            ]
            data["tones_at_s"] = forecast.time_s
        if len(self._changes) <= MAX_CHANGES:
            data["used"] = self._changes
        if kind:
            data["raised"] = kind.__name__
        # The values are checked, and `log` would count them against its limits with our own.
        journal, counters = engine.journal, engine.journal.counters
        journal._emit(Event(KIND, counters.shots, counters.time_s, time.time(), self._label, data))

    def add_shots(self, first_shot: int, block: Block, locked: Bools) -> None:
        """The tracker takes a turn within the body, which moves the carrier that is held."""
        engine, supervisor = self._engine, self._engine.supervisor
        held_hz = engine.backend.grid.to_hz(supervisor.carrier)
        self._change(block.time_s.item(0), None)
        self._change(block.time_s.item(-1) + supervisor.pace.usual_s, self._given_hz or held_hz)

    def add_event(self, event: Event) -> None:
        pass

    def _change(self, time_s: float, frequency_hz: float | None) -> None:
        changes = self._changes
        if len(changes) > 1 and time_s - changes[-1][0] < self._engine.supervisor.pace.usual_s / 2:
            time_s = changes.pop()[0]
        if changes[-1][1] != frequency_hz and len(changes) <= MAX_CHANGES:
            changes.append((max(time_s, changes[-1][0]), frequency_hz))

    def _refuse_if_closed(self) -> None:
        if self._engine._closed:
            raise InputError("measurement: the tracker is closed, so this one cannot be recorded.")


def _checked(frequency_hz: Any) -> float:
    if not (isinstance(frequency_hz, Real) and 0 < float(frequency_hz) < math.inf):
        raise InputError(f"frequency_hz: {frequency_hz!r:.60} must be a finite number above 0.")
    return float(frequency_hz)
