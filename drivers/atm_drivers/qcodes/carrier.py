"""The carrier: any settable QCoDeS parameter, kept inside its limits."""

from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A
from qcodes.parameters import DelegateParameter, ParameterBase

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.link import brief
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz


class Carrier:
    """Sets `parameter` to the carrier minus the intermediate frequency. `grid` is the limit."""

    def __init__(self, parameter: object, grid: Grid, section: QcodesSection) -> None:
        self._parameter = frequency_parameter(parameter, "qcodes.carrier")
        self.instrument = instrument_behind(parameter)
        self._limits_hz, self._step_hz = (grid.low_hz, grid.to_hz(grid.top)), grid.step_hz
        self._offset_hz = section.intermediate_hz
        self._read_back = section.read_back and self._parameter.gettable
        for limit_hz in self._limits_hz:
            try:
                self._parameter.validate(limit_hz - self._offset_hz)
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"loop.band: reaches {hz(limit_hz, 12)}, which {self._parameter.full_name} "
                    f"cannot give. Set a band that it can. QCoDeS says: {brief(error)}"
                ) from None

    def check(self) -> None:
        """The output is the user's to switch on. With IQ off, it would drive without pause."""
        if isinstance(source := self.instrument, RohdeSchwarzSGS100A):
            for switch in (source.IQ_state, source.status):
                if not switch.get():
                    raise BackendError(f"{source.name}.{switch.name} is off. Switch it on")

    def set(self, carrier_hz: float) -> None:
        """Return once the source has the frequency. It may still have to settle."""
        if not self._limits_hz[0] <= carrier_hz <= self._limits_hz[1]:
            raise InputError(f"carrier: {carrier_hz!r} Hz is outside loop.band.")
        self._parameter.set(wanted_hz := carrier_hz - self._offset_hz)
        if not self._read_back:
            return
        found_hz = float(self._parameter.get())
        if not abs(found_hz - wanted_hz) <= self._step_hz / 2:
            raise BackendError(
                f"{self._parameter.full_name} reads {found_hz:.15g} Hz after we set "
                f"{wanted_hz:.15g} Hz. If it rounds, set loop.resolution to its step"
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
