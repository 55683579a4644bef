"""The `[pulse]` section."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from atm_tracker.config.fields import Problem, Section, quantity
from atm_tracker.pulses.atm import AtmPulse, tangent_problem
from atm_tracker.pulses.probe import Probe

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config

Length = Annotated[float, quantity("time", 1e-10, 1.0)]
Drive = Annotated[float, quantity("frequency", 1.0, 1e9)]
Slope = Annotated[float, quantity("slope")]


class PulseSection(Section):
    rise_s: Length = AtmPulse.rise_s
    chirp_s: Length = AtmPulse.chirp_s
    fall_s: Length = AtmPulse.fall_s
    rabi_hz: Drive = AtmPulse.rabi_hz
    span_hz: Drive = AtmPulse.span_hz
    rise_slope_hz_per_s: Slope = AtmPulse.rise_slope_hz_per_s
    fall_slope_hz_per_s: Slope = AtmPulse.fall_slope_hz_per_s

    @property
    def duration_s(self) -> float:
        return self.rise_s + self.chirp_s + self.fall_s

    def probe(self) -> Probe:
        return AtmPulse(**dict(self))

    def problems(self, config: "Config") -> Iterator[Problem]:
        for name, slope, length_s in (
            ("rise", self.rise_slope_hz_per_s, self.rise_s),
            ("fall", self.fall_slope_hz_per_s, self.fall_s),
        ):
            if message := tangent_problem(name, slope, length_s, self.rabi_hz):
                yield Problem((f"pulse.{name}_slope", f"pulse.{name}", "pulse.rabi"), message)
