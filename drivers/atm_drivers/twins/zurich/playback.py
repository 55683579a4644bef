"""The uploaded program as time passes. This is all that the twin's firmware knows of it."""

from typing import Any

from atm_drivers.twins.zurich.bench import Bench, Result


class Playback:
    def __init__(self, bench: Bench, values: dict[str, Any], awg: str) -> None:
        self._bench, self._values, self._awg = bench, values, awg
        self._started_s: float | None = None
        self._result: Result | None = None

    def start(self, time_s: float) -> None:
        self._started_s, self._result = time_s, None

    def advance(self, time_s: float) -> None:
        """Bring the nodes that the program writes up to `time_s`. At its end, `enable` falls."""
        if self._started_s is not None:
            started_s, self._started_s = self._started_s, None
            self._result = self._bench.play(started_s)
        if self._result and time_s >= self._result.end_s:
            self._values.update(self._result.nodes)
            self._result = None

    def stop(self) -> None:
        self._started_s = self._result = None
