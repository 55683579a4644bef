"""The `[loop]`, `[lock]`, `[backend]` and `[stream]` sections."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Field

from atm_tracker.base.address import check_address, is_loopback
from atm_tracker.base.errors import nearest
from atm_tracker.base.plugins import plugins
from atm_tracker.base.units import hz, seconds
from atm_tracker.config.fields import (
    Count,
    Duration,
    File,
    Flag,
    Frequency,
    Number,
    Problem,
    Section,
    quantity,
)

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config

_TIMING_KEYS = ("kind", "rise", "chirp", "fall", "wait", "length")


class LoopSection(Section):
    carrier_hz: Frequency = 18e9
    shot_rate_hz: Annotated[float, quantity("frequency", 0.01, 1e8)] = 10e3
    probes: Literal["mirrored", "paired", "single"] = "mirrored"
    band_hz: tuple[Frequency, Frequency] | None = None
    resolution_hz: Frequency | None = None

    def problems(self, config: "Config") -> Iterator[Problem]:
        duration_s = config.pulse.duration_s
        if duration_s * self.shot_rate_hz > 1 + 1e-9:
            yield Problem(
                ("loop.shot_rate", *(f"pulse.{key}" for key in _TIMING_KEYS)),
                f"{hz(self.shot_rate_hz)} gives a shot period of {seconds(1 / self.shot_rate_hz)}, "
                f"shorter than the pulse of {seconds(duration_s)}. "
                f"The rate can be {hz(1 / duration_s)} at most.",
            )
        if self.band_hz and not self.band_hz[0] < self.carrier_hz < self.band_hz[1]:
            low, high = (hz(edge, None) for edge in self.band_hz)
            yield Problem(
                ("loop.band", "loop.carrier"),
                f"[{low}, {high}] must be [low, high], with the carrier, "
                f"{hz(self.carrier_hz, None)}, between them.",
            )


def _sparse(every: int) -> int:
    if every and not 4 <= every <= 4000:
        raise ValueError(f"{every} must be from 4 to 4,000, or 0 for no check shots.")
    return every


class LockSection(Section):
    check_every: Annotated[Count, AfterValidator(_sparse)] = 20
    check_offset_hz: Frequency | None = None
    window_hz: Frequency = 10e6
    contrast: Annotated[Number, Field(ge=0.2, le=1)] | None = None
    lines_hz: Annotated[tuple[Frequency, ...], Field(max_length=32)] = ()
    evidence: Annotated[Number, Field(ge=0.5, le=100)] = 1.0
    verify_every_s: Duration | None = None


def _installed(kind: str) -> str:
    if kind not in plugins("backends"):
        raise ValueError(f"{kind!r} is no back end. {nearest(kind, plugins('backends'))}")
    return kind


class BackendSection(Section):
    kind: Annotated[str, AfterValidator(_installed)] = "sim"
    invert_readout: Flag = False
    swap_sideband: Flag = False
    retries: Annotated[Count, Field(le=1000)] = 5
    retry_wait_s: Annotated[float, quantity("time", 0, 3600)] = 0.5


Address = Annotated[str, AfterValidator(check_address)]


class StreamSection(Section):
    publish: Address = "tcp://127.0.0.1:5555"
    control: Address = "tcp://127.0.0.1:5556"
    keys: File | None = None

    def problems(self, config: "Config") -> Iterator[Problem]:
        if not is_loopback(self.control) and self.keys is None:
            yield Problem(
                ("stream.control", "stream.keys"),
                f"{self.control!r} is not a loopback address, so it needs CURVE keys. "
                "Make them with `atm-tracker keys DIR` and set stream.keys to DIR.",
            )
