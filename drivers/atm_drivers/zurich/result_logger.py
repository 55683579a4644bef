"""The QA channel's result logger: a second account of the outcomes that the sequencer read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from atm_drivers.zurich.nodes import Nodes, tries
from atm_drivers.zurich.settings import QA
from atm_tracker.driver_api import BackendError, Ints

_ENABLE, _LENGTH, _CLEAR, _ERRORS, _DATA = (
    f"{QA}/readout/result/{leaf}"
    for leaf in ("enable", "length", "error/clear", "error/count", "data/0/wave")
)
_PATIENCE_S = 1.0
_MISSED = "the QA channel missed readouts. Check the cable from the marker to its Trig In A"


class ResultLogger:
    """It lags behind the sequencer, so its data are read only after its `enable` has fallen."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._length = nodes, 0
        self._awaited: list[str] = []

    def arm(self, shots: int) -> None:
        """Log the next `shots` outcomes. Hold-off errors from before are not ours."""
        self._nodes.send({_ENABLE: 0, _CLEAR: 1, _LENGTH: shots})
        for path in (_ENABLE, f"{QA}/generator/enable"):
            if not self._nodes.set(path, 1):
                raise BackendError(f"/{self._nodes.serial}/{path} was set to 1, but stays at 0")
        self._length, self._awaited = shots, [_ENABLE]

    def paths(self) -> list[str]:
        """What to read next, for `take`."""
        return [_ERRORS, *self._awaited]

    def take(self, values: Mapping[str, Any]) -> Ints | None:
        """The outcomes, once, when they are all there."""
        if values[_ERRORS]:
            raise BackendError(
                "the QA channel was triggered while it was still busy. Lower loop.shot_rate, or "
                "check that Trig In A gets one clean edge for each shot"
            )
        if _DATA in values:
            self._awaited = []
            if len(values[_DATA]) != self._length:
                raise BackendError(_MISSED)
            return np.asarray(np.real(values[_DATA]), dtype=np.int64)
        if values.get(_ENABLE) == 0:
            self._awaited = [_DATA]
        return None

    def wait(self) -> Ints:
        for _ in tries(_PATIENCE_S):
            if (outcomes := self.take(self._nodes.read(self.paths()))) is not None:
                return outcomes
        raise BackendError(_MISSED)
