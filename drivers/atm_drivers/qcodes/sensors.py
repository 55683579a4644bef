"""The readout: a multimeter that the AWG's marker triggers, or anything that can be called."""

import reprlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from qcodes.instrument_drivers.Keysight import Keysight344xxA
from qcodes.parameters import MultiParameter, ParameterBase

from atm_drivers.qcodes.carrier import instrument_behind
from atm_drivers.qcodes.settings import Settings
from atm_drivers.readout.config import ReadoutSection
from atm_tracker.driver_api import BackendError, Floats, InputError

_MEASURING, _WAITING_FOR_TRIGGER = 16, 32  # in the operation status register
_ARM_S, _IDLE_S = 2.0, 0.05
_REDUCE = (
    "The readout must give one real number, or one trace of them. Pick a channel or a quadrature "
    "in a function of your own, which qcodes.factory can name. Complex ones need readout.angle_deg."
)


class WrongPart(InputError):
    """A user's function does what no further shot would mend."""


class Sensor:
    """`arm` is called before each probe, and `fetch` after it for a bit, a number or a trace."""

    def __init__(self, fetch: Callable[[], Any], arm: Callable[[], object] | None) -> None:
        self._read, self.arm = fetch, arm or (lambda: None)
        self.instrument, self.warning = instrument_behind(fetch), ""
        self.projected = False
        """Whether `readout.angle_deg` makes a complex signal real."""

    def fetch(self) -> Any:
        signal = self._read()
        array = np.asarray(None if isinstance(signal, Mapping) else signal)
        unprojected = array.dtype.kind == "c" and not self.projected
        if isinstance(signal, Mapping) or unprojected or array.squeeze().ndim > 1:
            raise WrongPart(f"qcodes.readout: gave {reprlib.repr(signal)}. {_REDUCE}")
        return signal

    def start(self) -> None:
        """Get ready. After a hold or a mishap, assume nothing of the settings."""

    def stop(self) -> None:
        """Leave the instrument to others."""


class Multimeter(Sensor):
    """A Keysight 34465A, or a sibling. Its range, aperture and trigger delay are the user's."""

    instrument: Keysight344xxA

    def __init__(
        self, meter: Keysight344xxA, arm: Callable[[], object] | None, readout: ReadoutSection
    ) -> None:
        super().__init__(self._fetch, self._arm)
        self._users_arm = arm or (lambda: None)
        self.instrument = self._meter = meter
        self._samples, self._settings = readout.samples, Settings(meter)
        self._needs: dict[str, str | float] = {
            "TRIGger:SOURce": "EXT",
            "TRIGger:SLOPe": "POS",
            "TRIGger:COUNt": 1,
            "SAMPle:COUNt": self._samples,
        }
        if readout.sample_period_s and not hasattr(meter.sample, "source"):
            raise InputError(
                f"readout.sample_period: {meter.name} is a {meter.model}, which has no sample "
                "timer. Use a 34465A or a 34470A, or blockade readout with no window."
            )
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
        if self._settings.saved:
            self._meter.abort_measurement()
            self._settings.restore()

    def _arm(self) -> None:
        """INIT also clears the last reading.

        The meter keeps one early trigger, and spends an INIT on it. It is then armed again.
        """
        self._users_arm()
        self._meter.init_measurement()
        began_s = armed_s = time.monotonic()
        while True:
            now_s = time.monotonic()
            condition = int(self._meter.ask("STATus:OPERation:CONDition?"))
            if condition & _WAITING_FOR_TRIGGER:
                return
            if now_s > began_s + _ARM_S:
                raise BackendError(f"{self._meter.name} does not wait for a trigger")
            if not condition & _MEASURING and now_s > armed_s + _IDLE_S:
                self._meter.init_measurement()
                armed_s = time.monotonic()

    def _fetch(self) -> Floats:
        if len(trace := self._meter.fetch()) != self._samples:
            raise BackendError(f"{self._meter.name} sent {len(trace)} of {self._samples} samples")
        return trace


def as_sensor(readout: object, arm: Callable[[], object] | None, section: ReadoutSection) -> Sensor:
    if isinstance(readout, Keysight344xxA):
        return Multimeter(readout, arm, section)
    if not callable(readout) or (isinstance(readout, ParameterBase) and not readout.gettable):
        raise InputError(
            f"qcodes.readout: {readout!r} must be a gettable QCoDeS Parameter, a function, "
            "or a Keysight 344xxA multimeter."
        )
    if isinstance(readout, MultiParameter) and len(readout.names) > 1:
        raise InputError(f"qcodes.readout: gives {' and '.join(readout.names)}. {_REDUCE}")
    sensor = Sensor(readout, arm)
    sensor.projected = section.angle_deg is not None
    if isinstance(meter := sensor.instrument, Keysight344xxA) and arm is None:
        sensor.warning = (
            f"The readout asks {meter.name} for a value after the probe, so the marker does not "
            "time it, and the spin may be gone. Name the multimeter itself in qcodes.readout"
        )
    return sensor
