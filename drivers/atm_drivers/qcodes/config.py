"""The `[qcodes]` section: which instruments play which part."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, Field, StrictStr

from atm_tracker.config import Config
from atm_tracker.config.fields import Count, File, Flag, Number, Offset, Problem, Section, quantity


def _dotted(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", name):
        raise ValueError(f'{name[:80]!r} must be a name such as "awg" or "source.frequency".')
    return name


Name = Annotated[StrictStr, AfterValidator(_dotted)]
Channel = Annotated[Count, Field(ge=1, le=64)]


class QcodesSection(Section):
    station: File | None = None
    awg: Name = "awg"
    carrier: Name = "source.frequency"
    readout: Name = "dmm"
    channels: tuple[Channel, Channel] = (1, 2)
    sample_rate_hz: Annotated[float, quantity("sample rate", high=1e12)] = 100e6
    amplitude: Annotated[Number, Field(gt=0, le=1)] = 1.0
    intermediate_hz: Offset = 0.0
    settle_s: Annotated[float, quantity("time", 0, 10)] = 1e-3
    read_back: Flag = True

    def problems(self, config: Config) -> Iterator[Problem]:
        if self.channels[0] == self.channels[1]:
            yield Problem(("qcodes.channels",), f"{list(self.channels)} must be two: I, then Q.")
