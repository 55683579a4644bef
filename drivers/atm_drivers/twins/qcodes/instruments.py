"""The twins of the microwave source and the multimeter."""

from atm_drivers.twins.qcodes.scpi import Refused, ScpiInstrument, Silent
from atm_drivers.twins.qcodes.wiring import TwinWiring

_MEASURING_AND_WAITING = 16 + 32


class Sgs100a(ScpiInstrument):
    """A query gives the frequency that was set, also while the output has yet to get there."""

    def __init__(self, wiring: TwinWiring) -> None:
        super().__init__(wiring, "Rohde&Schwarz,SGS100A,twin,0", {"SOUR:FREQ": "1000000000"})
        self._flaws, self._output_hz = wiring.flaws, 1e9
        wiring.source_hz = self._mixed_hz

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        if header == "SOUR:FREQ":
            if (frequency_hz := float(argument)) > self._flaws.source_limit_hz:
                raise Refused("Data out of range")
            self.overlap(self._flaws.source_lag_s, lambda: self._arrive(frequency_hz))
        return super().execute(header, argument, block)

    def _arrive(self, frequency_hz: float) -> None:
        self._output_hz = frequency_hz

    def _mixed_hz(self) -> float | None:
        self.catch_up()
        on = self.settings.get("OUTP:STAT") == self.settings.get("IQ:STAT") == "1"
        return self._output_hz if on else None


class Keysight34465a(ScpiInstrument):
    """INIT clears the readings and arms it. FETCh? gives the same ones until the next INIT.

    It keeps one trigger that comes while it is not armed.
    """

    def __init__(self, wiring: TwinWiring) -> None:
        defaults = {
            "*OPT": "DIG,MEM",
            "SYST:LFR": "+50",
            "SENS:FUNC": '"VOLT"',
            "SENS:VOLT:APER": "+2.0E-05",
            "TRIG:SOUR": "IMM",
            "TRIG:SLOP": "NEG",
            "TRIG:COUN": "+1.0E+00",
            "SAMP:COUN": "+1",
            "SAMP:SOUR": "IMM",
            "SAMP:TIM": "+1.0E+00",
        }
        super().__init__(wiring, "Keysight Technologies,34465A,twin,A.03.01-03.15-03.01", defaults)
        self._armed, self._readings = False, ""
        self.early_trigger = False
        wiring.on_marker = self._marker

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        if header in ("INIT", "READ?"):
            self._armed, self._readings = True, ""
            early, self.early_trigger = self.early_trigger, False
            if early or self.settings["TRIG:SOUR"] == "IMM":
                self._wiring.reset_spin()
                self._trigger()
        if header in ("FETC?", "READ?"):
            if not self._readings:
                raise Silent
            return self._readings
        if header == "STAT:OPER:COND?":
            return f"+{_MEASURING_AND_WAITING * self._armed}"
        if header == "SAMP:TIM" and float(argument) < float(self.settings["SENS:VOLT:APER"]):
            raise Refused("the sample timer is shorter than the aperture")
        self._armed &= header != "ABOR"
        return super().execute(header, argument, block)

    def _marker(self) -> None:
        self.early_trigger = not self._armed and self.settings["TRIG:SOUR"] == "EXT"
        self._trigger()

    def _trigger(self) -> None:
        if self._armed:
            period = "SAMP:TIM" if self.settings["SAMP:SOUR"] == "TIM" else "SENS:VOLT:APER"
            volts = self._wiring.measure(
                int(self.settings["SAMP:COUN"]), float(self.settings[period])
            )
            self._armed, self._readings = False, ",".join(f"{volt:+.8E}" for volt in volts.tolist())
