"""The carriers that a back end can play, as integers."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz

# A sequencer compares by subtracting, so a carrier plus a step has to stay well inside 32 bits.
MAX_TOP = 2**30 - 1


class Loop(Protocol):
    """What a grid needs of the config's `[loop]` section."""

    carrier_hz: float
    band_hz: tuple[float, float] | None
    resolution_hz: float | None


@dataclass(frozen=True)
class Grid:
    """Carrier k, from 0 to `top`, is at `low_hz + k * step_hz`."""

    low_hz: float
    step_hz: float
    top: int

    @classmethod
    def around(cls, loop: Loop, *, step_hz: float = 1.0, half_band_hz: float = 50e6) -> "Grid":
        """The grid through `loop.carrier`. The keywords apply where `[loop]` is silent."""
        step_hz, carrier_hz = loop.resolution_hz or step_hz, loop.carrier_hz
        usual_hz = (max(carrier_hz - half_band_hz, carrier_hz / 10), carrier_hz + half_band_hz)
        low_hz, high_hz = loop.band_hz or usual_hz
        below = math.floor((carrier_hz - low_hz) / step_hz)
        top = below + math.floor((high_hz - carrier_hz) / step_hz)
        if not 8 <= top <= MAX_TOP:
            raise InputError(
                f"loop.resolution: {hz(step_hz)} divides the band of {hz(high_hz - low_hz)} into "
                f"{top:,} steps. It must be 8 to {MAX_TOP:,}."
            )
        return cls(carrier_hz - below * step_hz, step_hz, top)

    def to_hz(self, carrier: Any) -> Any:
        """The frequency of one carrier, or of an array of them."""
        return self.low_hz + carrier * self.step_hz

    def to_carrier(self, frequency_hz: float, key: str = "carrier") -> int:
        """The nearest carrier. A frequency outside the band is an error that names `key`."""
        position = (frequency_hz - self.low_hz) / self.step_hz
        if not -0.5 < position < self.top + 0.5:
            raise InputError(
                f"{key}: {hz(frequency_hz, 12)} is outside the band, "
                f"{hz(self.low_hz, 12)} to {hz(self.to_hz(self.top), 12)}."
            )
        return round(position)

    def to_steps(self, size_hz: float, key: str) -> int:
        """A gain in steps. One that the grid would change by more than 5 % is an error."""
        steps = round(size_hz / self.step_hz)
        if abs(steps * self.step_hz - size_hz) > 0.05 * abs(size_hz) or abs(steps) > self.top:
            raise InputError(
                f"{key}: {hz(size_hz)} must be within 5 % of a multiple of the resolution, "
                f"{hz(self.step_hz)}, and at most the band's width, {hz(self.top * self.step_hz)}."
            )
        return steps
