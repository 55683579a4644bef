"""The twins of the Tektronix AWGs. They play the bytes that they were sent."""

import re
from abc import ABC, abstractmethod
from functools import lru_cache
from pathlib import PureWindowsPath

import numpy as np

from atm_drivers.twins.qcodes.scpi import Refused, ScpiInstrument, Silent
from atm_drivers.twins.qcodes.wiring import Drive, TwinWiring
from atm_tracker.driver_api import Bytes, Floats

_ASSIGNMENT = re.compile(r"SOUR(\d+):(?:CASS:)?WAV")
_SEQUENCE = re.compile(r"SOUR(\d+):CASS:SEQ")
_ASSET = re.compile(r"SOUR(\d+):CASS(:TYPE)?\?")
_TTL_V = 1.0  # into 50 ohms. The multimeter's open input sees twice that


class _Awg(ScpiInstrument, ABC):
    """A waveform list, channels, and a run state: stopped, or waiting for a trigger."""

    clock: str
    rates_hz: tuple[float, float]

    def __init__(self, wiring: TwinWiring, model: str, defaults: dict[str, str]) -> None:
        empty = {f"SOUR{channel}:WAV": '""' for channel in range(1, 9)}
        empty |= {f"SOUR{n}:MARK{m}:VOLT:HIGH": "1.0" for n in range(1, 9) for m in (1, 2)}
        super().__init__(wiring, f"TEKTRONIX,{model},twin,FV:0", empty | defaults)
        self.waveforms: dict[str, bytes] = {}
        self.running = False
        self.assignment_ends_output = False
        """Whether a channel goes off when it is given a waveform. Some firmware may do so."""
        self._mix = lru_cache(maxsize=256)(self._mixed)

    @abstractmethod
    def decode(self, content: bytes) -> tuple[Floats, Bytes]:
        """A stored waveform as fractions of the full output, and its markers as bits."""

    @abstractmethod
    def triggered(self) -> bool:
        """Whether both channels are set to play once for each trigger."""

    def markers_enabled(self) -> int:
        """The bits of the markers that the I channel has room for."""
        return 0b11

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        name = argument.split(",")[0].strip('"')
        if assignment := _ASSIGNMENT.fullmatch(header):
            if name not in self.waveforms:
                raise Refused(f"no waveform {name}")
            self.settings[f"SOUR{assignment[1]}:WAV"] = f'"{name}"'
            if self.assignment_ends_output:
                self.settings[f"OUTP{assignment[1]}:STAT"] = "0"
        elif header == "WLIS:WAV:DEL":
            self._delete(list(self.waveforms) if argument == "ALL" else [name])
        elif header in ("AWGC:RUN", "AWGC:STOP"):
            self.running = header == "AWGC:RUN"
        elif header == "AWGC:RST?":
            self._output()  # tells the wiring what may be played
            return "0" if not self.running else "1" if self.triggered() else "2"
        elif header in ("*TRG", "TRIG:IMM"):
            if self.running and self.triggered() and not argument.startswith("B"):
                self._play()
        elif header == self.clock:
            if not self.rates_hz[0] <= float(argument) <= self.rates_hz[1]:
                raise Refused("the sample rate is out of range")
            lag_s = self._wiring.flaws.clock_lag_s
            self.overlap(lag_s, lambda: self.settings.update({header: argument}))
        else:
            return super().execute(header, argument, block)
        return None

    def _delete(self, names: list[str]) -> None:
        """A channel that loses its waveform goes off, and the AWG stops."""
        for name in names:
            self.waveforms.pop(name, None)
            for header, value in list(self.settings.items()):
                if value == f'"{name}"' and (assignment := _ASSIGNMENT.fullmatch(header)):
                    self.settings |= {header: '""', f"OUTP{assignment[1]}:STAT": "0"}
                    self.running = False

    def _play(self) -> None:
        drive, marker = self._output()
        on = [self.settings.get(f"OUTP{channel}:STAT") == "1" for channel in self._wiring.channels]
        high_v = float(self.settings[f"SOUR{self._wiring.channels[0]}:MARK1:VOLT:HIGH"])
        if self.settings.get("OUTP:OFF") != "1":
            self._wiring.play(drive if all(on) else None, marker and on[0] and high_v >= _TTL_V)

    def _output(self) -> tuple[Drive | None, bool]:
        names = (
            self.settings[f"SOUR{channel}:WAV"].strip('"') for channel in self._wiring.channels
        )
        in_phase, quadrature = map(self.waveforms.get, names)
        if not in_phase or not quadrature or len(in_phase) != len(quadrature):
            return None, False
        rate_hz = float(self.settings[self.clock])
        return self._mix(in_phase, quadrature, rate_hz, self.markers_enabled(), self._wiring.qubit)

    def _mixed(
        self, in_phase: bytes, quadrature: bytes, rate_hz: float, enabled: int, _qubit: object
    ) -> tuple[Drive | None, bool]:
        """Cached for each qubit, as its wiring has to compute the response ahead."""
        (real, markers), (imaginary, _) = self.decode(in_phase), self.decode(quadrature)
        drive = self._wiring.drive(real + 1j * imaginary, markers & enabled & 2 > 0, rate_hz)
        return drive, bool((markers & enabled & 1).any())


