"""The keys of `[zurich]`, and the mistakes among them."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from atm_tracker.driver_api import (
    Config,
    Count,
    Flag,
    Frequency,
    Number,
    Problem,
    Section,
    key_of,
    quantity,
)

Device = Literal["SHFQC", "SHFSG2", "SHFSG4", "SHFSG8", "HDAWG4", "HDAWG8"]
CHANNELS = {"SHFQC": 6, "SHFSG2": 2, "SHFSG4": 4, "SHFSG8": 8, "HDAWG4": 2, "HDAWG8": 4}
_RANGES_V = (0.2, 0.4, 0.6, 0.8, 1.0, 2.0, 3.0, 4.0, 5.0)
_SHF_ONLY = ("center_hz", "range_dbm")
_HDAWG_ONLY = ("range_v", "iq_gain", "iq_phase_deg", "sample_clock_hz", "read_back_frequency")


def _serial(text: str) -> str:
    if not re.fullmatch(r"dev[0-9]{1,8}", text.lower()):
        raise ValueError(f'{text[:40]!r} must look like "dev12345", as on the back panel.')
    return text.lower()


def _option(text: str) -> str:
    if not re.fullmatch(r"[A-Z0-9]{1,12}", text):
        raise ValueError(f'{text[:40]!r} must be an option as LabOne lists it, such as "MF".')
    return text


def _output_range(range_v: float) -> float:
    if range_v not in _RANGES_V:
        choices = ", ".join(f"{choice:g}" for choice in _RANGES_V)
        raise ValueError(f"{range_v:g} V must be one of {choices} V.")
    return range_v


class ZurichKeys(Section):
    device: Device = "SHFQC"
    serial: Annotated[str, AfterValidator(_serial)] | None = None
    host: Annotated[str, Field(min_length=1, max_length=253)] = "localhost"
    port: Annotated[Count, Field(ge=1, le=65535)] = 8004
    channel: Count = 0
    options: Annotated[
        tuple[Annotated[str, AfterValidator(_option)], ...], Field(max_length=32)
    ] = ()

    lo_hz: Frequency | None = None
    sideband: Literal["upper", "lower"] = "upper"
    amplitude: Annotated[Number, Field(ge=0.01, le=1)] = 0.5
    sample_rate_hz: Annotated[float, quantity("sample rate")] | None = None
    center_hz: Annotated[float, quantity("frequency", 0, 8.5e9)] | None = None
    range_dbm: Annotated[int, Field(strict=True, ge=-30, le=10, multiple_of=5)] = 0
    range_v: Annotated[float, quantity("voltage"), AfterValidator(_output_range)] = 1.0
    iq_gain: Annotated[Number, Field(ge=0.5, le=2)] = 1.0
    iq_phase_deg: Annotated[Number, Field(ge=-45, le=45)] = 0.0
    sample_clock_hz: Annotated[float, quantity("sample rate", 1e8, 2.4e9)] = 2.4e9
    keep_output_processing: Flag = False
    read_back_frequency: Flag = True

    lead_in_s: Annotated[float, quantity("time", 0, 0.5)] = 0.0
    gate_marker: Flag = False
    readout: Literal["ttl", "qa"] = "ttl"
    readout_time_s: Annotated[float, quantity("time", 1e-7, 0.5)] = 50e-6
    trigger_input: Count | None = None
    trigger_level_v: Annotated[float, quantity("voltage", -5, 5)] = 1.0
    trigger_50_ohm: Flag = False

    stream: Flag = True
    allow_unknown_opcodes: Flag = False
    twin_round_trip_s: Annotated[float, quantity("time", 0, 1)] = 1e-3

    @property
    def hdawg(self) -> bool:
        return self.device.startswith("HDAWG")

    @property
    def outcome_input(self) -> int:
        """The trigger input that carries the outcome."""
        return self.channel if self.trigger_input is None else self.trigger_input

    def problems(self, config: Config) -> Iterator[Problem]:
        channels = CHANNELS[self.device]
        for key, index, count in (
            ("channel", self.channel, channels),
            ("trigger_input", self.trigger_input or 0, 4 if self.hdawg else channels),
        ):
            if index >= count:
                yield Problem(
                    (f"zurich.{key}", "zurich.device"),
                    f"{index} must be 0 to {count - 1} on the {self.device}. It counts from 0.",
                )
        if self.readout == "qa" and self.device != "SHFQC":
            message = f'"qa" needs an SHFQC. On the {self.device}, use "ttl".'
            yield Problem(("zurich.readout", "zurich.device"), message)
        if self.readout == "qa" and self.gate_marker:
            message = 'an SG channel has one marker, and readout = "qa" needs it for Trig In A.'
            yield Problem(("zurich.gate_marker", "zurich.readout"), message)
        if self.sideband == "lower" and self.lo_hz is None:
            yield Problem(("zurich.sideband", "zurich.lo"), '"lower" needs the mixer\'s zurich.lo.')
        for name in _SHF_ONLY if self.hdawg else _HDAWG_ONLY:
            if getattr(self, name) != type(self).model_fields[name].default:
                family = "SHFQC and SHFSG" if self.hdawg else "HDAWG"
                message = f"this applies to the {family} only, and the device is {self.device}."
                yield Problem((f"zurich.{key_of(name)}", "zurich.device"), message)
