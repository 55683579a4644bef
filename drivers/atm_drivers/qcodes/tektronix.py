"""What the Tektronix AWGs have in common: borrow one, play from its list, and give it back."""

import hashlib
import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from pyvisa.resources import TCPIPSocket
from qcodes.instrument_drivers.tektronix import TektronixAWG5014, TektronixAWG70000Base

from atm_drivers.qcodes.awg import Awg, Waveform
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.settings import (
    PATIENCE_S,
    Refusal,
    Settings,
    change,
    differing,
    each_despite_refusals,
    expect,
    queued_error,
    read,
    unexpected,
)
from atm_tracker.driver_api import BackendError, Floats, InputError

Driver = TypeVar("Driver", bound=TektronixAWG5014 | TektronixAWG70000Base)
Needs = dict[str, str | float]
_STOPPED, _WAITING, _PLAYING = "0", "1", "2"
_RUN_STATE, _EMPTY = "AWGControl:RSTate", '""'


class Tektronix(Awg, Generic[Driver]):
    """Plays from the waveform list in triggered mode, with the markers of the I channel."""

    keeps_waveforms = True
    asset_header: str
    """What a channel, `{}`, plays."""
    new_waveform: str
    """The command that makes a waveform of zeros, `{}`."""

    def __init__(self, instrument: Driver, section: QcodesSection) -> None:
        self._all_channels = range(1, instrument.num_channels + 1)
        for key in ("channels", "gate_channels"):
            if max(channels := getattr(section, key), default=0) > instrument.num_channels:
                raise InputError(
                    f"qcodes.{key}: {list(channels)} must be channels of {instrument.name}, "
                    f"which has {instrument.num_channels}."
                )
        self.instrument: Driver = instrument
        self._section, self._channels = section, section.channels
        self._shared, self._own, self._outputs = (Settings(instrument) for _ in range(3))
        self._assets: dict[int, tuple[str, str]] = {}
        self._halted = self._sent = self._outputs_on = False
        self._waveforms: Sequence[Waveform] = ()
        self._names: list[tuple[str, str]] = []
        self._selected: int | None = None

    @abstractmethod
    def _shared_needs(self) -> Needs:
        """The settings for triggered playing that act on every channel, in order."""

    def _own_needs(self) -> Needs:
        """Those of our two channels, which are made once they have our waveforms."""
        return {}

    @abstractmethod
    def _assignment(self, channel: int, asset: str) -> str:
        """The command that puts back what the channel has now, which reads as `asset`."""

    @abstractmethod
    def _send(self, name: str, values: Floats, markers: Floats) -> None:
        """`markers` has two rows."""

    def check(self) -> str:
        """Refuse to mistime another channel's waveform. Returns a warning, or nothing."""
        allowed = (*self._channels, *self._section.gate_channels)
        others = {_output(n): n for n in self._all_channels if n not in allowed}
        on = [others[header] for header in differing(self.instrument, dict.fromkeys(others, 0))]
        if not on:
            return ""
        fact = f"{self.instrument.name} has the output of channel {' and '.join(map(str, on))} on"
        remedy = (
            "Switch it off. If its waveform is made to play with each probe, at "
            f"qcodes.sample_rate, set qcodes.gate_channels = {on}"
        )
        if changes := differing(self.instrument, needs := self._shared_needs()):
            what = ", ".join(f"{key} from {now} to {needs[key]}" for key, now in changes.items())
            raise Refusal(f"{fact}, and tracking would change {what} for all channels. {remedy}")
        return f"{fact}, so it is started and triggered with our probes. {remedy}"

    def marker_levels_v(self) -> dict[int, float]:
        """The high level of each marker that we use."""
        markers = (1, 2) if self._section.gate_marker else (1,)
        headers = [
            f"SOURce{self._channels[0]}:MARKer{n}:VOLTage:LEVel:IMMediate:HIGH" for n in markers
        ]
        levels = read(self.instrument, headers).values()
        return dict(zip(markers, map(float, levels), strict=True))

    def upload(self, waveforms: Sequence[Waveform]) -> None:
        # Named after their content, so that two trackers can share an AWG.
        contents = (each.samples.tobytes() + _markers(each).tobytes() for each in waveforms)
        digests = [hashlib.sha256(content).hexdigest()[:12] for content in contents]
        self._names = [(f"atm_{digest}_i", f"atm_{digest}_q") for digest in digests]
        self._waveforms, self._sent = waveforms, False

    def halt(self) -> None:
        """Stop what the user plays, until `stop` starts it again."""
        if not self._halted:
            self.interrupted = self._run_state() != _STOPPED
            self._outputs.save(map(_output, self._all_channels))
            self._halted = True
        change(self.instrument, "AWGControl:STOP", _RUN_STATE, _STOPPED)

    def start(self) -> None:
        self.warning = self.check()
        self.halt()
        self._shared.save(shared := self._shared_needs())
        self._own.save(own := self._own_needs())
        self._shared.apply(shared)
        # Only now: in sequence mode, an AWG5014 need not answer what its channels hold.
        self._assets = self._assets or {n: self._asset(n) for n in self._channels}
        if not (self._sent and self._all_there()):
            self._send_all()
        self._own.apply(own | shared)  # A waveform can bring a sample rate of its own.
        gates = [n for n in self._section.gate_channels if self._outputs.saved[_output(n)] != "0"]
        self._outputs.apply({_output(n): 1 for n in (*self._channels, *gates)})

    def select(self, index: int) -> None:
        state, deadline_s = self._assign(index), time.monotonic() + PATIENCE_S
        if state is None:
            raise BackendError(f"{self.instrument.name} has lost {self._names[index][0]}")
        if not self._outputs_on:
            self._outputs.apply({_output(n): 1 for n in self._channels})
        if state == _STOPPED:
            self.instrument.write("AWGControl:RUN")
        while state != _WAITING:
            if time.monotonic() > deadline_s:
                raise BackendError(f"{self.instrument.name} does not get ready for a trigger")
            state = self._assign(index)

    def step_aside(self) -> None:
        """The user's settings stay away, and the next qubit's triggers must not play our probe."""
        if self._halted:
            self.halt()
            self._outputs.apply({_output(n): 0 for n in self._channels})

    def stop(self) -> None:
        """Give everything back. What was playing starts again from its beginning."""
        if not self._halted:
            return
        self.halt()
        steps = (self._own.restore, self._restore_assets, self._shared.restore)
        try:
            each_despite_refusals(*steps, self._outputs.restore)
            if self.interrupted:
                self._run()
        except Refusal:
            self._halted = self.interrupted = False
            raise
        self._halted = self.interrupted = False

    def _run_state(self) -> str:
        state = read(self.instrument, [_RUN_STATE])[_RUN_STATE]
        if state not in (_STOPPED, _WAITING, _PLAYING):
            raise unexpected(self.instrument, f"{_RUN_STATE}?", state)
        return state

    def _run(self) -> None:
        expect(self.instrument, "*CLS;:AWGControl:RUN;*OPC?", "1")
        deadline_s = time.monotonic() + PATIENCE_S
        while self._run_state() == _STOPPED:
            if (why := queued_error(self.instrument)) or time.monotonic() > deadline_s:
                raise Refusal(f"{self.instrument.name} does not run again. {why}")
            time.sleep(0.02)

    def _asset(self, channel: int) -> tuple[str, str]:
        (asset,) = read(self.instrument, [self.asset_header.format(channel)]).values()
        return asset, "" if asset == _EMPTY else self._assignment(channel, asset)

    def _restore_assets(self) -> None:
        self._selected = None
        try:
            for channel, (asset, command) in self._assets.items():
                if not command:  # No command empties a channel on every model, but a deletion does.
                    expect(self.instrument, f":{self.new_waveform.format('atm_none')};*OPC?", "1")
                    expect(self.instrument, f':SOURce{channel}:WAVeform "atm_none";*OPC?', "1")
                command = command or 'WLISt:WAVeform:DELete "atm_none"'
                change(self.instrument, command, self.asset_header.format(channel), asset)
        except Refusal:
            self._assets = {}
            raise
        self._assets = {}

    def _all_there(self) -> bool:
        self._selected = None
        return all(self._assign(index) for index in range(len(self._names)))

    def _send_all(self) -> None:
        self._sent = False
        for (name_i, name_q), waveform in zip(self._names, self._waveforms, strict=True):
            markers = _markers(waveform)
            self._send(name_i, waveform.samples.real, markers)
            self._send(name_q, waveform.samples.imag, 0 * markers)
        if not self._all_there():
            why = queued_error(self.instrument)
            raise BackendError(f"{self.instrument.name} did not take the waveforms: {why}")
        self._sent = True

    def _assign(self, index: int) -> str | None:
        """The run state with this waveform on the channels, or None if it did not get there."""
        pairs = list(zip(self._channels, self._names[index], strict=True))
        commands = [f':SOURce{channel}:WAVeform "{name}"' for channel, name in pairs]
        headers = [*(f"SOURce{n}:WAVeform" for n, _ in pairs), *map(_output, self._channels)]
        queries = ["*OPC?", *(f":{header}?" for header in (*headers, _RUN_STATE))]
        message = ";".join(queries if index == self._selected else commands + queries)
        values = (reply := self.instrument.ask(message)).strip().split(";")
        if len(values) != 6 or values[0] != "1" or values[5] not in (_STOPPED, _WAITING, _PLAYING):
            raise unexpected(self.instrument, message, reply)
        self._outputs_on = values[3:5] == ["1", "1"]
        self._selected = index if values[1:3] == [f'"{name}"' for _, name in pairs] else None
        return None if self._selected is None else values[5]

    def _end_block(self) -> None:
        """The drivers end a binary block with no terminator, and a socket has no other end mark."""
        if isinstance(self.instrument.visa_handle, TCPIPSocket):
            self.instrument.write("")


def _output(channel: int) -> str:
    return f"OUTPut{channel}:STATe"


def _markers(waveform: Waveform) -> Floats:
    second = 0 * waveform.marker if waveform.gate_marker is None else waveform.gate_marker
    return np.array([waveform.marker, second], dtype=np.float64)
