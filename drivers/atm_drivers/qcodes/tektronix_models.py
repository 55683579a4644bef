"""The Tektronix AWG5014C, AWG5208 and AWG70002, through their QCoDeS drivers."""

import re

import numpy as np
from qcodes.instrument_drivers.tektronix import TektronixAWG5014, TektronixAWG70000Base

from atm_drivers.qcodes.awg import Awg
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.settings import Refusal, differing, expect, read
from atm_drivers.qcodes.tektronix import Needs, Tektronix
from atm_tracker.driver_api import Floats, InputError

# An asset reads as its name, then a sequence's track, then I or Q if it has both.
_ASSETS = {
    "WAV": ("WAVeform", re.compile(r'"(.+?)((?:, *[IQ])?)"')),
    "SEQ": ("SEQuence", re.compile(r'"(.+?)(, *\d+(?:, *[IQ])?)"')),
}


class Awg5014(Tektronix[TektronixAWG5014]):
    min_samples = 250
    asset_header = "SOURce{}:WAVeform"
    new_waveform = 'WLISt:WAVeform:NEW "{}",250,INTEGER'

    def _shared_needs(self) -> Needs:
        return {
            "AWGControl:RMODe": "TRIG",
            "TRIGger:SOURce": "EXT",
            "SOURce1:FREQuency": self._section.sample_rate_hz,
        }

    def _assignment(self, channel: int, asset: str) -> str:
        return f"SOURce{channel}:WAVeform {asset}"

    def _send(self, name: str, values: Floats, markers: Floats) -> None:
        self.instrument.send_waveform_to_list(values, markers[0], markers[1], name)
        self._end_block()
        expect(self.instrument, "*OPC?", "1")

    def trigger(self) -> None:
        self.instrument.force_trigger()
        expect(self.instrument, "*OPC?", "1")


class Awg70000(Tektronix[TektronixAWG70000Base]):
    min_samples = 2400
    asset_header = "SOURce{}:CASSet"
    new_waveform = 'WLISt:WAVeform:NEW "{}",4800'

    def check(self) -> str:
        if differing(self.instrument, {"OUTPut:OFF": 0}):
            raise Refusal(
                f"{self.instrument.name} has All Outputs Off engaged. "
                "Release it on the front panel, or with all_output_off(False)"
            )
        return super().check()

    def _shared_needs(self) -> Needs:
        return {"CLOCk:SRATe": self._section.sample_rate_hz}

    def _own_needs(self) -> Needs:
        needs: Needs = {}
        for channel in self._channels:
            needs |= {f"SOURce{channel}:RMODe": "TRIG", f"SOURce{channel}:TINPut": "ATR"}
        bits = 16 if self.instrument.model == "5208" else 10
        markers = 1 + self._section.gate_marker  # Each costs a bit.
        return needs | {f"SOURce{self._channels[0]}:DAC:RESolution": bits - markers}

    def _assignment(self, channel: int, asset: str) -> str:
        (kind,) = read(self.instrument, [f"SOURce{channel}:CASSet:TYPE"]).values()
        if kind not in _ASSETS or not (parts := _ASSETS[kind][1].fullmatch(asset)):
            raise Refusal(
                f"{self.instrument.name}: channel {channel} plays {asset}, of type {kind}, which "
                "we could not put back afterwards. Clear that channel first"
            )
        return f'SOURce{channel}:CASSet:{_ASSETS[kind][0]} "{parts[1]}"{parts[2]}'

    def _send(self, name: str, values: Floats, markers: Floats) -> None:
        rows = np.array([values, *markers[: 1 + self._section.gate_marker]])
        # For a peak-to-peak amplitude of 2 V, volts are fractions of the full output.
        content = self.instrument.makeWFMXFile(rows, 2.0)
        self.instrument.write(f'WLISt:WAVeform:DELete "{name}"')
        self.instrument.sendWFMXFile(content, f"{name}.wfmx")
        self._end_block()
        self.instrument.loadWFMXFile(f"{name}.wfmx")

    def trigger(self) -> None:
        self.instrument.force_triggerA()
        expect(self.instrument, "*OPC?", "1")


def as_awg(awg: object, section: QcodesSection) -> Awg:
    if isinstance(awg, Awg):
        return awg
    if isinstance(awg, TektronixAWG5014):
        return Awg5014(awg, section)
    if isinstance(awg, TektronixAWG70000Base):
        return Awg70000(awg, section)
    raise InputError(
        f"qcodes.awg: {awg!r} must be a Tektronix AWG5014, AWG5208 or AWG70002, "
        "or an instance of your own subclass of atm_drivers.qcodes.Awg."
    )