class Awg5014(_Awg):
    clock, rates_hz = "SOUR1:FREQ", (10e6, 1.2e9)

    def __init__(self, wiring: TwinWiring) -> None:
        defaults = {"AWGC:RMOD": "CONT", "TRIG:SOUR": "EXT", self.clock: "1.2E+9"}
        super().__init__(wiring, "AWG5014C", defaults)

    def decode(self, content: bytes) -> tuple[Floats, Bytes]:
        words = np.frombuffer(content, "<u2")
        return (words & 0x3FFF) / 8191 - 1, (words >> 14).astype(np.uint8)

    def triggered(self) -> bool:
        return self.settings["AWGC:RMOD"] == "TRIG"

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        name, *rest = (part.strip('"') for part in argument.split(","))
        if _ASSIGNMENT.fullmatch(header.rstrip("?")) and self.settings["AWGC:RMOD"] == "SEQ":
            raise Silent  # Tektronix defines these only outside sequence mode.
        if header == "WLIS:WAV:NEW":
            self.waveforms[name] = np.full(int(rest[0]), 8191, "<u2").tobytes()
        elif header == "WLIS:WAV:DATA":
            if len(block) != len(self.waveforms.get(name, b"")):
                raise Refused(f"the data do not fit {name}")
            self.waveforms[name] = block
        else:
            return super().execute(header.replace("SOUR:", "SOUR1:"), argument, block)
        return None


class Awg70000(_Awg):
    """Also the AWG5208. Waveforms come as .wfmx files, by way of its disk."""

    clock = "CLOC:SRAT"

    def __init__(self, wiring: TwinWiring, model: str) -> None:
        self._bits, top_hz = (16, 2.5e9) if model == "AWG5208" else (10, 25e9)
        self.rates_hz = (1490.0, top_hz)
        defaults = {self.clock: str(top_hz), "CLOC:SOUR": "INT"}
        for n in range(1, 9):
            defaults |= {f"SOUR{n}:RMOD": "CONT", f"SOUR{n}:TINP": "ATR"}
            defaults[f"SOUR{n}:DAC:RES"] = str(self._bits)
        super().__init__(wiring, model, defaults)
        self._files: dict[str, bytes] = {}
        self.tracks: dict[str, str] = {}
        """By channel: the sequence and the track that it has in place of a waveform."""

    def decode(self, content: bytes) -> tuple[Floats, Bytes]:
        count = len(content) // 5
        levels = 2 ** (self._bits - 2)
        values = np.frombuffer(content, "<f4", count).astype(np.float64)
        markers = np.frombuffer(content, np.uint8, offset=4 * count)
        return np.round(values * levels) / levels, markers

    def triggered(self) -> bool:
        return all(
            (self.settings[f"SOUR{n}:RMOD"], self.settings[f"SOUR{n}:TINP"]) == ("TRIG", "ATR")
            for n in self._wiring.channels
        )

    def markers_enabled(self) -> int:
        spare = self._bits - int(self.settings[f"SOUR{self._wiring.channels[0]}:DAC:RES"])
        return (1 << spare) - 1

    def execute(self, header: str, argument: str, block: bytes) -> str | None:
        file = PureWindowsPath(argument.strip('"'))
        if assignment := _ASSIGNMENT.fullmatch(header):
            self.tracks.pop(assignment[1], None)
        if sequence := _SEQUENCE.fullmatch(header):
            self.tracks[sequence[1]] = re.sub(r'"(.*)", *(\d+)', r'"\1,\2"', argument)
            self.settings[f"SOUR{sequence[1]}:WAV"] = '""'
        elif asset := _ASSET.fullmatch(header):
            track, waveform = self.tracks.get(asset[1]), self.settings[f"SOUR{asset[1]}:WAV"]
            kind = "SEQ" if track else "NONE" if waveform == '""' else "WAV"
            return kind if asset[2] else track or waveform
        elif header == "WLIS:WAV:NEW":
            name, size = argument.split(",")
            self.waveforms[name.strip('"')] = bytes(5 * int(size))
        elif header == "MMEM:DATA":
            self._files[file.name] = block
        elif header == "MMEM:OPEN":
            self.waveforms[file.stem] = _wfmx_samples(self._files.get(file.name, b""))
        else:
            return super().execute(header, argument, block)
        return None


def _wfmx_samples(content: bytes) -> bytes:
    """What follows the XML header: a float for each sample, then a marker byte for each."""
    header = re.search(rb'offset="(\d+)".*?<NumberSamples>(\d+)<', content, re.S)
    if not header or int(header[2]) < 2400:
        raise Refused("no such file, or under 2400 samples")
    return content[int(header[1]) :].ljust(5 * int(header[2]), b"\0")
