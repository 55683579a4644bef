"""An element while a program runs: its oscillator, its sticky level and its pulses."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from atm_drivers.opx.interpreter.expressions import ONE, QuaFault

CYCLE_S = 4e-9
MAX_IF_HZ = 500e6
_MAX_LEVEL_V = 2.5  # of an amplified output


class Played(NamedTuple):
    """The output is `scale` (I + iQ) exp(2πi (`frequency_hz` t + `turns`)), with t from the job's
    start. Times are in clock cycles."""

    element: str
    pulse: str
    start: int
    cycles: int
    scale: float
    frequency_hz: float
    turns: float


class Wiring(Protocol):
    """What the instrument is connected to."""

    def play(self, played: Played) -> None: ...

    def sense(self, element: str, start: int, cycles: int, slices: int) -> Sequence[complex]:
        """The mean input in each of `slices` equal parts of a measurement, in volts.

        A tone that comes back as A cos(ωt + φ) is A exp(iφ).
        """


class Element:
    def __init__(self, name: str, config: Any, wiring: Wiring) -> None:
        if name not in config.elements:
            raise QuaFault(f"the config has no element {name!r}")
        self.name, self._config, self._wiring = name, config, wiring
        self._declared = declared = config.elements[name]
        size_hz = declared.intermediateFrequencyDouble or declared.intermediateFrequency.value
        self._frequency_hz = -size_hz if declared.intermediateFrequencyNegative else size_hz
        self.sticky = declared.sticky.analog
        self.ramp_cycles = max(declared.sticky.duration, 4)
        self._phase_turns = self._frame_turns = self._level_v = 0.0

    def pulse(self, operation: str) -> tuple[str, int]:
        """The name of an operation's pulse, and its length in cycles."""
        name = self._declared.operations.get(operation, "")
        if name not in self._config.pulses:
            raise QuaFault(f"the element {self.name!r} has no operation {operation!r}")
        cycles, odd_ns = divmod(self._config.pulses[name].length, 4)
        if odd_ns or cycles < 4:
            raise QuaFault(f"the pulse {name!r} must last a multiple of 4 ns, and 16 ns or more")
        return name, cycles

    def weights(self, pulse: str, label: str) -> tuple[complex, int]:
        """The mean weight, as cosine + i sine, and the length in cycles."""
        name = self._config.pulses[pulse].integrationWeights.get(label, "")
        if name not in self._config.integrationWeights:
            raise QuaFault(f"the pulse {pulse!r} has no integration weights {label!r}")
        weights = self._config.integrationWeights[name]
        length_ns = sum(step.length for step in weights.cosine)
        cosine, sine = (
            sum(step.value * step.length for step in steps) / length_ns
            for steps in (weights.cosine, weights.sine)
        )
        return complex(cosine, sine), length_ns // 4

    def play(self, pulse: str, start: int, cycles: int, scale: int) -> None:
        if cycles < 4 or not -2 * ONE <= scale < 2 * ONE:
            raise QuaFault(f"{pulse!r} needs 4 cycles or more, and a scale from -2 to under 2")
        if self.sticky:
            shape = self._config.waveforms[self._config.pulses[pulse].waveforms["single"]]
            self.step(scale / ONE * (shape.arbitrary.samples or [shape.constant.sample])[-1])
        turns = self._phase_turns + self._frame_turns
        self._wiring.play(
            Played(self.name, pulse, start, cycles, scale / ONE, self._frequency_hz, turns)
        )

    def step(self, size_v: float) -> None:
        self._level_v += size_v * self.sticky
        if abs(self._level_v) > _MAX_LEVEL_V:
            raise QuaFault(f"the sticky element {self.name!r} has built up {self._level_v:.1f} V")

    def ramp_to_zero(self) -> None:
        self._level_v = 0.0

    def measure(self, start: int, cycles: int, slices: int) -> Sequence[complex]:
        return self._wiring.sense(self.name, start, cycles, slices)

    def retune(self, frequency_hz: float, now: int, keep_phase: bool) -> None:
        if abs(frequency_hz) > MAX_IF_HZ:
            raise QuaFault(f"an IF of {frequency_hz:g} Hz on {self.name!r} is beyond 500 MHz")
        lost_turns = (self._frequency_hz - frequency_hz) * now * CYCLE_S
        self._phase_turns = (self._phase_turns + lost_turns) % 1 if keep_phase else 0.0
        self._frequency_hz = frequency_hz

    def reset_phase(self, now: int) -> None:
        self._phase_turns = -self._frequency_hz * now * CYCLE_S % 1

    def rotate(self, turns: int) -> None:
        self._frame_turns = (self._frame_turns + turns / ONE) % 1

    def reset_frame(self) -> None:
        self._frame_turns = 0.0


def demodulate(signal_v: Sequence[complex], gain: complex, slices: int) -> list[int]:
    """`gain` turns the mean voltage of a slice into a result."""
    if slices == 1:
        signal_v = [sum(signal_v) / len(signal_v)]
    results = [round((level_v * gain).real * ONE) for level_v in signal_v]
    if max(map(abs, results)) >= 8 * ONE:
        raise QuaFault("a measurement overflows a fixed. Lower the integration weights")
    return results
