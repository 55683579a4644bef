"""The `[sim]` section: the qubit behind the simulator and behind every twin."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config
from atm_tracker.config.fields import (
    Count,
    Delay,
    Duration,
    File,
    Flag,
    Frequency,
    Number,
    Offset,
    Probability,
    Problem,
    Rate,
    Section,
    quantity,
)

Density = Annotated[float, quantity("noise density", 0, 1e12)]


def _name_or_number(column: object) -> object:
    if not (isinstance(column, str) or (type(column) is int and column >= 1)):
        raise ValueError(f"{column!r} must be a name in quotes, or a number counted from 1.")
    return column


Column = Annotated[object, AfterValidator(_name_or_number)]


class Pink(Section):
    """PSD = asd² (1 Hz / f)^exponent, flat below `low_cut`."""

    kind: Literal["pink"]
    asd_hz_per_rthz: Density = 10e3
    exponent: Annotated[Number, Field(gt=0, le=3)] = 1.0
    low_cut_hz: Annotated[float, quantity("rate", 1e-6, 1e6)] = 1e-5


class White(Section):
    kind: Literal["white"]
    asd_hz_per_rthz: Density = 100.0


class Harmonic(Section):
    """A tone at `order` times its fundamental's frequency, wherever that wanders."""

    order: Annotated[Count, Field(ge=2, le=1000)]
    amplitude_hz: Offset
    phase_deg: Number = 0.0


class Tone(Section):
    """amplitude sin(2π ∫ frequency dt + phase). The frequency wanders by `wander` rms."""

    kind: Literal["tone"]
    amplitude_hz: Offset = 5e3
    frequency_hz: Rate = 1e3
    phase_deg: Number = 0.0
    wander_hz: Annotated[float, quantity("rate", 0, 1e9)] = 0.0
    wander_time_s: Duration = 10.0
    harmonics: Annotated[tuple[Harmonic, ...], Field(max_length=50)] = ()


class Walk(Section):
    """A random walk of `step` rms in each shot period."""

    kind: Literal["walk"]
    step_hz: Frequency = 2e3


class Telegraph(Section):
    """Jumps between 0 and `amplitude`, on average `rate` times a second."""

    kind: Literal["telegraph"]
    amplitude_hz: Offset = 400e3
    rate_hz: Rate = 0.5


class Step(Section):
    kind: Literal["step"]
    amplitude_hz: Offset = 1e6
    time_s: Delay = 1.0


class Line(Section):
    """A second line. Each shot finds the qubit `offset` away, with the chance `share`."""

    kind: Literal["line"]
    offset_hz: Offset = 600e3
    share: Probability = 0.5


class Trace(Section):
    """A recorded offset from `larmor`, linearly interpolated."""

    kind: Literal["trace"]
    file: File
    array: Annotated[str, Field(strict=True, min_length=1, max_length=1000)] | None = None
    column: Column | None = None
    period_s: Duration | None = None
    time_column: Column | None = None
    time_unit_s: Duration | None = None
    max_gap_s: Duration | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    scale_hz: Offset | None = None
    subtract: Literal["none", "first", "mean"] | None = None
    missing: Number | None = None
    decimal: Literal[".", ","] | None = None


Noise = Pink | White | Tone | Walk | Telegraph | Step | Line | Trace
Noises = Annotated[tuple[Annotated[Noise, Field(discriminator="kind")], ...], Field(max_length=100)]
MAX_OVERSAMPLING = 10
"""Of shared noise. Samples between the shots cost time and memory, and no shot sees them."""


def _as_list(weight: object) -> object:
    return weight if isinstance(weight, list | tuple) else [weight]


class SharedSection(Section):
    """Noise that all qubits of a run see. It has its own `rate`, since theirs may differ."""

    noise: Noises = ()
    weight: Annotated[
        tuple[Annotated[Number, Field(ge=-1e6, le=1e6)], ...], BeforeValidator(_as_list)
    ] = (1.0,)
    rate_hz: Annotated[float, quantity("rate", 0.01, 1e8)] = 10e3

    def problems(self, config: Config) -> Iterator[Problem]:
        if len(self.weight) not in (1, len(self.noise)):
            yield Problem(
                ("sim.shared.weight",),
                f"{list(self.weight)} must be one number, or one for each of the "
                f"{len(self.noise)} entries of sim.shared.noise.",
            )
        if self.noise and self.rate_hz > (most := MAX_OVERSAMPLING * config.loop.shot_rate_hz):
            yield Problem(
                ("sim.shared.rate", "loop.shot_rate"),
                f"{hz(self.rate_hz)} must be at most {MAX_OVERSAMPLING} × shot_rate = {hz(most)}.",
            )
        yield from _noise_problems(self.noise, "sim.shared.noise", self.rate_hz, "sim.shared.rate")


