"""What the back end needs of an AWG, and the waveforms that it gives one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atm_drivers.qcodes.config import QcodesSection
from atm_tracker.base.arrays import Bools, Complexes
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.pulses.probe import Probe

_MARKER_S = 2e-6  # a multimeter's trigger input needs a pulse of 1 us


@dataclass(frozen=True, eq=False)
class Waveform:
    """One probe, ready to upload. It starts and ends at zero, where a waiting AWG rests."""

    samples: Complexes
    """I + iQ, where ±1 is the full output of a channel."""
    marker: Bools
    """High just after the probe, to trigger the readout."""
    sample_rate_hz: float


class Awg(ABC):
    """An AWG that holds IQ waveforms and plays one on demand. Subclass it for your own."""

    min_samples: int = 1
    max_samples: int = 16_000_000
    granularity: int = 1

    @abstractmethod
    def upload(self, waveforms: Sequence[Waveform]) -> None:
        """Store these in place of any earlier ones. `start` is called next."""

    def start(self) -> None:  # noqa: B027
        """Get ready to play. After a hold or a mishap, assume nothing of the settings."""

    @abstractmethod
    def select(self, index: int) -> None:
        """Make this waveform the next, and return once a trigger would play it."""

    @abstractmethod
    def trigger(self) -> None:
        """Play it once. Return only when the AWG has taken the command."""

    def stop(self) -> None:  # noqa: B027
        """Play no more, and leave the AWG to others."""


def make_waveforms(
    probes: Sequence[Probe], awg: Awg, section: QcodesSection, *, conjugate: bool
) -> list[Waveform]:
    """Sample the probes, with `probes[0]` peaking at `qcodes.amplitude`, and check them.

    The drivers would take a NaN, or clip with only a line in a log.
    """
    rate_hz, waveforms = section.sample_rate_hz, []
    marked = math.ceil(_MARKER_S * rate_hz)
    for index, probe in enumerate(probes):
        needed = max(round(probe.duration_s * rate_hz) + marked + 3, awg.min_samples)
        length = -(-needed // awg.granularity) * awg.granularity
        if length > awg.max_samples:
            raise InputError(
                f"qcodes.sample_rate: {hz(rate_hz)} gives probe {index} {length:,} samples. "
                f"The AWG takes {awg.max_samples:,} at most."
            )
        try:
            drive = probe.sample(rate_hz, intermediate_hz=section.intermediate_hz)
        except InputError as error:
            raise InputError(f"qcodes.sample_rate: {error}") from None
        if not np.isfinite(drive).all():
            raise InputError(f"Probe {index} has samples that are not finite numbers.")
        drive *= section.amplitude * (probe.peak_hz / probes[0].peak_hz)
        if (peak := float(np.abs(drive).max())) > 1 + 1e-9:
            raise InputError(
                f"qcodes.amplitude: at {section.amplitude:g}, probe {index} needs {peak:.4g} times "
                f"the AWG's full output. It can be {section.amplitude / peak:.4g} at most."
            )
        samples, marker = np.zeros(length, np.complex128), np.zeros(length, bool)
        end = 1 + len(drive)
        samples[1:end] = (np.conj(drive) if conjugate else drive) / max(peak * (1 + 1e-12), 1)
        marker[end : end + marked] = True
        waveforms.append(Waveform(samples, marker, rate_hz))
    return waveforms
