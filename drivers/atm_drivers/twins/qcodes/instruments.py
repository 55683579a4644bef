"""The twins of the microwave source and the multimeter."""

from atm_drivers.twins.qcodes.bench import Bench
from atm_drivers.twins.qcodes.scpi import Refused, ScpiInstrument, Silent

_MEASURING_AND_WAITING = 16 + 32


class Sgs100a(ScpiInstrument):
    def __init__(self, bench: Bench) -> None:
        super().__init__("Rohde&Schwarz,SGS100A,twin,0", {"SOUR:FREQ": "1000000000"})
        bench.source_hz = self._mixed_hz

    def _mixed_hz(self) -> float | None:
        on = self.settings.get("OUTP:STAT") == self.settings.get("IQ:STAT") == "1"
        return float(self.settings["SOUR:FREQ"]) if on else None


class Keysight34465a(ScpiInstrument):
    """INIT clears the readings and arms it. FETCh? gives the same ones until the next INIT."""

    def __init__(self, bench: Bench) -> None:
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
        super().__init__("Keysight Technologies,34465A,twin,A.03.01-03.15-03.01", defaults)
        self._bench, self._armed, self._readings = bench, False, ""
        bench.on_marker = self._trigger

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        if header in ("INIT", "READ?"):
            self._armed, self._readings = True, ""
            if self.settings["TRIG:SOUR"] == "IMM":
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

    def _trigger(self) -> None:
        if self._armed:
            period = "SAMP:TIM" if self.settings["SAMP:SOUR"] == "TIM" else "SENS:VOLT:APER"
            volts = self._bench.measure(
                int(self.settings["SAMP:COUN"]), float(self.settings[period])
            )
            self._armed, self._readings = False, ",".join(f"{volt:+.8E}" for volt in volts.tolist())
