"""The readout: a multimeter that the AWG's marker triggers, or anything that can be called."""

import time
from collections.abc import Callable
from typing import Any

from qcodes.instrument_drivers.Keysight import Keysight344xxA
from qcodes.parameters import ParameterBase

from atm_drivers.qcodes.carrier import instrument_behind
from atm_drivers.qcodes.settings import Settings
from atm_drivers.readout.config import ReadoutSection
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import BackendError, InputError

_WAITING_FOR_TRIGGER = 32  # in the operation status register
_ARM_S = 2.0


class Sensor:
    """`arm` is called before each probe, and `fetch` after it for a bit, a number or a trace."""

    def __init__(self, fetch: Callable[[], Any], arm: Callable[[], object] | None) -> None:
        self.fetch, self.arm = fetch, arm or (lambda: None)
        self.instrument = instrument_behind(fetch)

    def start(self) -> None:
        """Get ready. After a hold or a mishap, assume nothing of the settings."""

    def stop(self) -> None:
        """Leave the instrument to others."""


class Multimeter(Sensor):
    """A Keysight 34465A, or a sibling. Its range, aperture and trigger delay are the user's."""

    def __init__(self, meter: Keysight344xxA, readout: ReadoutSection) -> None:
        super().__init__(self._fetch, self._arm)
        self.instrument = self._meter = meter
        self._samples, self._settings = readout.samples, Settings(meter)
        self._needs: dict[str, str | float] = {
            "TRIGger:SOURce": "EXT",
            "TRIGger:SLOPe": "POS",
            "TRIGger:COUNt": 1,
            "SAMPle:COUNt": self._samples,
        }
        if readout.sample_period_s:
            self._needs |= {"SAMPle:SOURce": "TIM", "SAMPle:TIMer": readout.sample_period_s}
        elif readout.kind == "elzerman":
            raise InputError(
                f"readout.window: Elzerman readout with {meter.name} needs a window and a "
                "sample_period, which say how many samples to take."
            )

    def start(self) -> None:
        self._meter.abort_measurement()
        self._settings.save(self._needs)
        self._settings.apply(self._needs)

    def stop(self) -> None:
        self._meter.abort_measurement()
        self._settings.restore()

    def _arm(self) -> None:
        """INIT also clears the last reading. The meter ignores a trigger until it says so."""
        self._meter.init_measurement()
        deadline_s = time.monotonic() + _ARM_S
        while not int(self._meter.ask("STATus:OPERation:CONDition?")) & _WAITING_FOR_TRIGGER:
            if time.monotonic() > deadline_s:
                raise BackendError(f"{self._meter.name} does not wait for a trigger")

    def _fetch(self) -> Floats:
        if len(trace := self._meter.fetch()) != self._samples:
            raise BackendError(f"{self._meter.name} sent {len(trace)} of {self._samples} samples")
        return trace


def as_sensor(readout: object, arm: Callable[[], object] | None, section: ReadoutSection) -> Sensor:
    if isinstance(readout, Keysight344xxA):
        if arm is not None:
            raise InputError(f"arm: does not apply to {readout.name}, which the back end arms.")
        return Multimeter(readout, section)
    if not callable(readout) or (isinstance(readout, ParameterBase) and not readout.gettable):
        raise InputError(
            f"qcodes.readout: {readout!r} must be a gettable QCoDeS Parameter, a function, "
            "or a Keysight 344xxA multimeter."
        )
    return Sensor(readout, arm)
