"""The cables from one job's elements to the simulated qubits."""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from atm_drivers.opx.drive import CYCLE_S, OPERATIONS
from atm_drivers.opx.interpreter import Played, QuaFault, logical_part
from atm_drivers.twins.opx.spin import Burst, Spin
from atm_tracker.driver_api import Complexes


def devices(config: Any) -> Any:
    """The controllers of a config in either of the SDK's protobuf forms."""
    return (config.v2.controller_config if config.HasField("v2") else config.v1beta).controlDevices


class Cables:
    """`opx.element` drives a spin, and `opx.sensor` reads it. Other elements lead nowhere."""

    def __init__(self, config: Any, spins: Sequence[Spin]) -> None:
        self._config, self._logical = config, logical_part(config)
        self._spins = {spin.opx.element: spin for spin in spins}
        self._pulses: dict[tuple[str, str], tuple[Complexes, float, bool]] = {}
        self._probed: set[str] = set()
        self._read_until: dict[str, int] = {}
        self.start_s = 0.0
        """When the job began."""
        self.larmor_hz = {element: array("d") for element in self._spins}
        """In each tracking shot."""

    def play(self, played: Played) -> None:
        element, key = played.element, (played.element, played.pulse)
        if element not in self._spins:
            return
        if played.start < self._read_until.get(element, 0):
            raise QuaFault(f"{element!r} is driven before its readout has ended. Align them")
        if key not in self._pulses:
            operations = self._logical.elements[element].operations
            probe = played.pulse in map(operations.get, OPERATIONS)
            self._pulses[key] = self._samples(played.pulse), self._lo_hz(element), probe
        samples, lo_hz, probe = self._pulses[key]
        if probe:
            self._probed.add(element)
        since_s, if_hz = played.start * CYCLE_S, played.frequency_hz
        turns, duration_s = (played.turns + if_hz * since_s) % 1, played.cycles * CYCLE_S
        start_s = self.start_s + since_s
        burst = Burst(samples, played.scale, lo_hz, if_hz, turns, start_s, duration_s, probe)
        self._spins[element].bursts.append(burst)

    def sense(self, element: str, start: int, cycles: int, slices: int) -> Sequence[complex]:
        """A sensor that several qubits share reads the one that was driven last."""
        near = [spin for spin in self._spins.values() if spin.opx.sensor == element]
        if not near:
            raise QuaFault(f"the twin's sensor is on opx.sensor, and not on {element!r}")
        spin = max(near, key=lambda spin: spin.bursts[-1].start_s if spin.bursts else -1)
        signal_v = spin.read(self.start_s + start * CYCLE_S, cycles * CYCLE_S, slices)
        self._read_until[drive := spin.opx.element] = start + cycles
        if drive in self._probed:
            self._probed.remove(drive)
            self.larmor_hz[drive].append(spin.qubit.last_larmor_hz)
        return signal_v

    def _samples(self, name: str) -> Complexes:
        pulse, parts = self._logical.pulses[name], []
        for part in "IQ":
            waveform = self._logical.waveforms[pulse.waveforms[part]]
            values, rate_hz = waveform.arbitrary.samples, waveform.arbitrary.samplingRate.value
            if values and abs(len(values) * 1e9 / (rate_hz or 1e9) - pulse.length) > 1e-6:
                raise QuaFault(f"the samples of {name!r} do not last its {pulse.length} ns")
            parts.append(np.array(values or [waveform.constant.sample]))
        return _shared(np.asarray(parts[0] + 1j * parts[1], dtype=np.complex128).tobytes())

    def _lo_hz(self, name: str) -> float:
        element = self._logical.elements[name]
        if element.HasField("microwaveInput"):
            port, number = element.microwaveInput.port, element.microwaveInput.upconverter
            fem = devices(self._config)[port.controller].fems[port.fem].microwave
            output = fem.analogOutputs[port.number]
            return float((output.upconverters or output.upconverters_v2.value)[number].frequency)
        source = element.mixInputs
        if element.HasField("namedOscillator"):
            source = self._logical.oscillators[element.namedOscillator.value].mixer
        return float(source.loFrequencyDouble or source.loFrequency)


@lru_cache(maxsize=256)
def _shared(samples: bytes) -> Complexes:
    """One array for equal samples, so that a spin finds their response again in the next job."""
    return np.frombuffer(samples, dtype=np.complex128)
