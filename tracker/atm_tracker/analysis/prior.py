"""What is known of the edge before the run is looked at: a calibration, or else the pulse."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from atm_tracker.analysis.results import Estimate
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.files.text import read_text

_MAX_BYTES = 1_000_000
_SHAPE_ERROR = 0.05  # The edge is not quite an error function.


@dataclass(frozen=True)
class Prior:
    sensitivity_hz: float
    contrast: float
    errors: tuple[float, float]
    """Of the slope's logarithm: towards a flatter edge, and towards a steeper one."""
    source: Literal["calibration", "pulse"]
    ideal_hz: float
    """S of the configured pulse, on a perfect qubit."""

    @property
    def slope(self) -> float:
        return 2 * self.contrast / self.sensitivity_hz

    def saturation(self, signal: Floats | float) -> Floats:
        """The error's share of the variance of an error-function edge that the error widens.

        `signal` is the part of the votes' variance that is not shot noise.
        """
        return np.asarray(np.sin(np.pi / 2 * np.clip(signal / self.contrast**2, 0, 0.9)))

    def doubt(self, log_slope: Floats, signal: Floats) -> Floats:
        """Minus the log of the prior of each effective slope, given the signal that it implies."""
        saturation = self.saturation(signal)
        excess = log_slope - math.log(self.slope) - np.log(1 - saturation) / 2
        # On a noisy qubit, a calibrated S is widened already, by an amount that is not known.
        widened = max(math.log(self.sensitivity_hz / self.ideal_hz), 0)
        steeper = np.hypot(self.errors[1], np.minimum(0.7 * widened, 1.5 * saturation))
        return np.asarray((excess / np.where(excess < 0, self.errors[0], steeper)) ** 2 / 2)


class _Calibration(msgspec.Struct):
    format_version: Literal[1]
    sensitivity_hz: Estimate
    contrast: Estimate


def from_pulse(ideal_hz: float) -> Prior:
    """Readout errors and dephasing flatten the edge. Only a weak drive makes it steeper."""
    return Prior(ideal_hz, 0.9, (0.6, 0.2), "pulse", ideal_hz)


def from_calibration(path: Path, ideal_hz: float) -> Prior:
    """Read the calibration.json of `calibrate`, given it or its folder."""
    path = path / "calibration.json" if path.is_dir() else path
    try:
        found = msgspec.json.decode(read_text(path, _MAX_BYTES), type=_Calibration)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(
            f"calibration: {path} must be a calibration.json from `calibrate`: {error}."
        ) from None
    sensitivity, contrast = found.sensitivity_hz, found.contrast
    for key, (low, high) in {"sensitivity_hz": (1, 1e10), "contrast": (0.05, 1.2)}.items():
        given = getattr(found, key)
        if not (low <= given.value <= high and 0 <= given.error < given.value):
            raise InputError(
                f"calibration: {path}: {key} is {given.value:g} ± {given.error:g}. It must be "
                f"from {low:g} to {high:g}, with an error below its value."
            )
    errors = (sensitivity.error / sensitivity.value, contrast.error / contrast.value, _SHAPE_ERROR)
    spread = math.hypot(*errors)
    return Prior(
        sensitivity.value, min(contrast.value, 1), (spread, spread), "calibration", ideal_hz
    )
