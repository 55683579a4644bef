"""The `[qcodes]` section: which instruments play which part."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, StrictStr, ValidationInfo

from atm_tracker.driver_api import (
    Config,
    Count,
    File,
    Flag,
    Number,
    Offset,
    Problem,
    Section,
    quantity,
)


def _dotted(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", name):
        raise ValueError(f'{name[:80]!r} must be a name such as "awg" or "source.frequency".')
    return name


def _function_in_file(text: str, info: ValidationInfo) -> str:
    file, _, name = text.rpartition(":")
    if not (file.lower().endswith(".py") and file.isprintable() and name.isidentifier()):
        raise ValueError(f'{text[:200]!r} must be a file and a function, as in "lab.py:parts".')
    folder = info.context["folder"] if info.context else "."
    return f"{Path(folder, Path(file).expanduser()).absolute()}:{name}"


Name = Annotated[StrictStr, AfterValidator(_dotted)]
Channel = Annotated[Count, Field(ge=1, le=64)]
Wait = Annotated[float, quantity("time", 0, 10)]


class TwinSection(Section):
    """`[qcodes.twin]`: what the instruments of a dry run do less than perfectly."""

    leakage_db: Annotated[float, quantity("gain in dB", -200, 0)] | None = None
    rf_switch: Flag = False
    source_limit_hz: Annotated[float, quantity("frequency", high=1e13)] = 20e9
    source_lag_s: Wait = 0.0
    clock_lag_s: Wait = 0.0
    round_trip_s: Wait = 0.3e-3


class QcodesSection(Section):
    station: File | None = None
    factory: Annotated[StrictStr, AfterValidator(_function_in_file)] | None = None
    awg: Name = "awg"
    carrier: Name = "source.frequency"
    readout: Name = "dmm"
    channels: tuple[Channel, Channel] = (1, 2)
    gate_channels: Annotated[tuple[Channel, ...], Field(max_length=64)] = ()
    sample_rate_hz: Annotated[float, quantity("sample rate", high=1e12)] = 100e6
    amplitude: Annotated[Number, Field(gt=0, le=1)] = 1.0
    intermediate_hz: Offset = 0.0
    lead_in_s: Wait = 0.0
    gate_marker: Flag = False
    discard_first: Flag = False
    settle_s: Wait = 1e-3
    read_back: Flag = True
    visa_lock: Flag = True
    twin: TwinSection | None = None

    def implies_line(self, config: Config, other: Config) -> bool:
        theirs = other.section(QcodesSection)
        return self.awg == theirs.awg and set(self.channels) == set(theirs.channels)

    def conflicts(self, config: Config, other: Config) -> Iterator[Problem]:
        theirs = other.section(QcodesSection)
        if self.station != theirs.station:
            message = "they must have one Station, in which a name means one instrument."
            yield Problem(("qcodes.station",), message)
        if self.awg != theirs.awg or self.factory or theirs.factory:
            return
        mine, others = set(self.channels), set(theirs.channels)
        twice = mine & set(theirs.gate_channels) | others & set(self.gate_channels)
        if twice := twice | (mine & others if mine != others else set()):
            yield Problem(
                ("qcodes.channels",),
                f"channel {min(twice)} of {self.awg} is used twice. Give each qubit its own pair, "
                "or both the same pair if they are on one drive line.",
            )

    def problems(self, config: Config) -> Iterator[Problem]:
        if self.channels[0] == self.channels[1]:
            yield Problem(("qcodes.channels",), f"{list(self.channels)} must be two: I, then Q.")
        if set(self.gate_channels) & set(self.channels):
            yield Problem(
                ("qcodes.gate_channels", "qcodes.channels"),
                f"{list(self.gate_channels)} must not hold I or Q, {list(self.channels)}.",
            )