def _noise_problems(noises: Noises, table: str, rate_hz: float, rate_key: str) -> Iterator[Problem]:
    for index, noise in enumerate(noises):
        key = f"{table}[{index}]"
        if isinstance(noise, Trace) and (noise.period_s is None) == (noise.time_column is None):
            yield Problem((key,), "a trace needs either a period or a time_column.")
        if isinstance(noise, Pink) and noise.low_cut_hz > rate_hz / 100:
            limit = f"{rate_key.removeprefix('loop.')} / 100 = {hz(rate_hz / 100)}"
            message = f"{hz(noise.low_cut_hz)} must be at most {limit}."
            yield Problem((f"{key}.low_cut", rate_key), message)


class _Change(Section):
    """The readout starts to change at `time`, and takes `fade` to get there, linearly."""

    time_s: Delay
    fade_s: Delay = 0.0


class Degraded(_Change):
    kind: Literal["degraded"]
    false_up: Probability
    false_down: Probability


class Dead(_Change):
    """It reads 1 with the chance `ones`, whatever the spin. By default the seed draws that."""

    kind: Literal["dead"]
    ones: Probability | None = None


class Recovered(_Change):
    """Back to `sim.false_up` and `sim.false_down`."""

    kind: Literal["recovered"]


ReadoutChange = Degraded | Dead | Recovered


class SensorSection(Section):
    """The charge sensor behind an instrument's twin. It is at `low` unless the spin is read up.

    In reflectometry both levels lie along `phase_deg`, which counts from I towards Q.
    """

    kind: Literal["blockade", "elzerman"] = "blockade"
    low_v: Annotated[float, quantity("voltage", -1e3, 1e3)] = 0.0
    high_v: Annotated[float, quantity("voltage", -1e3, 1e3)] = 1.0
    phase_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    noise_v: Annotated[float, quantity("voltage", 0, 1e3)] = 0.0
    drift_v: Annotated[float, quantity("voltage", 0, 1e3)] = 0.0
    lead_s: Delay = 0.0
    t1_s: Duration | None = None
    tunnel_out_s: Duration = 100e-6
    tunnel_in_s: Duration = 300e-6
    reset: Flag = True


class SimSection(Section):
    larmor_hz: Frequency | None = None
    false_up: Probability = 0.02
    false_down: Probability = 0.05
    init_error: Probability = 0.0
    t1_s: Duration | None = None
    t2_s: Duration | None = None
    drive_error_db: Annotated[float, quantity("gain in dB", -40, 40)] = 0.0
    inverted_readout: Flag = False
    swapped_sideband: Flag = False
    mode: Literal["fast", "exact"] = "fast"
    noise: Noises = ()
    shared: SharedSection | None = None
    readout: Annotated[
        tuple[Annotated[ReadoutChange, Field(discriminator="kind")], ...], Field(max_length=1000)
    ] = ()
    sensor: SensorSection | None = None

    def problems(self, config: Config) -> Iterator[Problem]:
        if self.sensor and self.sensor.kind == "elzerman" and not self.sensor.reset:
            message = 'must be true for kind "elzerman", which always leaves the spin down.'
            yield Problem(("sim.sensor.reset",), message)
        if self.t1_s and self.t2_s and self.t2_s > 2 * self.t1_s:
            message = f"{seconds(self.t2_s)} cannot exceed twice t1, {seconds(2 * self.t1_s)}."
            yield Problem(("sim.t2", "sim.t1"), message)
        for index, (before, change) in enumerate(pairwise(self.readout), start=1):
            if change.time_s < (over_s := before.time_s + before.fade_s) * (1 - 1e-12):
                message = (
                    f"{seconds(change.time_s)} must be at least {seconds(over_s)}, "
                    "when the change before it is over."
                )
                yield Problem((f"sim.readout[{index}].time",), message)
        yield from _noise_problems(
            self.noise, "sim.noise", config.loop.shot_rate_hz, "loop.shot_rate"
        )
        if self.shared:
            yield from self.shared.problems(config)
