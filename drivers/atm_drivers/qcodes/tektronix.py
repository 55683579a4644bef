"""The Tektronix AWG5014C, AWG5208 and AWG70002, through their QCoDeS drivers."""

import hashlib
import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from pyvisa.resources import TCPIPSocket
from qcodes.instrument_drivers.tektronix import TektronixAWG5014, TektronixAWG70000Base

from atm_drivers.qcodes.awg import Awg, Waveform
from atm_drivers.qcodes.settings import Settings, expect, unexpected
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import BackendError, InputError

Driver = TypeVar("Driver", bound=TektronixAWG5014 | TektronixAWG70000Base)
_STOPPED, _WAITING, _PLAYING = "0", "1", "2"
_READY_S = 10.0


class _Tektronix(Awg, Generic[Driver]):
    """Plays from the waveform list in triggered mode, with marker 1 of the I channel."""

    def __init__(self, instrument: Driver, channels: tuple[int, int]) -> None:
        if max(channels) > instrument.num_channels:
            raise InputError(
                f"qcodes.channels: {list(channels)} must be two channels of {instrument.name}, "
                f"which has {instrument.num_channels}."
            )
        self.instrument: Driver = instrument
        self._channels = channels
        self._setup, self._outputs = Settings(instrument), Settings(instrument)
        self._waveforms: Sequence[Waveform] = ()
        self._names: list[tuple[str, str]] = []
        self._sent = False
        self._selected: int | None = None

    @abstractmethod
    def _needs(self, sample_rate_hz: float) -> dict[str, str | float]:
        """The settings for triggered playing, in the order in which to make them."""

    @abstractmethod
    def _send(self, name: str, values: Floats, marker: Floats) -> None: ...

    def upload(self, waveforms: Sequence[Waveform]) -> None:
        # Named after their content, so that two trackers can share an AWG.
        digests = [hashlib.sha256(each.samples.tobytes()).hexdigest()[:12] for each in waveforms]
        self._names = [(f"atm_{digest}_i", f"atm_{digest}_q") for digest in digests]
        self._waveforms, self._sent = waveforms, False

    def start(self) -> None:
        needs = self._needs(self._waveforms[0].sample_rate_hz)
        outputs = {f"OUTPut{channel}:STATe": 1 for channel in self._channels}
        self._outputs.save(outputs)
        self._setup.save([*needs, *(f"SOURce{channel}:WAVeform" for channel in self._channels)])
        self.instrument.stop()
        self._setup.apply(needs)
        if not (self._sent and self._all_there()):
            self._send_all()
        self._outputs.apply(outputs)

    def select(self, index: int) -> None:
        state, deadline_s = self._assign(index), time.monotonic() + _READY_S
        if state is None:
            raise BackendError(f"{self.instrument.name} has lost {self._names[index][0]}")
        if state == _STOPPED:
            self.instrument.write("AWGControl:RUN")
        while state != _WAITING:
            if time.monotonic() > deadline_s:
                raise BackendError(f"{self.instrument.name} does not get ready for a trigger")
            state = self._assign(index)

    def stop(self) -> None:
        self.instrument.stop()
        self._setup.restore()
        self._outputs.restore()

    def _all_there(self) -> bool:
        self._selected = None
        return all(self._assign(index) for index in range(len(self._names)))

    def _send_all(self) -> None:
        self._sent = False
        for (name_i, name_q), waveform in zip(self._names, self._waveforms, strict=True):
            marker = waveform.marker.astype(np.float64)
            self._send(name_i, waveform.samples.real, marker)
            self._send(name_q, waveform.samples.imag, 0 * marker)
        if not self._all_there():
            why = self.instrument.ask("SYSTem:ERRor?").strip()
            raise BackendError(f"{self.instrument.name} did not take the waveforms: {why}")
        self._sent = True

    def _assign(self, index: int) -> str | None:
        """The run state with this waveform on the channels, or None if it did not get there."""
        pairs = list(zip(self._channels, self._names[index], strict=True))
        commands = [f':SOURce{channel}:WAVeform "{name}"' for channel, name in pairs]
        queries = ["*OPC?", *(f":SOURce{n}:WAVeform?" for n, _ in pairs), ":AWGControl:RSTate?"]
        message = ";".join(queries if index == self._selected else commands + queries)
        done, *names, state = ["", *(reply := self.instrument.ask(message)).strip().split(";")][-4:]
        if done != "1" or len(names) != 2 or state not in (_STOPPED, _WAITING, _PLAYING):
            raise unexpected(self.instrument, message, reply)
        self._selected = index if names == [f'"{name}"' for _, name in pairs] else None
        return None if self._selected is None else state

    def _end_block(self) -> None:
        """The drivers end a binary block with no terminator, and a socket has no other end mark."""
        if isinstance(self.instrument.visa_handle, TCPIPSocket):
            self.instrument.write("")


class Awg5014(_Tektronix[TektronixAWG5014]):
    min_samples = 250

    def _needs(self, sample_rate_hz: float) -> dict[str, str | float]:
        return {
            "AWGControl:RMODe": "TRIG",
            "TRIGger:SOURce": "EXT",
            "SOURce1:FREQuency": sample_rate_hz,
        }

    def _send(self, name: str, values: Floats, marker: Floats) -> None:
        self.instrument.send_waveform_to_list(values, marker, 0 * marker, name)
        self._end_block()
        expect(self.instrument, "*OPC?", "1")

    def trigger(self) -> None:
        self.instrument.force_trigger()
        expect(self.instrument, "*OPC?", "1")


class Awg70000(_Tektronix[TektronixAWG70000Base]):
    min_samples = 2400

    def _needs(self, sample_rate_hz: float) -> dict[str, str | float]:
        needs: dict[str, str | float] = {"CLOCk:SRATe": sample_rate_hz}
        for channel in self._channels:
            needs |= {f"SOURce{channel}:RMODe": "TRIG", f"SOURce{channel}:TINPut": "ATR"}
        bits = 15 if self.instrument.model == "5208" else 9  # the marker costs one
        return needs | {f"SOURce{self._channels[0]}:DAC:RESolution": bits}

    def _send(self, name: str, values: Floats, marker: Floats) -> None:
        # For a peak-to-peak amplitude of 2 V, volts are fractions of the full output.
        content = self.instrument.makeWFMXFile(np.array([values, marker]), 2.0)
        self.instrument.write(f'WLISt:WAVeform:DELete "{name}"')
        self.instrument.sendWFMXFile(content, f"{name}.wfmx")
        self._end_block()
        self.instrument.loadWFMXFile(f"{name}.wfmx")

    def trigger(self) -> None:
        self.instrument.force_triggerA()
        expect(self.instrument, "*OPC?", "1")


def as_awg(awg: object, channels: tuple[int, int]) -> Awg:
    if isinstance(awg, Awg):
        return awg
    if isinstance(awg, TektronixAWG5014):
        return Awg5014(awg, channels)
    if isinstance(awg, TektronixAWG70000Base):
        return Awg70000(awg, channels)
    raise InputError(
        f"qcodes.awg: {awg!r} must be a Tektronix AWG5014, AWG5208 or AWG70002, "
        "or an instance of your own subclass of atm_drivers.qcodes.Awg."
    )
