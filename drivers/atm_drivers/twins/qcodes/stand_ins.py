"""Ideal parts in place of the twins, for the dry run of a config whose factory makes its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qcodes.parameters import ManualParameter

from atm_drivers.qcodes.awg import Awg, Waveform
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.twins.qcodes.wiring import TwinWiring
from atm_tracker.driver_api import Config


class IdealAwg(Awg):
    def __init__(self, wiring: TwinWiring) -> None:
        self._wiring, self._index = wiring, 0

    def upload(self, waveforms: Sequence[Waveform]) -> None:
        self._drives = [
            self._wiring.drive(
                each.samples,
                np.zeros_like(each.marker) if each.gate_marker is None else each.gate_marker,
                each.sample_rate_hz,
            )
            for each in waveforms
        ]

    def select(self, index: int) -> None:
        self._index = index

    def trigger(self) -> None:
        self._wiring.play(self._drives[self._index], marker=True)


def stand_ins(config: Config, wiring: TwinWiring) -> dict[str, Any]:
    """The arguments of `QcodesBackend`."""
    readout, source = config.section(ReadoutSection), ManualParameter("source", unit="Hz")
    wiring.source_hz = source.get
    # With an angle, the lab's digitiser gives I and Q.
    angle_deg = readout.angle_deg
    direction = 1 if angle_deg is None else wiring.sensed.direction("readout.angle_deg", angle_deg)

    def read() -> ArrayLike:
        wiring.spend_round_trip()
        return direction * wiring.measure(readout.samples, readout.sample_period_s or 20e-6)

    return {"awg": IdealAwg(wiring), "carrier": source, "readout": read}
