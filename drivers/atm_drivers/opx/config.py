"""The `[opx]` section."""

import re
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from atm_tracker.driver_api import (
    Config,
    Count,
    File,
    Flag,
    Frequency,
    Number,
    Problem,
    Section,
    hz,
    key_of,
    quantity,
)

Generation = Literal["OPX+", "OPX1000"]
_COMMON = ("host", "port", "cluster", "follow_redirects", "machine", "timeout_s", "file", "twin")


def _name(text: str) -> str:
    if not re.fullmatch(r"[\w.:+-]{1,253}", text, re.ASCII):
        raise ValueError(f"{text[:40]!r} must be 1 to 253 letters, digits or any of _ . : + -")
    return text


def _whole_ns(rate_hz: float) -> float:
    if abs(1e9 / rate_hz - round(1e9 / rate_hz)) > 1e-9:
        raise ValueError(
            f"{hz(rate_hz)} must give a whole number of ns a sample, as 100 MS/s does."
        )
    return rate_hz


Name = Annotated[str, AfterValidator(_name)]
Operations = Annotated[dict[Name, Name], Field(max_length=64)]
"""By the element that plays each."""


class OpxSection(Section):
    host: Name | None = None
    port: Annotated[Count, Field(ge=1, le=65535)] = 80
    cluster: Name | None = None
    follow_redirects: Flag = False
    machine: Name | None = None
    timeout_s: Annotated[float, quantity("time", 0.1, 3600)] = 30.0

    file: File | None = None
    element: Name = "qubit"
    amplitude: Annotated[Number, Field(gt=0, le=2.5)] = 0.25
    sample_rate_hz: Annotated[
        float, quantity("sample rate", 1e6, 1e9), AfterValidator(_whole_ns)
    ] = 1e8
    lo_hz: Frequency | None = None
    sideband: Literal["upper", "lower"] = "upper"

    sensor: Name = "sensor"
    sensor_operation: Name = "read"
    sensor_weights: Name = "cos"
    sensor_output: Name = "out1"
    initialize_gates: Operations = Field(default_factory=dict)
    probe_gates: Operations = Field(default_factory=dict)
    read_gates: Operations = Field(default_factory=dict)

    twin: Generation | None = None
    twin_round_trip_s: Annotated[float, quantity("time", 1e-4, 1)] = 2e-3

    def problems(self, config: Config) -> Iterator[Problem]:
        if self.sideband == "lower" and self.lo_hz is None:
            yield Problem(("opx.sideband", "opx.lo"), '"lower" needs the mixer\'s opx.lo.')
        if self.cluster and not self.follow_redirects:
            message = "a cluster is reached by redirection, so set opx.follow_redirects = true."
            yield Problem(("opx.cluster", "opx.follow_redirects"), message)
        if config.backend.kind == "opx" and (step_hz := config.loop.resolution_hz or 1) % 1:
            message = f"{hz(step_hz)} must be a whole number of Hz on the OPX."
            yield Problem(("loop.resolution",), message)

    def conflicts(self, config: Config, other: Config) -> Iterator[Problem]:
        theirs = other.section(OpxSection)
        if self.element == theirs.element:
            yield Problem(
                ("opx.element",),
                f"both use {self.element!r}. Give each an element of its own, on the same ports if "
                "they share a line.",
            )
        for name in _COMMON:
            if getattr(self, name) != getattr(theirs, name):
                yield Problem((f"opx.{key_of(name)}",), "must be the same, as they share one job.")
        if config.loop.shot_rate_hz != other.loop.shot_rate_hz:
            yield Problem(("loop.shot_rate",), "must be the same, as they share one loop.")
