"""The carrier: any settable QCoDeS parameter, kept inside its limits."""

import time
from contextlib import suppress
from typing import Any

from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A
from qcodes.parameters import DelegateParameter, ParameterBase

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.link import Link, brief
from atm_drivers.qcodes.settings import Refusal, expect, queued_error
from atm_tracker.driver_api import BackendError, Config, Grid, InputError, hz, seconds

_UNKNOWN_SETTLE_S = 10e-3
_READ_BACK_S = 0.25  # how long a source may go on showing another frequency


class Carrier:
    """Sets `parameter` to the carrier minus the intermediate frequency. `grid` is the limit."""

    def __init__(self, parameter: object, grid: Grid, section: QcodesSection) -> None:
        self._parameter = frequency_parameter(parameter, "qcodes.carrier")
        self.instrument = instrument_behind(parameter)
        self._limits_hz, self._step_hz = (grid.low_hz, grid.to_hz(grid.top)), grid.step_hz
        self._offset_hz = section.intermediate_hz
        self.ends_hz = tuple(limit_hz - self._offset_hz for limit_hz in self._limits_hz)
        """The source's lowest and highest frequency."""
        self.reads_back = section.read_back and self._parameter.gettable
        self.scpi: Link | None = None
        """The source's connection, if it answers *OPC?."""
        self.settle_s, self.warning = section.settle_s, ""
        known = self.instrument is None or isinstance(self.instrument, RohdeSchwarzSGS100A)
        if not known and "settle_s" not in section.model_fields_set:
            self.settle_s = _UNKNOWN_SETTLE_S
            self.warning = (
                f"qcodes.settle is not set, so each shot gives {self._parameter.full_name} "
                f"{seconds(self.settle_s)}. Set it to the switching time in its data sheet"
            )
        self._borrowed = False
        self._users_hz: float | None = None
        self._at_hz: float | None = None
        for limit_hz, end_hz in zip(self._limits_hz, self.ends_hz, strict=True):
            try:
                self._parameter.validate(end_hz)
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"loop.band: reaches {hz(limit_hz, 12)}, which {self._parameter.full_name} "
                    f"cannot give. Set a band that it can. QCoDeS says: {brief(error)}"
                ) from None

    def check(self) -> bool:
        """Raise if the source's IQ or output is off. False if we cannot tell.

        The output is the user's to switch on. With IQ off, it would drive without pause.
        """
        if not isinstance(source := self.instrument, RohdeSchwarzSGS100A):
            return False
        for switch in (source.IQ_state, source.status):
            if not switch.get():
                raise BackendError(f"{source.name}.{switch.name} is off. Switch it on")
        return True

    def borrow(self) -> None:
        """Note the user's frequency, unless an earlier one still waits to be given back."""
        if self._borrowed:
            return
        parameter = self._parameter
        found: Any = (
            parameter.get() if parameter.gettable else parameter.cache.get(get_if_invalid=False)
        )
        self._users_hz = self._at_hz = None
        with suppress(ValueError, TypeError):  # One that was never set has nothing to give back.
            parameter.validate(float(found))
            self._users_hz = found
        self._borrowed = True

    def give_back(self, carrier_hz: float | None = None) -> None:
        """Return to the user's frequency, or else stay for `carrier_hz`, and let it settle."""
        wanted_hz = self._users_hz if carrier_hz is None else carrier_hz - self._offset_hz
        if self._borrowed and wanted_hz is not None and wanted_hz != self._at_hz:
            self._tune(wanted_hz, "")
            time.sleep(self.settle_s)
        self._borrowed = False

    def step_aside(self) -> None:
        """Another qubit may tune the same source."""
        self._at_hz = None

    def try_band(self) -> None:
        """A driver's validators can allow more than the source at hand gives."""
        advice = "Set a loop.band that it can give, and if it rounds, loop.resolution to its step"
        if isinstance(self.instrument, RohdeSchwarzSGS100A):
            advice += ". An SGS100A ends at 6 or 12.75 GHz, unless it has an SGU100A"
        if self.reads_back:
            if self.scpi:
                self.scpi.instrument.write("*CLS")
            for end_hz in self.ends_hz:
                self._tune(end_hz, advice)

    def set(self, carrier_hz: float) -> None:
        """Return once the source has the frequency. It may still have to settle."""
        if not self._limits_hz[0] <= carrier_hz <= self._limits_hz[1]:
            raise InputError(f"carrier: {carrier_hz!r} Hz is outside loop.band.")
        self._tune(carrier_hz - self._offset_hz, "If it rounds, set loop.resolution to its step")

    def _tune(self, wanted_hz: float, advice: str) -> None:
        self._at_hz = None
        self._set_and_confirm(wanted_hz, advice)
        self._at_hz = wanted_hz

    def _set_and_confirm(self, wanted_hz: float, advice: str) -> None:
        self._parameter.set(wanted_hz)
        if self.scpi:  # A query alone gives the set value, before the output has it.
            expect(self.scpi.instrument, "*OPC?", "1")
        if not self.reads_back:
            return
        deadline_s = time.monotonic() + max(_READ_BACK_S, self.settle_s)
        while True:
            late = time.monotonic() > deadline_s
            if abs((found_hz := float(self._parameter.get())) - wanted_hz) <= self._step_hz / 2:
                return
            if late:
                break
            time.sleep(1e-3)
        why = ""
        if self.scpi:
            with suppress(Exception):  # Not all that know *OPC? have an error queue.
                why = queued_error(self.scpi.instrument)
        sentences = (
            f"{self._parameter.full_name} reads {found_hz:.15g} Hz after we set "
            f"{wanted_hz:.15g} Hz",
            why and f"Its error queue says: {why}",
            advice,
        )
        raise (Refusal if why else BackendError)(". ".join(filter(None, sentences)))


def leakage_warning(config: Config, grid: Grid) -> str:
    """What to tell a user whose source lies where the qubit may be, or nothing."""
    offset_hz = config.section(QcodesSection).intermediate_hz
    source_hz = config.loop.carrier_hz - offset_hz
    if not grid.low_hz <= source_hz <= grid.to_hz(grid.top):
        return ""
    return (
        f"qcodes.intermediate is {hz(offset_hz)}, so the source, at {hz(source_hz, 12)}, lies "
        "inside loop.band. Its leakage through the mixer can flip the spin between shots. "
        'Set an intermediate frequency beyond the band, such as "20 MHz" for a band of +-10 MHz'
    )


def frequency_parameter(parameter: object, key: str) -> ParameterBase:
    """`parameter`, if it can be set in Hz."""
    if not (isinstance(parameter, ParameterBase) and parameter.settable):
        raise InputError(f"{key}: {parameter!r} must be a settable QCoDeS Parameter.")
    if (unit := getattr(parameter, "unit", "")) not in ("", "Hz"):
        raise InputError(
            f"{key}: {parameter.full_name} is in {unit}, and must be in Hz. "
            "Wrap it in a DelegateParameter with a scale."
        )
    return parameter


def instrument_behind(part: object) -> object:
    """The instrument that a parameter or a bound method talks to, as far as it shows."""
    while isinstance(part, DelegateParameter) and part.source is not None:
        part = part.source
    return getattr(getattr(part, "__self__", part), "root_instrument", None)
