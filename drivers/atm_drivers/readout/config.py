"""The `[readout]` section: how a sensor's signal becomes a bit."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from atm_tracker.driver_api import Config, Delay, Duration, Flag, Number, Problem, Section, seconds

MAX_SAMPLES = 1_000_000


class ReadoutSection(Section):
    """The polarity is not here: `backend.invert_readout` is the one place for it."""

    kind: Literal["bit", "blockade", "elzerman"] = "bit"
    threshold: Number | None = None
    angle_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    sample_period_s: Duration | None = None
    window_s: tuple[Delay, Delay] | None = None
    reference_s: tuple[Delay, Delay] | None = None
    filter_s: Duration | None = None
    reset: Flag = True

    def count(self, time_s: float) -> int:
        """The number of samples in this long."""
        assert self.sample_period_s is not None
        return round(time_s / self.sample_period_s)

    @property
    def samples(self) -> int:
        """How many samples a trace needs."""
        ends_s = [span[1] for span in (self.window_s, self.reference_s) if span]
        return self.count(max(ends_s)) if ends_s else 1

    def problems(self, config: Config) -> Iterator[Problem]:
        given = {
            "threshold": self.threshold,
            "angle_deg": self.angle_deg,
            "sample_period": self.sample_period_s,
            "window": self.window_s,
            "reference": self.reference_s,
            "filter": self.filter_s,
        }
        keys = [key for key, value in given.items() if value is not None]
        if self.kind == "bit" and keys:
            message = 'applies to a sensor signal. Set readout.kind to "blockade" or "elzerman".'
            yield Problem((f"readout.{keys[0]}", "readout.kind"), message)
        elif self.angle_deg is not None and config.backend.kind not in ("qcodes", "sim"):
            message = 'applies to backend.kind "qcodes". Other instruments turn I and Q themselves.'
            yield Problem(("readout.angle_deg", "backend.kind"), message)
        elif self.filter_s and self.kind != "elzerman":
            yield Problem(("readout.filter", "readout.kind"), 'applies to kind "elzerman" only.')
        elif self.kind == "elzerman" and not self.reset:
            message = 'must be true for kind "elzerman", which always leaves the spin down.'
            yield Problem(("readout.reset", "readout.kind"), message)
        elif timed := [key for key in keys if key not in ("threshold", "angle_deg")]:
            missing = [key for key in ("sample_period", "window") if key not in keys]
            for key in missing:
                yield Problem((f"readout.{key}",), f"this is required with readout.{timed[0]}.")
            if not missing:
                yield from self._timing_problems()

    def _timing_problems(self) -> Iterator[Problem]:
        assert self.window_s and self.sample_period_s
        period = seconds(self.sample_period_s)
        for key, span in (("window", self.window_s), ("reference", self.reference_s)):
            if span and not self.count(span[0]) < self.count(span[1]) <= MAX_SAMPLES:
                yield Problem(
                    (f"readout.{key}",),
                    f"[{seconds(span[0])}, {seconds(span[1])}] must be [start, end], hold a sample "
                    f"of {period} or more, and end within {MAX_SAMPLES:,} samples.",
                )
                return
        start, end = map(self.count, self.window_s)
        if self.filter_s and not 1 <= self.count(self.filter_s) <= end - start:
            message = f"{seconds(self.filter_s)} must be from one sample, {period}, to the window."
            yield Problem(("readout.filter",), message)
        if self.reference_s:
            first, last = map(self.count, self.reference_s)
            if first < end and start < last:
                yield Problem(("readout.reference",), "must not overlap readout.window.")
