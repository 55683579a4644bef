"""What is known of the edge without a spectrum: from the pulse, a calibration and check shots."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from atm_tracker.analysis.results import Estimate
from atm_tracker.analysis.shots.checks import Checks, EdgeFamily, edge_family
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.files.text import read_text
from atm_tracker.pulses.probe import Probe

_MAX_BYTES = 1_000_000
_SHAPE_ERROR = 0.05  # The edge is not quite an error function.
_CHECK_ERROR = 0.03  # The loop's error is not quite Gaussian.


@dataclass(frozen=True)
class Prior:
    sensitivity_hz: float
    contrast: float
    errors: tuple[float, float]
    """Of the slope's logarithm: towards a flatter edge, and towards a steeper one."""
    source: Literal["calibration", "pulse"]
    ideal_hz: float
    """S of the configured pulse, on a perfect qubit."""
    measured: Estimate | None = None
    """The contrast, by the check shots."""
    checks: Checks | None = None
    family: EdgeFamily | None = None
    """What the checks should give on an edge of each slope."""

    @property
    def slope(self) -> float:
        return 2 * self.contrast / self.sensitivity_hz

    def saturation(self, signal: Floats | float) -> Floats:
        """The error's share of the variance of an error-function edge that the error widens.

        `signal` is the part of the signs' variance that is not shot noise.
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

    def with_checks(self, checks: Checks | None, pulse: Probe) -> "Prior":
        """With the contrast of this very run."""
        if not checks:
            return self
        family = edge_family(pulse, float(f"{checks.near_hz:.3g}"), float(f"{checks.far_hz:.3g}"))
        ratios = checks.ratio.value + checks.ratio.error * np.array([0, -1, 1])
        shares = np.interp(ratios, np.maximum.accumulate(family.ratio), family.far).clip(0.4, 1)
        best, high, low = (checks.far.value / shares).tolist()
        measured = Estimate(
            min(best, 1),
            math.hypot(checks.far.error / shares[0], (high - low) / 2, (1 - shares[0]) / 2),
        )
        contrast = max(measured.value, 0.05)
        return replace(self, contrast=contrast, measured=measured, checks=checks, family=family)

    def checked(self, log_slope: Floats, signal: Floats | float) -> tuple[Floats, Floats]:
        """Minus the log of the checks' likelihood of each slope, and how far that may be off."""
        if not (self.checks and self.family):
            return np.zeros_like(log_slope), np.full_like(log_slope, _CHECK_ERROR)
        # Dephasing gives the edge long tails. Its middle is then steeper than the checks suggest.
        calm = 1 - self.saturation(signal)
        own = math.log(2 * self.contrast / self.ideal_hz) + np.log(calm) / 2 - log_slope
        tails = np.clip(0.25 * own, 0, 0.06) * calm
        ratio, far = self.checks.ratio, max(self.checks.far.value, 0.05)
        expected = np.interp(log_slope - 0.7 * tails - math.log(far), *self.family[:2])
        loss = ((expected - ratio.value) / math.hypot(ratio.error, 0.005)) ** 2 / 2
        return loss, np.hypot(0.5 * tails, math.hypot(_CHECK_ERROR, self.checks.far.error / far))

    def rough_slope(self) -> float:
        """The likeliest one, with the loop's error unknown."""
        log_slope = math.log(self.slope) + np.linspace(-2.5, 0.5, 61)
        loss = self.doubt(log_slope, np.zeros(61)) + self.checked(log_slope, 0.0)[0]
        return math.exp(log_slope[loss.argmin()]) * (1 if self.checks else 0.85)


class _Calibration(msgspec.Struct):
    sensitivity_hz: Estimate
    contrast: Estimate
    format_version: int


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
    if found.format_version != 1:
        raise InputError(
            f"calibration: {path}: format_version is {found.format_version}, and this atm-tracker "
            "reads 1. A higher version needs a newer release."
        )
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
