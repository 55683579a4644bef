"""The drive element in the lab's QUA config: its frequencies, its limits, and our probes on it.

The SDK checks no range, so all of that is checked here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_drivers.opx.config import OpxSection
from atm_tracker.driver_api import Complexes, Config, Grid, InputError, hz, nearest, seconds

QuaConfig = dict[str, Any]
OPERATIONS = ("atm_pulse", "atm_mirror")
CYCLE_S = 4e-9
MAX_IF_HZ = 500e6
_WAVEFORM_MEMORY = 65_000  # samples, for I and Q of both probes


@dataclass(frozen=True, eq=False)
class Drive:
    """Carrier k of `grid` is played at the IF `first_hz + k * step_hz`."""

    element: str
    grid: Grid
    first_hz: int
    step_hz: int
    """Negative behind a mixer's lower sideband."""
    samples: Complexes
    """Of the pulse. The mirror is their conjugate."""
    sample_rate_hz: float
    ports: frozenset[tuple[Any, ...]]

    @property
    def cycles(self) -> int:
        """How long a probe lasts."""
        return round(len(self.samples) / self.sample_rate_hz / CYCLE_S)

    def added_to(self, qua_config: QuaConfig) -> QuaConfig:
        """A copy of the config, in which the element can play both probes."""
        result: QuaConfig = plain_copy(qua_config)
        for operation, samples in zip(OPERATIONS, (self.samples, self.samples.conj()), strict=True):
            # A server may keep a waveform by its name, so another shape gets another name.
            name = f"{self.element}.{operation}.{len(samples)}x{round(1e9 / self.sample_rate_hz)}ns"
            for part, values in zip("IQ", (samples.real, samples.imag), strict=True):
                result.setdefault("waveforms", {})[f"{name}.{part}"] = {
                    "type": "arbitrary",
                    "samples": values.tolist(),
                    "sampling_rate": self.sample_rate_hz,
                }
            result.setdefault("pulses", {})[name] = {
                "operation": "control",
                "length": 4 * self.cycles,
                "waveforms": {part: f"{name}.{part}" for part in "IQ"},
            }
            result["elements"][self.element].setdefault("operations", {})[operation] = name
        return result

    def is_in(self, qua_config: QuaConfig) -> bool:
        """Whether the element has these very probes."""
        operations = qua_config["elements"][self.element].get("operations", {})
        for operation, samples in zip(OPERATIONS, (self.samples, self.samples.conj()), strict=True):
            pulse = qua_config.get("pulses", {}).get(operations.get(operation))
            if not pulse or pulse["length"] != 4 * self.cycles:
                return False
            for part, values in zip("IQ", (samples.real, samples.imag), strict=True):
                found = qua_config["waveforms"][pulse["waveforms"][part]].get("samples", [])
                if len(found) != len(values) or not np.allclose(found, values, rtol=0, atol=2e-5):
                    return False
        return True


