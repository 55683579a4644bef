"""The paper's loop: one probe, a fixed gain, perfect readout, and no lock test or search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from atm_sim.backend import open_backend
from atm_tracker.backends.seam import Options
from atm_tracker.base.arrays import Floats
from atm_tracker.base.spectrum import LogSpectrum, Spectrum
from atm_tracker.base.units import hz
from atm_tracker.config import load_config
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule, fixed
from atm_tracker.pulses.probe import Probe

SHOT_RATE_HZ = 10e3
SHOTS = 2**20
_POINTS_PER_DECADE = 100  # fine enough that a weak tone stands out of the floor


@dataclass(frozen=True)
class LoopSpectra:
    """The PSDs of the carrier, of the Larmor frequency, and of their difference."""

    tracked: Spectrum
    true: Spectrum
    error: Spectrum


def closed_loop(
    probe: Probe, gain_hz: float, noise: Sequence[Mapping[str, Any]] = ()
) -> LoopSpectra:
    """Track `[[sim.noise]]` entries from resonance. Every call sees the same noise."""
    sim = {"false_up": 0.0, "false_down": 0.0, "noise": list(noise)}
    config = load_config({"loop": {"shot_rate": hz(SHOT_RATE_HZ)}, "sim": sim})
    backend, start_hz = open_backend(config, Options()), config.loop.carrier_hz
    rule = Rule(fixed, settings={"gain": hz(gain_hz, None)})
    controller = RealTimeController(rule, backend.grid, probe, "single")
    backend.load(controller)
    state, left = controller.start(backend.grid.to_carrier(start_hz)), SHOTS
    spectra = [LogSpectrum(SHOT_RATE_HZ) for _ in range(3)]
    while left:
        block, state = backend.run(controller, state, min(left, backend.block_shots))
        tracked_hz = backend.grid.to_hz(block.carrier) - start_hz
        true_hz = np.asarray(block.larmor_hz) - start_hz
        for spectrum, trace in zip(
            spectra, (tracked_hz, true_hz, tracked_hz - true_hz), strict=True
        ):
            spectrum.add(trace)
        left -= len(block)
    return LoopSpectra(*(spectrum.result(_POINTS_PER_DECADE) for spectrum in spectra))


def idealised_loop(sensitivity_hz: float) -> Spectrum:
    """The carrier's PSD for the paper's model: a straight edge of width S, and G = S / 2."""
    steps, errors = 0, []
    for chance in np.random.default_rng(0).random(SHOTS // 8).tolist():
        errors.append(steps)
        steps += -1 if chance < 0.5 + steps / 2 else 1
    spectrum = LogSpectrum(SHOT_RATE_HZ)
    spectrum.add(np.array(errors) * sensitivity_hz / 2)
    return spectrum.result()


def band_mean(spectrum: Spectrum, low_hz: float, high_hz: float) -> float:
    """The mean PSD between two frequencies."""
    inside = (spectrum.frequency_hz >= low_hz) & (spectrum.frequency_hz <= high_hz)
    return float(np.average(spectrum.psd[inside], weights=spectrum.width_hz[inside]))


def floor(spectrum: Spectrum) -> float:
    """The PSD's level below the loop's cut-off, for any gain from S / 20 up."""
    return band_mean(spectrum, 0.5, 30)


def cut_off_hz(spectrum: Spectrum) -> float:
    """The frequency at which the PSD has fallen to half of its floor."""
    frequency_hz, psd = smoothed(spectrum, 20)
    return float(frequency_hz[(frequency_hz > 30) & (psd < floor(spectrum) / 2)][0])


def prominence(spectrum: Spectrum, tone_hz: float) -> float:
    """The PSD's highest point at a tone, over its median in the octave around."""
    distance = np.abs(np.log2(spectrum.frequency_hz / tone_hz))
    return float(spectrum.psd[distance < 0.04].max() / np.median(spectrum.psd[distance < 0.5]))


def followed_up_to_hz(spectra: LoopSpectra) -> float:
    """The lowest frequency, from 1 Hz up, at which the error is as strong as the noise itself."""
    (frequency_hz, error), (_, true) = smoothed(spectra.error, 10), smoothed(spectra.true, 10)
    return float(frequency_hz[(frequency_hz >= 1) & (error >= true)].min(initial=SHOT_RATE_HZ / 2))


def smoothed(spectrum: Spectrum, points_per_decade: int) -> tuple[Floats, Floats]:
    """Frequencies and PSD in wider bands."""
    band = np.floor(points_per_decade * np.log10(spectrum.frequency_hz))
    index, width_hz = np.unique(band, return_inverse=True)[1], spectrum.width_hz
    frequency_hz, psd = (
        np.bincount(index, values * width_hz) / np.bincount(index, width_hz)
        for values in (spectrum.frequency_hz, spectrum.psd)
    )
    return frequency_hz, psd
