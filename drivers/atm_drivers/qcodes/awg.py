"""What the back end needs of an AWG, and the waveforms that it gives one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atm_drivers.qcodes.config import QcodesSection
from atm_tracker.driver_api import Bools, Complexes, InputError, Probe, hz

_MARKER_S = 2e-6  # a multimeter's trigger input needs a pulse of 1 us


@dataclass(frozen=True, eq=False)
class Waveform:
    """One probe, ready to upload. It starts and ends at zero, where a waiting AWG rests."""

    samples: Complexes
    """I + iQ, where ±1 is the full output of a channel."""
    marker: Bools
    """High just after the probe, to trigger the readout."""
    sample_rate_hz: float
    gate_marker: Bools | None = None
    """With `qcodes.gate_marker`: high from the start of the lead-in to the end of the probe."""


class Awg(ABC):
    """An AWG that holds IQ waveforms and plays one on demand. Subclass it for your own."""

    min_samples: int = 1
    max_samples: int = 16_000_000
    granularity: int = 1
    interrupted: bool = False
    """Whether `start` has stopped something of the user's, which `stop` will start again."""
    warning: str = ""
    """What `start` has found unwise. It goes into the record."""
    keeps_waveforms: bool = False
    """Whether its waveforms outlast another qubit's `upload` to the same instrument."""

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

    def step_aside(self) -> None:
        """Play no more, and leave the AWG to the next qubit. `start` or `stop` follows later."""
        self.stop()


def make_waveforms(
    probes: Sequence[Probe], awg: Awg, section: QcodesSection, *, conjugate: bool
) -> list[Waveform]:
    """Sample the probes, with `probes[0]` peaking at `qcodes.amplitude`, and check them.

    The drivers would take a NaN, or clip with only a line in a log.
    """
    rate_hz, waveforms = section.sample_rate_hz, []
    marked, first = math.ceil(_MARKER_S * rate_hz), 1 + round(section.lead_in_s * rate_hz)
    for index, probe in enumerate(probes):
        needed = max(first + round(probe.duration_s * rate_hz) + marked + 2, awg.min_samples)
        length = -(-needed // awg.granularity) * awg.granularity
        if length > awg.max_samples:
            raise InputError(
                f"qcodes.sample_rate: {hz(rate_hz)} gives probe {index} {length:,} samples. "
                f"The AWG takes {awg.max_samples:,} at most."
                + (" Or shorten qcodes.lead_in." if section.lead_in_s else "")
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
        samples, at = np.zeros(length, np.complex128), np.arange(length)
        end = first + len(drive)
        samples[first:end] = (np.conj(drive) if conjugate else drive) / max(peak * (1 + 1e-12), 1)
        after, during = (end <= at) & (at < end + marked), (at > 0) & (at < end)
        waveforms.append(Waveform(samples, after, rate_hz, during if section.gate_marker else None))
    return waveforms