def plain_copy(value: Any) -> Any:
    """A deep copy in Python's own types. A config may hold numpy's, or protobuf's containers."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain_copy(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return (tuple if isinstance(value, tuple) else list)(map(plain_copy, value))
    return value


def find_element(qua_config: QuaConfig, name: str, key: str) -> Mapping[str, Any]:
    elements = qua_config.get("elements") if isinstance(qua_config, Mapping) else None
    if not isinstance(elements, Mapping):
        raise InputError('The QUA config must be a dict that has "elements", as open_qm takes.')
    if not isinstance(element := elements.get(name), Mapping):
        raise InputError(
            f"{key}: the QUA config has no element {name!r}. {nearest(name, elements)}"
        )
    return element


def plan_drive(config: Config, qua_config: QuaConfig) -> Drive:
    opx, grid, pulse = config.section(OpxSection), Grid.around(config.loop), config.pulse.probe()
    try:
        lo_hz, headroom, ports = _output(
            qua_config, find_element(qua_config, opx.element, "opx.element")
        )
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(
            f"opx.element: {opx.element!r} must have mixInputs with a lo_frequency, RF_inputs "
            f"or an MWInput, on ports that the QUA config declares. This is missing: {error}."
        ) from None
    if opx.amplitude >= headroom:
        raise InputError(
            f"opx.amplitude: {opx.amplitude:g} would clip. The full scale of {opx.element!r}, "
            f"less its DC offsets, allows under {headroom:g}."
        )
    if grid.step_hz % 1:
        raise InputError(f"loop.resolution: {hz(grid.step_hz)} must be a whole number of Hz.")
    sign = 1 if opx.sideband == "upper" else -1
    zero_hz, reach_hz = (opx.lo_hz or 0) + sign * lo_hz, MAX_IF_HZ - pulse.extent_hz
    low_hz, high_hz = grid.low_hz, grid.to_hz(grid.top)
    if not zero_hz - reach_hz <= low_hz < high_hz <= zero_hz + reach_hz:
        raise InputError(
            f"loop.band: {hz(low_hz, 12)} to {hz(high_hz, 12)} is out of reach of {opx.element!r}, "
            f"which plays {hz(zero_hz, 12)} ± {hz(reach_hz)}. Check loop.carrier and the "
            "element's LO, and set opx.lo if another mixer follows."
        )
    conjugate = (sign < 0) != config.backend.swap_sideband
    samples = opx.amplitude * _sample(config, opx.sample_rate_hz)
    return Drive(
        opx.element,
        grid,
        round(sign * (low_hz - zero_hz)),
        round(sign * grid.step_hz),
        samples.conj() if conjugate else samples,
        opx.sample_rate_hz,
        frozenset(map(tuple, ports)),
    )


def _sample(config: Config, rate_hz: float) -> Complexes:
    """A pulse lasts a multiple of 4 ns, and 16 ns at least."""
    pulse, sample_ns = config.pulse.probe(), round(1e9 / rate_hz)
    if not 2 * pulse.extent_hz <= rate_hz <= _WAVEFORM_MEMORY / 4 / pulse.duration_s:
        raise InputError(
            f"opx.sample_rate: {hz(rate_hz)} must be at least {hz(2 * pulse.extent_hz, 3)} for "
            f"this pulse, and at most {hz(_WAVEFORM_MEMORY / 4 / pulse.duration_s, 3)} for its "
            f"{seconds(pulse.duration_s)} to fit the waveform memory."
        )
    return pulse.sample(
        rate_hz, granularity=4 // math.gcd(4, sample_ns), min_samples=math.ceil(16 / sample_ns)
    )


def _output(qua_config: QuaConfig, element: Mapping[str, Any]) -> tuple[float, float, list[Any]]:
    """The element's LO, the amplitude at which its ports clip, and their addresses."""
    if "MWInput" in element:
        port = _port(qua_config, address := element["MWInput"]["port"])
        if port.get("upconverters"):
            number = element["MWInput"].get("upconverter", 1)
            return float(port["upconverters"][number]["frequency"]), 1.0, [address]
        return float(port["upconverter_frequency"]), 1.0, [address]
    if element.get("RF_inputs"):
        ((name, number),) = addresses = list(element["RF_inputs"].values())
        output = qua_config["octaves"][name]["RF_outputs"][number]
        return float(output["LO_frequency"]), 0.5, addresses
    inputs = element["mixInputs"]
    shared = qua_config["oscillators"][element["oscillator"]] if element.get("oscillator") else {}
    addresses = [inputs[part] for part in "IQ"]
    headroom = min(
        (2.5 if port.get("output_mode") == "amplified" else 0.5) - abs(port.get("offset", 0))
        for port in (_port(qua_config, address) for address in addresses)
    )
    return float(shared.get("lo_frequency") or inputs["lo_frequency"]), headroom, addresses


def _port(qua_config: QuaConfig, address: Any) -> Any:
    name, *fem, number = address
    controller = qua_config["controllers"][name]
    module = controller["fems"][fem[0]] if "fems" in controller else controller
    return module["analog_outputs"][number]
